package main

import (
	"context"
	"errors"
	"log"
	"slices"
	"strings"
	"time"

	"github.com/quorate/quorate/internal/admin/bench"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
)

const (
	coordinator = group.ProfileCoordinator
	mpc         = group.ProfileMPC
	async       = group.ProfileAsync
)

// results are all that the page is made from.
type results struct {
	Baseline     bench.Baseline
	Rows         []bench.Row
	GoBenchmarks []goBenchmark
	WAN          *wanRow
	Skipped      []string
	Done         int // cases of the plan
}

func size(threshold, signers int) bench.Size {
	return bench.Size{Threshold: threshold, Signers: signers}
}

func signing(p group.Profile, s bench.Size, runs int, seconds float64) bench.Case {
	return bench.Case{
		Operation: bench.OperationSign, Profile: p, Size: s, Params: mldsa.MLDSA65,
		MinRuns: runs, Duration: time.Duration(seconds * float64(time.Second)), MemoryLimit: bench.DefaultMemoryLimit(),
	}
}

func ceremony(operation string, p group.Profile, s bench.Size) bench.Case {
	c := signing(p, s, 1, 1)
	c.Operation = operation
	return c
}

// delayed slows only the online work of a case.
func delayed(c bench.Case, roundTripMillis int) bench.Case {
	c = capped(c, roundTripMillis, 0)
	c.OnlineOnly = true
	return c
}

// capped slows all the work of a case, its preprocessing too.
func capped(c bench.Case, roundTripMillis int, megabits float64) bench.Case {
	c.Shape = link.Shape{Delay: time.Duration(roundTripMillis) * time.Millisecond / 2, Bandwidth: megabits * 1e6 / 8}
	return c
}

// roundTrips are the delays measured, in milliseconds.
var roundTrips = []int{20, 50, 100}

// plan gives each row of signing enough runs to average its attempts.
func plan() (cases []bench.Case) {
	add := func(c ...bench.Case) { cases = append(cases, c...) }
	for _, s := range bench.Sizes() {
		add(signing(coordinator, s, 30, 1))
	}
	for _, s := range bench.Sizes()[:8] {
		c := signing(coordinator, s, 200, 0.5)
		c.IrwinHall = true
		add(c)
	}
	add(signing(mpc, size(2, 3), 200, 0), signing(mpc, size(3, 5), 50, 0))
	add(signing(async, size(3, 5), 20, 0), signing(async, size(32, 45), 20, 0))
	for _, rtt := range roundTrips {
		runs := 3
		if rtt == 50 {
			runs = 9
		}
		add(delayed(signing(coordinator, size(3, 5), 11, 0), rtt))
		add(delayed(signing(mpc, size(2, 3), runs, 0), rtt), delayed(signing(async, size(3, 5), runs, 0), rtt))
	}
	add(delayed(signing(mpc, size(3, 5), 7, 0), 50))
	add(capped(signing(coordinator, size(3, 5), 11, 0), 50, 100))
	return append(cases,
		ceremony("keygen", mpc, size(3, 5)), ceremony("keygen", async, size(32, 45)),
		ceremony("refresh", coordinator, size(3, 5)), ceremony("refresh", async, size(32, 45)),
		ceremony("reshare", coordinator, size(3, 5)), ceremony("reshare", mpc, size(3, 5)), ceremony("reshare", async, size(32, 45)))
}

// measure takes those of the measurements that r lacks whose command holds only.
func (r *results) measure(ctx context.Context, effort float64, only string) error {
	for _, b := range goBenchmarks() {
		if !strings.Contains(b.Command, only) || slices.ContainsFunc(r.GoBenchmarks, func(done goBenchmark) bool { return done.Command == b.Command }) {
			continue
		}
		out, err := goCommand(ctx, b.Command)
		if err == nil {
			err = b.parse(string(out))
		}
		if err == nil {
			r.GoBenchmarks = append(r.GoBenchmarks, b)
		} else if err = r.skipIfFailed(ctx, b.Title, err); err != nil {
			return err
		}
	}
	if r.WAN == nil && strings.Contains(wanCommand, only) {
		var err error
		r.WAN, err = measureWAN(ctx)
		if err = r.skipIfFailed(ctx, "Daemons in network namespaces, which need Linux, root and iproute2", err); err != nil {
			return err
		}
	}
	for cases := plan(); r.Done < len(cases) && strings.Contains("quorate bench", only); r.Done++ {
		c := cases[r.Done]
		c.MinRuns, c.Duration = max(1, int(float64(c.MinRuns)*effort)), time.Duration(float64(c.Duration)*effort)
		if err := r.measureRow(ctx, c); err != nil {
			return err
		}
	}
	return nil
}

// skipIfFailed lets the page say that a command did not work on this machine.
func (r *results) skipIfFailed(ctx context.Context, what string, err error) error {
	if err != nil && ctx.Err() == nil {
		log.Print(err)
		r.Skipped = append(r.Skipped, what)
		return nil
	}
	return err
}

// baselineSample is the number of signatures that go into B before each row. The
// speed of a shared machine drifts, and B should see what the rows see.
const baselineSample = 100

func (r *results) measureRow(ctx context.Context, c bench.Case) error {
	log.Printf("%v, round trip %v", c, 2*c.Shape.Delay)
	b, err := bench.MeasureBaseline(baselineSample)
	if err != nil {
		return err
	}
	row, err := bench.Run(ctx, c, b)
	if errors.Is(err, bench.ErrTooLarge) {
		r.Skipped = append(r.Skipped, err.Error())
		return nil
	} else if err != nil {
		return err
	}
	r.Rows = append(r.Rows, row)

	n := float64(len(r.Rows))
	b.B, b.Circl = (b.B+(n-1)*r.Baseline.B)/n, (b.Circl+(n-1)*r.Baseline.Circl)/n
	r.Baseline = b
	for k := range r.Rows {
		r.Rows[k].Rebase(b)
	}
	return nil
}
