package main

import (
	"fmt"
	"strings"

	"github.com/quorate/quorate/internal/admin/bench"
	"github.com/quorate/quorate/internal/key/group"
)

// A verdict sets one of the project's goals beside its measurement.
type verdict struct{ What, Goal, Measured, Met string }

// A measureOf is one way to read a row.
type measureOf struct {
	name, unit string
	of         func(*bench.Row) float64
	atLeast    bool
}

var (
	allCPU      = measureOf{name: "CPU time", unit: " B", of: func(r *bench.Row) float64 { return r.Online.CPUB * steady(r) }}
	onlineWall  = measureOf{name: "wall time from a warm pool", unit: " B", of: func(r *bench.Row) float64 { return r.Online.WallB * steady(r) }}
	totalWall   = measureOf{name: "wall time with preprocessing", unit: " B", of: func(r *bench.Row) float64 { return r.Total.WallB * steady(r) }}
	wall        = measureOf{name: "wall time", unit: " B", of: func(r *bench.Row) float64 { return r.Online.WallB }}
	median      = measureOf{name: "median at 50 ms round trip", unit: " ms", of: func(r *bench.Row) float64 { return r.MedianWall }}
	batchFlight = measureOf{name: "flights a batch at 50 ms round trip", of: func(r *bench.Row) float64 { return r.FlightsPerBatch }}
	tripleRate  = measureOf{name: "AND triples a second", atLeast: true, of: func(r *bench.Row) float64 {
		for _, f := range r.Figures {
			if strings.Contains(f.Name, "triples a second") {
				return f.Value
			}
		}
		return 0
	}}
)

const sign = bench.OperationSign

var goals = []struct {
	operation string
	profile   group.Profile
	threshold int
	roundTrip float64
	measure   measureOf
	bound     float64
}{
	{sign, coordinator, 3, 0, allCPU, 3},
	{sign, coordinator, 32, 0, allCPU, 50},
	{sign, coordinator, 128, 0, allCPU, 800},
	{sign, mpc, 2, 0, onlineWall, 50},
	{sign, mpc, 2, 0, totalWall, 1500},
	{sign, mpc, 3, 0, totalWall, 10_000},
	{sign, mpc, 2, 0, tripleRate, 1e6},
	{sign, mpc, 2, 50, batchFlight, 10},
	{sign, mpc, 3, 50, batchFlight, 10},
	{sign, mpc, 2, 50, median, 600},
	{sign, mpc, 3, 50, median, 600},
	{sign, async, 3, 0, onlineWall, 150},
	{sign, async, 32, 0, onlineWall, 100},
	{sign, async, 3, 50, batchFlight, 16},
	{sign, async, 3, 50, median, 800},
	{"keygen", mpc, 3, 0, wall, 20_000},
	{"keygen", async, 32, 0, wall, 20_000},
	{"refresh", async, 32, 0, wall, 2000},
}

// Goals judges each goal whose row was measured.
func (r *results) Goals() (verdicts []verdict) {
	for _, g := range goals {
		row := r.find(g.operation, g.profile, g.threshold, g.roundTrip)
		if row == nil {
			continue
		}
		value := g.measure.of(row)
		sign, met := "≤", value <= g.bound
		if g.measure.atLeast {
			sign, met = "≥", value >= g.bound
		}
		verdicts = append(verdicts, verdict{
			What:     fmt.Sprintf("%s, `%s` %v: %s", g.operation, g.profile, row.Size, g.measure.name),
			Goal:     fmt.Sprintf("%s %s%s", sign, strings.TrimSuffix(strings.TrimSuffix(bench.FormatNumber(g.bound), ".00"), ".0"), g.measure.unit),
			Measured: bench.FormatNumber(value) + g.measure.unit,
			Met:      map[bool]string{true: "met", false: "**missed**"}[met],
		})
	}
	return verdicts
}
