package asyncsvc_test

import (
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/service/approvals/review"
	"github.com/quorate/quorate/internal/service/asyncclient"
	"github.com/quorate/quorate/internal/service/servicetest"
	"github.com/quorate/quorate/internal/transport/rpc/asyncpb"
)

// denial is a signer's denial, not yet delivered.
func (f filing) denial(signer int, reason string) *async.Envelope {
	f.t.Helper()
	e, err := f.approver(signer).Deny(f.t.Context(), f.papers(), reason)
	check(f.t, err)
	return e
}

// recordAt waits until the request is closed as denied, and returns one server's
// own record of it.
func (f filing) recordAt(server int) *review.Progress {
	f.t.Helper()
	f.erased()
	closed, err := f.disk(server).Closed(f.id)
	check(f.t, err)
	refused(f.t, asyncclient.EndingError(closed.GetStanding()), request.ErrDenied)
	return asyncclient.ProgressOf(f.manifest, closed.GetStanding())
}

func TestBothServersRecordWhoDenied(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		want := []review.Note{{Signer: 1, Reason: "wrong tag"}, {Signer: 3, Reason: "too early"}}
		denyAtFirst := func(f filing) {
			for _, n := range want {
				_, err := g.direct(g.Client().Machine, 0).Decide(t.Context(), &asyncpb.DecideRequest{Id: f.id[:], Decision: f.denial(n.Signer, string(n.Reason)).Decision})
				check(t, err)
			}
		}

		told := g.file("the second server is told of the ending")
		denyAtFirst(told)
		if got := told.recordAt(1).Denied; !slices.Equal(got, want) {
			t.Errorf("a server that is told has %v", got)
		}

		missed := g.file("the second server asks later")
		g.stop(1)
		denyAtFirst(missed)
		g.restart(0)
		g.start(1)
		if got := missed.recordAt(1).Denied; !slices.Equal(got, want) {
			t.Errorf("a server that was down has %v", got)
		}
	})
}

func TestCheatingServerInventsDenials(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 4)
		f := g.file("a release")
		altered := f.denial(2, "no").Decision
		altered[len(altered)-1] ^= 1
		_, err := g.direct(g.Server(1), 1).Sync(t.Context(), &asyncpb.SyncRequest{
			Id: f.id[:], Ending: &asyncpb.Ending{Outcome: asyncpb.Ending_OUTCOME_DENIED},
			Denials: [][]byte{altered, g.file("another").denial(3, "no").Decision, f.approval(4).Decision, f.denial(1, "no").Decision},
		})
		check(t, err)
		if got := f.recordAt(1); !slices.Equal(got.Denied, []review.Note{{Signer: 1, Reason: "no"}}) || len(got.Approved) > 0 {
			t.Errorf("the honest server has %s", got)
		}
	})
}

func TestCutBetweenTheServersOnlyDelays(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		f := g.file("a release")
		heal := g.Cut(g.Server(1), g.Server(2))
		f.approve(1, 2)
		time.Sleep(3 * servicetest.CutTimeout)
		if state := f.state(); state.Outcome != "open" {
			t.Fatalf("across the cut, the request is %s", state.Outcome)
		}
		heal()
		time.Sleep(asyncclient.CallTimeout)
		f.signed()
	})
}

func TestRequestThatReachesOneServerEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		g.stop(1)
		g.Tap(nil, g.Server(1), func(m *servicetest.Message) {
			if m.Method == asyncpb.Async_Cancel_FullMethodName {
				m.Break()
			}
		})
		r := g.request(request.Input{Message: request.Bytes(nil)}, time.Hour)
		refused(t, g.client.File(t.Context(), r, nil), errors.New("server-2"))
		f := filing{testGroup: g, id: r.Hash()}
		time.Sleep(10 * time.Minute)
		check(t, f.state().Err())
		time.Sleep(time.Minute)
		refused(t, f.state().Err(), errors.New("it never reached server-2"))
		f.erased()
	})
}
