package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/quorate/quorate/internal/bench"
	"github.com/quorate/quorate/internal/group"
	"github.com/quorate/quorate/internal/link"
	"github.com/quorate/quorate/internal/mldsa"
)

const (
	coordinator = group.ProfileCoordinator
	mpc         = group.ProfileMPC
	async       = group.ProfileAsync
)

// results are all that the page is made from.
type results struct {
	Baseline bench.Baseline
	Rows     []bench.Row
	Daemons  *daemonRow // nil without the right to make namespaces
	Skipped  []string
	Done     int // cases of the plan
	Minutes  float64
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

// plan spends the most time on the rows that have a goal.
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
	add(signing(mpc, size(2, 3), 20, 6), signing(mpc, size(3, 5), 5, 10), signing(mpc, size(4, 7), 1, 0), signing(mpc, size(5, 7), 1, 0))
	for _, s := range bench.Sizes() {
		c := signing(async, s, 5, 2.5)
		if s == size(32, 45) {
			c = signing(async, s, 20, 10)
		}
		add(c)
	}
	for _, rtt := range roundTrips {
		runs := 3
		if rtt == 50 {
			runs = 9
		}
		add(delayed(signing(coordinator, size(3, 5), 11, 0), rtt))
		add(delayed(signing(mpc, size(2, 3), runs, 0), rtt), delayed(signing(async, size(3, 5), runs, 0), rtt))
	}
	add(delayed(signing(mpc, size(3, 5), 7, 0), 50))
	add(capped(signing(coordinator, size(3, 5), 11, 0), 50, 100), capped(signing(mpc, size(2, 3), 2, 0), 50, 1000))
	return append(cases,
		ceremony("keygen", mpc, size(3, 5)), ceremony("keygen", async, size(32, 45)),
		ceremony("refresh", coordinator, size(3, 5)), ceremony("refresh", async, size(32, 45)),
		ceremony("reshare", coordinator, size(3, 5)), ceremony("reshare", mpc, size(3, 5)), ceremony("reshare", async, size(32, 45)))
}

func (r *results) measure(ctx context.Context, effort float64) (err error) {
	start := time.Now()
	defer func() { r.Minutes += time.Since(start).Minutes() }()
	scale := func(runs int) int { return max(1, int(float64(runs)*effort)) }
	if r.Baseline.B == 0 {
		if r.Daemons, err = confirm(ctx, scale(15)); errors.Is(err, errNoNamespaces) {
			r.Skipped = append(r.Skipped, "real daemons: "+err.Error())
		} else if err != nil {
			return err
		}
		if r.Baseline, err = bench.MeasureBaseline(5000); err != nil {
			return err
		}
	}
	for cases := plan(); r.Done < len(cases); r.Done++ {
		c := cases[r.Done]
		c.MinRuns, c.Duration = scale(c.MinRuns), time.Duration(float64(c.Duration)*effort)
		log.Printf("%d/%d: %v, round trip %v", r.Done+1, len(cases), c, 2*c.Shape.Delay)
		switch row, err := bench.Run(ctx, c, r.Baseline); {
		case errors.Is(err, bench.ErrTooLarge):
			r.Skipped = append(r.Skipped, err.Error())
		case err != nil:
			return err
		default:
			r.Rows = append(r.Rows, row)
		}
	}
	return nil
}

// confirm builds the command, and repeats one delayed row with real daemons.
func confirm(ctx context.Context, runs int) (*daemonRow, error) {
	dir, err := os.MkdirTemp("", "quorate-build")
	if err != nil {
		return nil, err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	binary := filepath.Join(dir, "quorate")
	if out, err := exec.CommandContext(ctx, "go", "build", "-trimpath", "-o", binary, "./cmd/quorate").CombinedOutput(); err != nil {
		return nil, fmt.Errorf("building ./cmd/quorate: %w\n%s", err, out)
	}
	log.Print("real daemons")
	c := signing(coordinator, size(3, 5), runs, 0)
	row := &daemonRow{Runs: runs}
	if row.Undelayed, err = measureDaemons(ctx, binary, c); err != nil {
		return nil, err
	}
	if row.Delayed, err = measureDaemons(ctx, binary, delayed(c, 50)); err != nil {
		return nil, err
	}
	return row, nil
}
