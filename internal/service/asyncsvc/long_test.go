package asyncsvc_test

import (
	"os"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/service/approvals"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/approvals/review"
	"github.com/quorate/quorate/internal/service/asyncclient"
	"github.com/quorate/quorate/internal/transport/rpc/asyncpb"
)

type zeros struct{}

func (zeros) ReadAt(p []byte, _ int64) (int, error) {
	clear(p)
	return len(p), nil
}

var longMessage = request.At(zeros{}, async.MaxMessage+1)

func (g *testGroup) fileLong() filing {
	g.t.Helper()
	r := g.request(request.Input{Message: longMessage}, time.Hour)
	check(g.t, g.client.File(g.t.Context(), r, longMessage))
	return filing{testGroup: g, id: r.Hash(), request: r}
}

func TestLongMessageIsStreamed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 3, 4)
		f := g.fileLong()
		kept := func(server int) string { return f.path(server, "message") }
		if papers := f.papers(); papers.Message != nil || papers.Stream == nil {
			t.Fatal("the message is not streamed")
		}

		// Server 1 sends another message, so the page reads server 2's.
		file, err := os.OpenFile(kept(0), os.O_WRONLY, 0)
		check(t, err)
		_, err = file.WriteAt([]byte{1}, async.MaxMessage)
		check(t, err)
		check(t, file.Close())
		sheet, err := f.review(1, nil)
		check(t, err)
		if sheet.Content.Kind != review.KindBinary || sheet.Obstacle != "" {
			t.Errorf("the sheet is %+v", sheet)
		}
		check(t, g.approver(1).Inbox().Approve(t.Context(), f.id, nil))

		// A daemon with no good copy approves nothing, and looks again later.
		check(t, os.Truncate(kept(0), 1000))
		check(t, os.Rename(kept(1), kept(1)+".away"))
		g.Signer(2).EditPolicy("auto_approve = false", "auto_approve = true")
		refused(t, g.approver(2).Inbox().Approve(t.Context(), f.id, nil), asyncclient.ErrNoCopy)
		g.Signer(2).Start()
		time.Sleep(time.Second)
		if p := f.stalled().Progress; !slices.Equal(p.Approved, []int{1}) {
			t.Fatalf("with no copy: %s", p)
		}
		check(t, os.Rename(kept(1)+".away", kept(1)))
		time.Sleep(asyncclient.LongPoll + time.Second)
		if p := f.stalled().Progress; !slices.Equal(p.Approved, []int{1, 2}) {
			t.Errorf("progress is %s", p)
		}
		check(t, g.client.Cancel(t.Context(), f.id))
		f.erased()
	})
}

func TestLongMessageWithoutRoomIsCheckedButNotKept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		// An upload that has only begun takes the client's room.
		other := g.request(request.Input{Message: request.Bytes(nil)}, time.Hour)
		other.Size = filed.MaxHeldLong/2 - async.MaxMessage
		g.resign(other)
		for i := range servers {
			upload, err := g.direct(g.Client().Machine, i).File(t.Context())
			check(t, err)
			check(t, upload.Send(&asyncpb.FileRequest{Step: &asyncpb.FileRequest_Start_{Start: &asyncpb.FileRequest_Start{Request: other.Marshal()}}}))
		}
		synctest.Wait()
		f := g.fileLong()
		if _, err := os.Stat(f.path(0, "message")); err == nil {
			t.Error("the message is on disk")
		}
		papers := f.papers()
		_, err := g.approver(1).Approve(t.Context(), papers, nil)
		refused(t, err, approvals.ErrNoMessage)
		_, err = g.approver(1).Approve(t.Context(), papers, request.Bytes([]byte("another")))
		refused(t, err, request.ErrOtherMessage)
		e, err := g.approver(1).Approve(t.Context(), papers, longMessage)
		check(t, err)
		check(t, f.deliver(e))
	})
}
