package pairwise

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/wire"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/pairwise/engine"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
)

// At a round trip of 50 ms the run garbles by itself, and answers several
// attempts at once. Time is simulated, so it counts the flights too.
func TestFlightsFromAWarmPool(t *testing.T) {
	const delay = 25 * time.Millisecond
	c := firstTryCase(t, mldsa.MLDSA65)
	for _, want := range []struct {
		parties, flights int
		perJob           bool
	}{{2, 9, false}, {3, 10, false}, {2, 15, true}} {
		synctest.Test(t, func(t *testing.T) {
			net := link.NewNetwork(want.parties, link.Shape{Delay: delay})
			tr := caseTrial(c, want.parties)
			tr.evaluation, tr.ownSizes, tr.perJob, tr.meshes = engine.Fastest, true, want.perJob, net.Meshes()
			tr.config = mpcsign.Config{Attempts: 2, Loads: 1, Manual: true}
			tr.mustStart(t).fill(t)
			net.Take()
			began := time.Now()
			tr.sign(t, c.Mu)
			s, flights := tr.runs[0].Stats(), net.Take().Flights
			if flights > want.flights || time.Since(began) > time.Duration(want.flights)*delay {
				t.Errorf("%+v: %d flights in %v", want, flights, time.Since(began))
			}
			if s.Batches != 1 || s.Attempts != 2 || s.Width < 5 || s.RoundTrip != 2*delay {
				t.Errorf("%+v: %+v", want, s)
			}
			tr.stop()
		})
	}
}

func TestWidthFollowsTheRoundTrip(t *testing.T) {
	c := newCircuits(mldsa.MLDSA65, 2)
	var widths []int
	for _, roundTrip := range []time.Duration{0, 200 * time.Microsecond, 5 * time.Millisecond, 50 * time.Millisecond, 10 * time.Second} {
		widths = append(widths, c.width(roundTrip))
	}
	if want := []int{1, 1, 3, 8, maxWidth}; !slices.Equal(widths, want) {
		t.Errorf("got %v, want %v", widths, want)
	}
}

func TestPoolRefillsByItselfAndOutlastsIdleTime(t *testing.T) {
	c := firstTryCase(t, mldsa.MLDSA44)
	synctest.Test(t, func(t *testing.T) {
		var stages []mpcsign.Stage
		tr := caseTrial(c, 2)
		tr.perJob, tr.config = true, mpcsign.Config{Attempts: 2, Loads: 1, Timeout: time.Minute}
		tr.resolve = func(_ int, job mpcsign.Job) (mpcsign.Job, error) {
			job.Progress = func(p mpcsign.Progress) { stages = append(stages, p.Stage) }
			return job, nil
		}
		must(t, tr.mustStart(t).runs[1].WaitFull(t.Context()))
		time.Sleep(time.Hour)
		before := tr.runs[1].Stats()
		tr.sign(t, c.Mu)
		after, gates := tr.runs[1].Stats(), CountGates(mldsa.MLDSA44, 2)
		if !slices.Equal(stages, []mpcsign.Stage{mpcsign.Loading, mpcsign.Responding}) || after.Online.Ands != int64(gates.Load+gates.Respond) {
			t.Errorf("a warm signature took %v and %+v", stages, after.Online)
		}
		if before.Online != (mpcsign.Cost{}) || before.Preprocessing.Ands != int64(gates.Load+2*(gates.Prepare+gates.Respond)) || before.Preprocessing.Bytes == 0 {
			t.Errorf("before any job: %+v", before)
		}
		must(t, tr.runs[0].WaitFull(t.Context()))
		if s := tr.runs[0].Stats(); s.Prepared <= before.Prepared || s.Signatures != 1 {
			t.Errorf("after the refill: %+v", s)
		}
		tr.stop()
	})
}

