package bench

import (
	"errors"
	"math"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
)

func signing(profile group.Profile, threshold, signers, runs int) Case {
	return Case{Operation: OperationSign, Profile: profile, Size: Size{threshold, signers}, Params: mldsa.MLDSA65, MinRuns: runs}
}

// The clock is synctest's, so the times are exact.
func TestMeterChargesWhatARunConsumes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := signing(group.ProfileMPC, 2, 3, 3)
		c.Shape.Delay = 5 * time.Millisecond
		m := &meter{c: c}
		meshes := m.network(2)
		send := func(from, size int) error {
			err := meshes[from].Send(t.Context(), 1-from, make([]byte, size))
			_, received := meshes[1-from].Recv(t.Context(), from)
			return errors.Join(err, received)
		}
		err := send(0, 9999) // set-up, which does not count
		err = errors.Join(err, m.ahead(func() (int, error) { return 10, send(0, 1000) }))
		for n := 1; m.more(); n *= 2 {
			err = errors.Join(err, m.online(func() (o outcome, err error) {
				for range n {
					err = errors.Join(err, send(0, 20), send(1, 10))
				}
				return outcome{attempts: 3, consumed: 4, batches: n}, err
			}))
		}
		if err != nil {
			t.Fatal(err)
		}
		r := m.row(Baseline{B: 0.5})
		for name, pair := range map[string][2]float64{
			"runs": {float64(r.Runs), 3}, "median": {r.MedianWall, 20}, "wall in B": {r.Online.WallB, 140.0 / 3},
			"bytes": {r.Online.Bytes, 70}, "flights": {r.Flights, 14.0 / 3}, "flights a batch": {r.FlightsPerBatch, 2},
			"total bytes": {r.Total.Bytes, 70 + 400}, "total wall": {r.Total.Wall, 70.0/3 + 2}, "success": {r.SuccessRate, 1.0 / 3},
		} {
			if math.Abs(pair[0]-pair[1]) > 1e-9 {
				t.Errorf("%s: %g, want %g", name, pair[0], pair[1])
			}
		}
	})
}

func TestOnlineOnlyTakesTheDelayOffPreprocessing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := signing(group.ProfileMPC, 2, 3, 1)
		c.Shape.Delay, c.OnlineOnly = time.Second, true
		m := &meter{c: c}
		meshes, start := m.network(2), time.Now()
		flight := func() error {
			err := meshes[0].Send(t.Context(), 1, []byte{0})
			_, received := meshes[1].Recv(t.Context(), 0)
			return errors.Join(err, received)
		}
		err := errors.Join(m.ahead(func() (int, error) { return 1, flight() }), m.online(func() (outcome, error) { return outcome{}, flight() }))
		if r := m.row(Baseline{B: 1}); err != nil || time.Since(start) != time.Second || r.MedianWall != 1000 || r.Total != nil {
			t.Errorf("took %v with a median of %g ms and total %v (%v)", time.Since(start), r.MedianWall, r.Total, err)
		}
	})
}

func TestSuccessRatesOfBothNonces(t *testing.T) {
	for irwinHall, want := range map[bool]float64{false: 0.196, true: 0.315} {
		c := signing(group.ProfileCoordinator, 3, 5, 1000)
		c.IrwinHall = irwinHall
		r, err := Run(t.Context(), c, Baseline{B: 1})
		if err != nil {
			t.Fatal(err)
		}
		// A fifth is more than seven standard errors.
		if math.Abs(r.SuccessRate/want-1) > 0.2 || r.FlightsPerBatch != 4 || r.PeakMemory == 0 {
			t.Errorf("want a success rate near %g and 4 flights a batch: %+v", want, []float64{r.SuccessRate, r.FlightsPerBatch})
		}
	}
}

func TestDelayedCoordinatorWidensItsBatches(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := signing(group.ProfileCoordinator, 3, 5, 21)
		c.Shape = link.Shape{Delay: 25 * time.Millisecond}
		if r, err := Run(t.Context(), c, Baseline{B: 1}); err != nil || r.MedianWall != 100 {
			t.Errorf("median %g ms, want two round trips (%v)", r.MedianWall, err)
		}
	})
}

func TestMPCMeasuresTheEngineThatTheGroupWouldUse(t *testing.T) {
	asked := signing(group.ProfileMPC, 2, 3, 1)
	asked.Pairwise = true
	for c, want := range map[Case]string{
		signing(group.ProfileMPC, 2, 3, 1): EngineMajority, signing(group.ProfileMPC, 4, 9, 1): EngineMajority,
		signing(group.ProfileMPC, 3, 4, 1): EnginePairwise, signing(group.ProfileMPC, 5, 9, 1): EnginePairwise, asked: EnginePairwise,
	} {
		if got := mpcEngineOf(c).name; got != want {
			t.Errorf("%v: engine %s, want %s", c, got, want)
		}
	}
	r, err := Run(t.Context(), signing(group.ProfileMPC, 2, 3, 5), Baseline{B: 1})
	if err != nil || r.Engine != EngineMajority {
		t.Fatal(r.Engine, err)
	}
	if each := r.Total.Bytes / r.Consumed; each < 100e3 || each > 250e3 {
		t.Errorf("an attempt sends %.0f bytes", each)
	}
}

func TestMemoryLimit(t *testing.T) {
	c := signing(group.ProfileMPC, 32, 45, 1)
	c.MemoryLimit = 1 << 30
	if _, err := Run(t.Context(), c, Baseline{B: 1}); !errors.Is(err, ErrTooLarge) {
		t.Error(err)
	}
}

func TestFormats(t *testing.T) {
	for got, want := range map[string]string{
		FormatNumber(0): "0", FormatNumber(0.04567): "0.0457", FormatNumber(9.996): "10.0", FormatNumber(999.6): "1,000",
		FormatNumber(1234567): "1,230,000", FormatMillis(999.7): "1.00 s", FormatBytes(512): "512 bytes", FormatBytes(2.5e9): "2.50 GB",
	} {
		if got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
