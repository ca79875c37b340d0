package mpcsign

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/link/linktest"
	"github.com/quorate/quorate/internal/base/wire"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/abort"
)

const (
	refillTime = 3 * time.Second
	reserve    = 8
)

type numbered struct {
	token
	number uint64
}

// A slowEngine takes seconds to prepare, and longer at each later party. It accepts
// every attempt, if all parties answer the same ones.
type slowEngine struct {
	tokenEngine
	refills  link.Mesh
	attempts []*numbered
	batches  []int
}

func (e *slowEngine) Sizes(_ int64, attempts, _ int) Sizes {
	return Sizes{Width: 4, Batch: 64, Attempts: min(attempts, 128)}
}

func (e *slowEngine) Pace(roundTrip time.Duration) Pace {
	if roundTrip > 10*time.Millisecond {
		return Pace{Width: 4, Batch: 4, Reserve: reserve}
	}
	return Pace{Width: 2, Batch: 4, Reserve: reserve}
}

func (e *slowEngine) RoundTrip() time.Duration { return time.Second } // a busy start

func (e *slowEngine) Prepare(ctx context.Context, count int, _ Key) (attempts []Attempt, _ error) {
	time.Sleep(refillTime)
	if _, err := e.refills.Exchange(ctx, nil); err != nil {
		return nil, err
	}
	time.Sleep(time.Duration(e.refills.Self) * 100 * time.Millisecond)
	for range count {
		a := &numbered{number: uint64(len(e.attempts))}
		e.attempts, attempts = append(e.attempts, a), append(attempts, a)
	}
	e.batches = append(e.batches, count)
	return attempts, nil
}

func (e *slowEngine) Respond(ctx context.Context, attempts []Attempt, _ Key, _ *[mldsa.MuSize]byte) ([]byte, int, error) {
	var names []byte
	for _, a := range attempts {
		names = binary.BigEndian.AppendUint64(names, a.(*numbered).number)
		a.Wipe()
	}
	all, err := e.Exchange(ctx, "", names)
	if slices.ContainsFunc(all, func(theirs []byte) bool { return !slices.Equal(theirs, names) }) {
		return nil, 0, fmt.Errorf("the parties took different attempts: %x", all)
	}
	return names, 0, err
}

type suppliedGroup struct {
	runs    []*Run
	engines []*slowEngine
	loops   sync.WaitGroup
}

// startSupplied starts three parties. Unless leads is set, the test plays the leader.
func startSupplied(t *testing.T, attempts int, leads bool) *suppliedGroup {
	g := &suppliedGroup{runs: make([]*Run, 3), engines: make([]*slowEngine, 3)}
	config := Config{Key: mldsa.NewKeyFromSeed(mldsa.MLDSA44, &[32]byte{}).Public, Attempts: attempts}
	if err := errors.Join(linktest.Run(link.Meshes(3), func(m link.Mesh) (err error) {
		g.runs[m.Self], err = StartConcurrent(t.Context(), m, config, func(_ context.Context, online, refills link.Mesh) (ConcurrentEngine, error) {
			g.engines[m.Self] = &slowEngine{tokenEngine: tokenEngine{mesh: online, orders: online}, refills: refills}
			return g.engines[m.Self], nil
		})
		return err
	})...); err != nil {
		t.Fatal(err)
	}
	if leads {
		g.loops.Go(func() { _ = g.runs[0].Lead(t.Context()) })
	}
	for _, r := range g.runs[1:] {
		g.loops.Go(func() { _ = r.Follow(t.Context(), func(context.Context, []byte) (Job, error) { return Job{}, nil }) })
	}
	t.Cleanup(func() {
		g.runs[0].Close()
		g.loops.Wait()
		for party, e := range g.engines {
			for _, a := range e.attempts {
				if a.wipes != 1 {
					t.Errorf("party %d erased attempt %d %d times", party, a.number, a.wipes)
				}
			}
		}
	})
	return g
}

// sign returns how long a signature took, and how many attempts.
func (g *suppliedGroup) sign(t *testing.T) (time.Duration, int) {
	t.Helper()
	began := time.Now()
	names, err := g.runs[0].Sign(t.Context(), Job{})
	if err != nil {
		t.Fatal(err)
	}
	return time.Since(began), len(names) / 8
}

