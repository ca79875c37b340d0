package servicetest_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/service/servicetest"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/nodepb"
)

var twoOfTwo = servicetest.Plan(group.ProfileCoordinator, 2, 2)

// ping returns how long one call took, and how it ended.
func ping(t *testing.T, from, to *servicetest.Machine) (time.Duration, error) {
	began := time.Now()
	_, err := nodepb.NewNodeClient(from.Dial(to)).Ping(t.Context(), &nodepb.PingRequest{})
	return time.Since(began), err
}

func TestEachFaultDoesWhatItSays(t *testing.T) {
	servicetest.Run(t, twoOfTwo, func(t *testing.T, g *servicetest.Group) {
		a, b := g.Client().Machine, g.Signer(1).Start()
		want := func(fault string, wantTime time.Duration, wantErr error) {
			t.Helper()
			if took, err := ping(t, a, b); took != wantTime || !errors.Is(err, wantErr) {
				t.Errorf("%s: got %v after %v, want %v after %v", fault, err, took, wantErr, wantTime)
			}
		}
		want("none", 0, nil)

		all, back := g.Delay(nil, nil, time.Second), g.Delay(b, a, 3*time.Second)
		want("delay", 4*time.Second, nil)
		all()
		back()

		time.AfterFunc(time.Minute, g.Hold(b, a))
		want("hold", time.Minute, nil)
		time.AfterFunc(time.Second, g.Cut(a, b))
		want("short cut", time.Second, nil)
		heal := g.Cut(b, a)
		want("long cut", servicetest.CutTimeout, transport.ErrConnectionLost)
		heal()
		heal = g.Isolate(g.Signer(2))
		want("another's isolation", 0, nil)
		heal()

		release := g.Hold(b, a)
		time.AfterFunc(time.Second, func() { g.Drop(b, a) })
		want("drop", time.Second, transport.ErrConnectionLost)
		time.AfterFunc(time.Second, b.Stop)
		want("crash", time.Second, transport.ErrConnectionLost)
		release()
		want("down", 0, transport.ErrUnavailable)
		b.Restart()
		want("restart", 0, nil)

		undo := g.Tap(a, b, func(m *servicetest.Message) { m.Wait(time.Second); m.Break() })
		want("break", time.Second, transport.ErrConnectionLost)
		undo()
		g.Tap(a, b, (*servicetest.Message).Lose)
		want("lose", transport.Patience, context.DeadlineExceeded)
	})
}

func TestTapsAlterAndRepeatAndRecordsReplay(t *testing.T) {
	servicetest.Run(t, twoOfTwo, func(t *testing.T, g *servicetest.Group) {
		a, b := g.Client().Machine, g.Signer(1).Start()
		sent := g.Record(a, b)
		g.Tap(b, a, func(m *servicetest.Message) {
			if status, ok := m.Body.(*nodepb.StatusResponse); ok && m.Reply {
				status.Epoch = 99
				m.Repeat()
			}
		})
		reply, err := nodepb.NewNodeClient(a.Dial(b)).Status(t.Context(), &nodepb.StatusRequest{})
		if reply.GetEpoch() != 99 {
			t.Errorf("got %v, %v", reply, err)
		}
		if replies, err := servicetest.Replay(t.Context(), sent()...); err != nil || len(replies) != 2 {
			t.Errorf("the replay got %v, %v", replies, err)
		}
	})
}
