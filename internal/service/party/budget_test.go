package party

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/transport"
)

func TestKeysShareABudget(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, ended := NewBudget(400), map[string]bool{}
		take := func(name string, h *Host, idle bool) error {
			c, used := &Claim{Host: h}, time.Now()
			c.Idle = func() (bool, time.Time) { return idle, used }
			c.End = func() { ended[name] = true; b.Release(c) }
			_, err := b.Take(t.Context(), c, 100, 100, time.Minute)
			if time.Sleep(time.Second); b.Reserved() > b.Total() {
				t.Fatalf("%s took it to %d", name, b.Reserved())
			}
			return err
		}
		greedy := new(Host)
		err := errors.Join(take("old", new(Host), true), take("new", new(Host), true), take("g1", greedy, false), take("g2", greedy, false), take("g3", greedy, false))
		if err != nil || !ended["old"] || len(ended) != 1 {
			t.Fatalf("the run that has idled longest should go first: %v, %v", ended, err)
		}
		if err := errors.Join(take("g4", greedy, false), take("modest", new(Host), false)); err != nil || !ended["g4"] || len(ended) != 3 {
			t.Fatalf("a key that holds everything should give way: %v, %v", ended, err)
		}
		if err := take("g5", greedy, false); !errors.Is(err, transport.ErrBusy) || len(ended) != 3 {
			t.Fatalf("it must not take it back: %v, %v", ended, err)
		}
	})
}

func TestWhatIsSetAsideLeavesRoomForRuns(t *testing.T) {
	b, first, second := NewBudget(400<<20), new(Host), new(Host)
	if err := errors.Join(b.SetAside(first, 200<<20), b.SetAside(first, 200<<20)); err != nil || b.SetAside(second, 101<<20) == nil {
		t.Fatalf("%d bytes are reserved: %v", b.Reserved(), err)
	}
	if err := errors.Join(b.SetAside(first, 0), b.SetAside(second, 300<<20)); err != nil {
		t.Fatal(err)
	}
}
