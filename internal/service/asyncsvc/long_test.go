package asyncsvc

import (
	"os"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/service/approvals"
	"github.com/quorate/quorate/internal/service/approvals/review"
	"github.com/quorate/quorate/internal/service/asyncclient"
)

type zeros struct{}

func (zeros) ReadAt(p []byte, _ int64) (int, error) {
	clear(p)
	return len(p), nil
}

var longMessage = request.At(zeros{}, async.MaxMessage+1)

func (g *testGroup) fileLong() filed {
	g.t.Helper()
	r := g.request(request.Input{Message: longMessage}, time.Hour)
	check(g.t, g.client.File(g.t.Context(), r, longMessage))
	return filed{testGroup: g, id: r.Hash(), request: r}
}

func TestLongMessageIsStreamed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 3, 4)
		f := g.fileLong()
		kept := func(server int) string { return g.home(servers[server]).Path(openFile(f.id, messageFile)) }
		if papers := f.papers(); papers.Message != nil || papers.Stream == nil {
			t.Fatal("the message is not streamed")
		}

		// Server 1 sends another message, so the page reads server 2's.
		file, err := os.OpenFile(kept(0), os.O_WRONLY, 0)
		check(t, err)
		_, err = file.WriteAt([]byte{1}, async.MaxMessage)
		check(t, err)
		check(t, file.Close())
		g.withApprover(1, func(d *Approver) {
			sheet, err := d.review(t.Context(), f.id, nil)
			check(t, err)
			if sheet.Content.Kind != review.KindBinary || sheet.Obstacle != "" {
				t.Errorf("the sheet is %+v", sheet)
			}
			check(t, d.Inbox().Approve(t.Context(), f.id, nil))
		})

		// A daemon with no good copy approves nothing, and looks again later.
		check(t, os.Truncate(kept(0), 1000))
		check(t, os.Rename(kept(1), kept(1)+".away"))
		g.editPolicy(group.Signer(2), "auto_approve = false", "auto_approve = true")
		g.withApprover(2, func(d *Approver) {
			refused(t, d.Inbox().Approve(t.Context(), f.id, nil), asyncclient.ErrNoCopy)
			daemon := newAutoApprover(d)
			check(t, daemon.consider(t.Context(), f.id[:]))
			if p := f.stalled().Progress; !slices.Equal(p.Approved, []int{1}) {
				t.Fatalf("with no copy: %s", p)
			}
			check(t, os.Rename(kept(1)+".away", kept(1)))
			check(t, daemon.consider(t.Context(), f.id[:]))
		})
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
		for _, s := range g.servers {
			other := *g.request(request.Input{Message: request.Bytes(nil)}, time.Hour)
			other.Size = MaxHeldLong - async.MaxMessage
			d, err := s.newOpenRequest(&other)
			check(t, err)
			d.hasMessage = true
			_, err = s.reserve(d)
			check(t, err)
		}
		f := g.fileLong()
		if !(diskStore{g.home(servers[0])}).lacks(openFile(f.id, messageFile)) {
			t.Error("the message is on disk")
		}
		g.withApprover(1, func(d *Approver) {
			papers := f.papers()
			_, err := d.Approve(t.Context(), papers, nil)
			refused(t, err, approvals.ErrNoMessage)
			_, err = d.Approve(t.Context(), papers, request.Bytes([]byte("another")))
			refused(t, err, request.ErrOtherMessage)
			e, err := d.Approve(t.Context(), papers, longMessage)
			check(t, err)
			check(t, f.deliver(e))
		})
	})
}