func TestDeclinedJobCostsNoAttempt(t *testing.T) {
	c := firstTryCase(t, mldsa.MLDSA44)
	tr := caseTrial(c, 3)
	tr.config = mpcsign.Config{Attempts: 1, Manual: true}
	tr.resolve = func(party int, job mpcsign.Job) (mpcsign.Job, error) {
		switch {
		case party == 2 && job.Mu[0] == 1:
			job.Done(nil, mpcsign.ErrDeclined)
			return job, errors.New("not admitted")
		case party == 2 && job.Mu[0] == 2:
			job.Mu[1]++ // it has computed another μ
		}
		return job, nil
	}
	tr.mustStart(t).fill(t)
	for _, μ := range [][64]byte{{1}, {2}} {
		got := tr.try(t, μ)
		for _, r := range got[:2] {
			if declined, ok := errors.AsType[*mpcsign.DeclinedError](r.err); !ok || declined.Party != 2 {
				t.Errorf("μ %d: %v", μ[0], r.err)
			}
		}
	}
	if _, err := tr.runs[0].Sign(t.Context(), mpcsign.Job{Share: &tr.shares[0]}); !errors.Is(err, mpcsign.ErrDeclined) {
		t.Errorf("a share for a run that has one: %v", err)
	}
	if !slices.Equal(tr.sign(t, c.Mu), c.Signature) {
		t.Error("the first attempt is gone")
	}
}

// Jobs that race, repeat one μ or are abandoned never share a nonce.
func TestNoAttemptServesTwice(t *testing.T) {
	c := firstTryCase(t, mldsa.MLDSA44)
	seen, repeats := map[string]bool{}, 0
	tr := &trial{key: c.Key, parties: 2, evaluation: engine.Layered, observe: func(o engine.Opening) {
		if o.Label == labelW1 {
			if seen[string(o.Value)] {
				repeats++
			}
			seen[string(o.Value)] = true
		}
	}}
	tr.resolve = func(_ int, job mpcsign.Job) (mpcsign.Job, error) {
		job.Done = nil
		return job, nil
	}
	run := tr.mustStart(t).runs[0]

	ctx, abandon := context.WithCancel(t.Context())
	abandoned := tr.job(0, c.Mu[:])
	gone := make(chan struct{})
	abandoned.Progress = func(mpcsign.Progress) {
		abandon()
		<-gone
	}
	if _, err := run.Sign(ctx, abandoned); !errors.Is(err, context.Canceled) {
		t.Errorf("an abandoned job: %v", err)
	}
	close(gone)
	var wg sync.WaitGroup
	for range 2 {
		wg.Go(func() {
			if signature, err := run.Sign(t.Context(), tr.job(0, c.Mu[:])); err != nil || c.Key.Public.VerifyMu(&c.Mu, signature) != nil {
				t.Errorf("no valid signature: %v", err)
			}
		})
	}
	wg.Wait()
	if s := run.Stats(); repeats > 0 || s.Signatures != 3 || int64(len(seen)) != s.Attempts*int64(c.Key.Public.Params().W1Bits()) {
		t.Errorf("%d repeats among %d openings: %+v", repeats, len(seen), s)
	}
}

func TestEndOfARunErasesIt(t *testing.T) {
	c := firstTryCase(t, mldsa.MLDSA44)
	tr := caseTrial(c, 2)
	tr.config = mpcsign.Config{Attempts: 1, Manual: true}
	tr.mustStart(t).fill(t)
	follower := tr.runs[1]
	y, k := tr.engines[1].attempts[0].(*attempt).y.polys, tr.engines[1].key
	tr.runs[0].Close()
	<-follower.Done()
	if !errors.Is(follower.Err(), link.ErrClosed) || follower.Stats().Ready != 0 {
		t.Errorf("the follower has %v and %+v", follower.Err(), follower.Stats())
	}
	for _, v := range [][]mldsa.Element{mldsa.Flat(y), mldsa.Flat(k.σHat), mldsa.Flat(k.a1Hat)} {
		if slices.Max(v) != 0 {
			t.Error("a nonce or key share is left in memory")
		}
	}
}