func TestPoolFollowsDemandAndNoRequestWaitsForIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := startSupplied(t, MaxAttempts, true)
		time.Sleep(time.Hour)
		if s := g.runs[2].Stats(); s.Prepared != reserve || !s.Full() {
			t.Errorf("an idle run has %+v", s)
		}
		// Demand rises from one request a second to ten.
		for i := range 300 {
			if took, width := g.sign(t); took > 0 || width != 2 {
				t.Fatalf("request %d took %v and %d attempts", i, took, width)
			}
			time.Sleep(max(2*time.Second/time.Duration(1+i/8), 200*time.Millisecond))
		}
		time.Sleep(3 * refillTime)
		busy := g.runs[0].Stats()
		if busy.Ready <= 2*reserve || busy.Prepared > busy.Attempts+128 {
			t.Errorf("a busy run has %+v", busy)
		}
		time.Sleep(2 * trimAfter)
		for party, r := range g.runs {
			if s := r.Stats(); s.Ready != 2*reserve || s.Prepared != busy.Prepared || !s.Full() {
				t.Errorf("party %d, idle again: %+v", party, s)
			}
		}
		g.sign(t)
	})
}

// The leader answers from a batch that its followers are still checking.
func TestAllTakeTheSameAttemptsHoweverLateTheirBatchEnds(t *testing.T) {
	for _, attempts := range []int{0, 1, 5, MaxAttempts} {
		synctest.Test(t, func(t *testing.T) {
			g := startSupplied(t, attempts, true)
			for range 200 {
				g.sign(t)
			}
			time.Sleep(3 * refillTime)
			if s := g.runs[0].Stats(); s.Ready > min(attempts, 128)+64 || s.Refilling {
				t.Errorf("a limit of %d: %+v", attempts, s)
			}
		})
	}
}

func TestARunWithNoPoolPreparesLittle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := startSupplied(t, 0, true)
		time.Sleep(time.Minute)
		g.sign(t)
		time.Sleep(time.Minute)
		if s := g.runs[1].Stats(); s.Prepared != 4 {
			t.Errorf("%+v", s)
		}
	})
}

func TestFollowersRefuseWhatNoHonestLeaderOrders(t *testing.T) {
	refill := func(r *Run, count int) {
		if r.supply.mesh.SendAll(r.ctx, new(wire.Writer).Count(count).Count(0).Finish()) == nil {
			_ = r.prepareBatch(count)
		}
		time.Sleep(time.Second)
	}
	lead := func(r *Run, o order) { _, _ = r.lead(o, &Job{}) }
	for name, c := range map[string]struct {
		cheat func(r *Run)
		want  abort.Check // none is a timeout
	}{
		"an empty batch":            {func(r *Run) { refill(r, 0) }, abort.Malformed},
		"a huge batch":              {func(r *Run) { refill(r, 65) }, abort.Malformed},
		"a refill of a full pool":   {func(r *Run) { refill(r, 64); refill(r, 1) }, CheckBudget},
		"a refill between jobs":     {func(r *Run) { lead(r, order{kind: orderRefill}) }, abort.Malformed},
		"no attempts":               {func(r *Run) { lead(r, order{kind: orderSign}) }, abort.Malformed},
		"too many attempts":         {func(r *Run) { lead(r, order{kind: orderSign, count: 5}) }, abort.Malformed},
		"attempts that none orders": {func(r *Run) { lead(r, order{kind: orderSign, count: 1}) }, ""},
		"trimming again at once": {func(r *Run) {
			refill(r, 4)
			lead(r, order{kind: orderPing, count: 1})
			lead(r, order{kind: orderPing, count: 1})
		}, CheckBudget},
	} {
		synctest.Test(t, func(t *testing.T) {
			g := startSupplied(t, 16, false)
			c.cheat(g.runs[0])
			g.loops.Wait()
			// The first to find out hangs up on the other.
			err := errors.Join(g.runs[1].Err(), g.runs[2].Err())
			if failed, ok := abort.As(err); c.want == "" && !errors.Is(err, ErrStalled) || c.want != "" && (!ok || *failed != abort.Error{Check: c.want}) {
				t.Errorf("%s: %v", name, err)
			}
		})
	}
}

func TestChannelsBoundWhatAPeerCanQueue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, frame := range [][]byte{{}, {channels}, make([]byte, maxFrame+2)} {
			meshes := link.Meshes(2)
			online, _ := divide(t.Context(), meshes[0])
			_ = meshes[1].Send(t.Context(), 0, frame)
			if _, err := online.Recv(t.Context(), 1); !errors.As(err, new(*abort.Error)) {
				t.Errorf("a frame of %d bytes: %v", len(frame), err)
			}
		}

		meshes := link.Meshes(2)
		_, refills := divide(t.Context(), meshes[0])
		for range 100 {
			_ = meshes[1].Send(t.Context(), 0, []byte{channelRefills})
		}
		synctest.Wait()
		if unread := refills.Conns[1].(channelConn).unread[channelRefills]; len(unread) != maxUnread {
			t.Errorf("%d frames were read ahead", len(unread))
		}
	})
}
