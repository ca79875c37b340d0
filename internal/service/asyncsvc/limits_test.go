package asyncsvc_test

import (
	"errors"
	"io/fs"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/group/grouptest"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals/filed"
)

func TestOneClientCannotTakeAllTheRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 2)
		r, s := g.request(request.Input{Message: request.Bytes(nil)}, time.Hour), g.puppet()
		reserve := func(client *group.PublicIdentity, size int64) (*request.Request, error) {
			r.ID[0]++
			next := *r
			next.Client, next.Size = client, size
			return &next, s.Reserve(&next)
		}
		greedy, other := r.Client, grouptest.Identity(t).Public()
		for range filed.MaxHeld / 2 / filed.MaxShort {
			_, err := reserve(greedy, filed.MaxShort)
			check(t, err)
		}
		_, err := reserve(greedy, 1)
		refused(t, err, errors.New("this client's open requests would exceed 512 MiB"))
		_, err = reserve(other, filed.MaxShort)
		check(t, err)

		for i, c := range []struct {
			client *group.PublicIdentity
			kept   bool
		}{{greedy, true}, {greedy, false}, {other, true}} {
			long, err := reserve(c.client, filed.MaxHeldLong/2)
			if check(t, err); s.Keeps(long) != c.kept {
				t.Errorf("long message %d: kept is %v", i, !c.kept)
			}
		}
	})
}

func TestOneClientsEndedRequestsAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 2)
		first, disk := g.file(""), g.disk(0)
		check(t, g.client.Cancel(t.Context(), first.id))
		record, err := disk.Closed(first.id)
		check(t, err)
		// plant copies that record, as if it had ended long ago.
		plant := func(n int, client *group.PublicIdentity) request.Request {
			r := *first.request
			r.Size, r.Client = int64(n+1), client
			record.Request = r.Marshal()
			data, err := proto.Marshal(record)
			path, ended := disk.Home.Path("closed/"+r.Hash().String()), time.Now().Add(time.Duration(n)*time.Second)
			check(t, errors.Join(err, os.WriteFile(path, data, 0o600), os.Chtimes(path, ended, ended)))
			return r
		}
		others, oldest := plant(0, grouptest.Identity(t).Public()), plant(1, first.request.Client)
		for n := 2; n < filed.MaxEndedPerClient; n++ {
			plant(n, first.request.Client)
		}
		for range 63 {
			check(t, g.client.Cancel(t.Context(), g.file("").id))
		}
		synctest.Wait()
		if left, err := os.ReadDir(disk.Home.Path("closed")); err != nil || len(left) != filed.MaxEndedPerClient+1 {
			t.Errorf("%d are kept: %v", len(left), err)
		}
		if _, err := disk.Closed(oldest.Hash()); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("the client's oldest: %v", err)
		}
		_, err = disk.Closed(others.Hash())
		check(t, err)
	})
}