func TestThresholdOverTheBudgetIsRefusedBeforeAnyMessage(t *testing.T) {
	c := firstTryCase(t, mldsa.MLDSA65)
	net := link.NewNetwork(40, link.Shape{})
	_, err := Start(t.Context(), net.Meshes()[0], mpcsign.Config{Key: c.Key.Public}, nil)
	tooLarge, ok := errors.AsType[*mpcsign.MemoryError](err)
	if !ok || tooLarge.Needed != Estimate(mldsa.MLDSA65, 40, 0, 0) || !strings.Contains(err.Error(), "2048 MiB") || net.Take().Flights != 0 {
		t.Errorf("got %v", err)
	}
	must(t, CheckMemory(mldsa.MLDSA65, 7, 0))
}

func TestPoolKeepsToTheSmallestBudget(t *testing.T) {
	c := firstTryCase(t, mldsa.MLDSA44)
	tr := caseTrial(c, 2)
	tr.config = mpcsign.Config{Attempts: 1000, Manual: true}
	tr.configure = func(party int, config *mpcsign.Config) {
		config.Memory = int64(party) * Estimate(mldsa.MLDSA44, 2, 2, 0)
	}
	tr.mustStart(t).fill(t)
	if s := tr.runs[1].Stats(); s.Target > 2 || s.Target == 0 || s.Ready > 2 {
		t.Errorf("%+v", s)
	}

	// The leader orders more all the same.
	const refill = 2
	order := new(wire.Writer).Uint8(refill).Fixed(make([]byte, mldsa.MuSize)).Bytes(nil).Finish()
	must(t, tr.meshes[0].Send(t.Context(), 1, order))
	<-tr.runs[1].Done()
	if failed, ok := abort.As(tr.runs[1].Err()); !ok || *failed != (abort.Error{Check: mpcsign.CheckBudget, Peer: 0}) {
		t.Errorf("got %v", tr.runs[1].Err())
	}
}

func TestPartiesWithOtherKeysDoNotStart(t *testing.T) {
	tr := caseTrial(firstTryCase(t, mldsa.MLDSA44), 2)
	other := mldsa.NewKeyFromSeed(mldsa.MLDSA44, &[32]byte{9}).Public
	tr.configure = func(party int, config *mpcsign.Config) {
		if party == 1 {
			config.Key = other
		}
	}
	if failed, ok := abort.As(tr.start(t)[0]); !ok || failed.Check != engine.CheckAgreement {
		t.Errorf("got %v", failed)
	}
}

func TestRunsThatShareATurnRefillOneAtATime(t *testing.T) {
	c := firstTryCase(t, mldsa.MLDSA44)
	synctest.Test(t, func(t *testing.T) {
		var turn sync.Mutex
		turn.Lock() // another run is refilling
		tr := caseTrial(c, 2)
		tr.config = mpcsign.Config{Attempts: 2, Turn: &turn, Timeout: time.Minute}
		leader := tr.mustStart(t).runs[0]
		time.Sleep(10 * time.Minute)
		if s := leader.Stats(); s.Prepared != 0 || s.Refilling {
			t.Errorf("out of turn: %+v", s)
		}
		tr.sign(t, c.Mu)
		turn.Unlock()
		must(t, leader.WaitFull(t.Context()))
		tr.stop()
	})
}

func TestSizesFitTheMemory(t *testing.T) {
	for _, parties := range []int{2, 3, 7} {
		c := newCircuits(mldsa.MLDSA65, parties)
		for _, roundTrip := range []time.Duration{0, 50 * time.Millisecond, 10 * time.Second} {
			for memory := Estimate(mldsa.MLDSA65, parties, 0, 0); memory < 16<<30; memory += memory / 7 {
				z := c.newSizes(roundTrip, memory, 32, 3)
				used := c.workingBytes(z.Batch) + int64(z.Attempts)*c.attemptBytes() + int64(z.Loads)*c.loadBytes()
				if used > memory || z.Width < 1 || z.Batch < 1 || memory > 12<<30 && (z.Attempts != 32 || z.Loads != 3) {
					t.Errorf("%d parties, %v, %d MiB: %+v take %d MiB", parties, roundTrip, memory>>20, z, used>>20)
				}
			}
		}
	}
}
