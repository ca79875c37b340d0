package main

import (
	"bytes"
	_ "embed" // for the template
	"fmt"
	"math"
	"slices"
	"text/template"

	"github.com/quorate/quorate/internal/admin/bench"
	"github.com/quorate/quorate/internal/key/group"
)

//go:embed performance.md.tmpl
var pageTemplate string

// render returns the page and its plots, by their paths under docs.
func render(r *results) (map[string][]byte, error) {
	t, err := template.New("page").Funcs(template.FuncMap{
		"num": bench.FormatNumber, "ms": bench.FormatMillis, "bytes": bench.FormatBytes,
		"memory":  func(n uint64) string { return bench.FormatBytes(float64(n)) },
		"percent": func(x float64) string { return fmt.Sprintf("%.0f%%", 100*x) },
		"over":    func(a, b float64) float64 { return a / b },
		"paper":   paperCell, "paperRate": paperRateCell, "spread": spreadCell, "rateSpread": rateSpreadCell,
	}).Parse(pageTemplate)
	if err != nil {
		return nil, err
	}
	var page bytes.Buffer
	if err := t.Execute(&page, r); err != nil {
		return nil, err
	}
	return map[string][]byte{
		"performance.md":             page.Bytes(),
		"performance/threshold.svg":  r.thresholdPlot(),
		"performance/round-trip.svg": r.roundTripPlot(),
	}, nil
}

const none = "–"

func paperCell(r *bench.Row) string {
	if q, ok := paperTable[group.Profile(r.Profile)][r.Threshold]; ok {
		return bench.FormatNumber(q.ms / paperB)
	}
	return none
}

func paperRateCell(r *bench.Row) string {
	return fmt.Sprintf("%.0f%%", 100/paperTable[coordinator][r.Threshold].attempts)
}

func spreadCell(r *bench.Row) string {
	if r.Runs < 3 {
		return ""
	}
	return fmt.Sprintf(" ± %.0f%%", math.Ceil(100*r.CPUError))
}

// rateSpreadCell is the standard error of a rate estimated from so many successes.
func rateSpreadCell(r *bench.Row) string {
	return fmt.Sprintf("%.1f%% ± %.1f", 100*r.SuccessRate, 100*r.SuccessRate*math.Sqrt((1-r.SuccessRate)/float64(r.Runs)))
}

func (r *results) where(keep func(*bench.Row) bool) (rows []*bench.Row) {
	for k := range r.Rows {
		if keep(&r.Rows[k]) {
			rows = append(rows, &r.Rows[k])
		}
	}
	return rows
}

func isSigning(r *bench.Row) bool { return r.Operation == bench.OperationSign && r.Nonce == "uniform" }

// Sweep returns a profile's rows without delay.
func (r *results) Sweep(p group.Profile) []*bench.Row {
	return r.where(func(row *bench.Row) bool { return isSigning(row) && row.Profile == string(p) && row.RoundTrip == 0 })
}

// Delayed returns the rows with a delay, by profile.
func (r *results) Delayed() (rows []*bench.Row) {
	for _, p := range []group.Profile{coordinator, mpc, async} {
		rows = append(rows, r.where(func(row *bench.Row) bool { return row.Profile == string(p) && row.RoundTrip > 0 })...)
	}
	return rows
}

// Section returns the benchmarks of one section of the page.
func (r *results) Section(name string) []goBenchmark {
	return slices.DeleteFunc(slices.Clone(r.GoBenchmarks), func(b goBenchmark) bool { return b.Section != name })
}

// IrwinHall returns the rows with the paper's nonce.
func (r *results) IrwinHall() []*bench.Row {
	return r.where(func(row *bench.Row) bool { return row.Nonce == "irwin-hall" })
}

// Ceremonies returns the rows of every operation but signing.
func (r *results) Ceremonies() []*bench.Row {
	return r.where(func(row *bench.Row) bool { return row.Operation != bench.OperationSign })
}

// Find returns a row of signing with no cap on bandwidth, or nil.
func (r *results) Find(p group.Profile, threshold int, roundTrip float64) *bench.Row {
	for _, row := range r.where(isSigning) {
		if row.Profile == string(p) && row.Threshold == threshold && row.RoundTrip == roundTrip && row.Bandwidth == 0 {
			return row
		}
	}
	return nil
}

// expectedAttempts is the mean for ML-DSA-65 (FIPS 204, Table 1).
const expectedAttempts = 5.1

// steady is the factor that takes the luck out of a row whose cost is all in its
// attempts. In async it is not: approvals and Load come once a signature.
func steady(r *bench.Row) float64 {
	if r.Profile == string(async) {
		return 1
	}
	return expectedAttempts / r.Attempts
}

var colours = map[group.Profile]string{coordinator: "#0072b2", mpc: "#d55e00", async: "#009e73"}

func (r *results) thresholdPlot() []byte {
	var all []series
	for _, p := range []group.Profile{coordinator, mpc, async} {
		ours, paper := series{string(p), colours[p], measured, nil}, series{string(p) + ", quoted from the paper", colours[p], quoted, nil}
		total := series{string(p) + ", with preprocessing", "#7b3294", measured, nil}
		for _, row := range r.Sweep(p) {
			t := float64(row.Threshold)
			if row != r.Find(p, row.Threshold, 0) {
				continue // another N for the same T
			}
			ours.points = append(ours.points, point{t, row.Online.CPUB * steady(row)})
			if p == mpc {
				total.points = append(total.points, point{t, row.Total.CPUB * steady(row)})
			}
		}
		for _, s := range bench.Sizes()[:len(paperTable[p])] {
			paper.points = append(paper.points, point{float64(s.Threshold), paperTable[p][s.Threshold].ms / paperB})
		}
		if p != coordinator {
			ours.name += ", from a warm pool"
		}
		all = append(all, ours, paper)
		if p == mpc && total.points != nil {
			all = append(all, total)
		}
	}
	x := axis{title: "threshold T", ticks: []float64{2, 4, 8, 16, 32, 64, 128}, log: true}
	return plot("CPU time of a signature, all parties together", x, fittedAxis("multiples of B", true, all), all)
}

func (r *results) roundTripPlot() []byte {
	var all []series
	for _, line := range []struct {
		profile   group.Profile
		threshold int
		colour    string
	}{{coordinator, 3, colours[coordinator]}, {mpc, 2, colours[mpc]}, {mpc, 3, "#7b3294"}, {async, 3, colours[async]}} {
		s := series{colour: line.colour, stroke: measured}
		for _, rtt := range append([]int{0}, roundTrips...) {
			if row := r.Find(line.profile, line.threshold, float64(rtt)); row != nil {
				s.name, s.points = fmt.Sprint(line.profile, " ", row.Size), append(s.points, point{row.RoundTrip, row.MedianWall})
			}
		}
		if s.points != nil {
			all = append(all, s)
		}
	}
	x := axis{title: "round-trip time, ms", ticks: []float64{0, 20, 40, 60, 80, 100}}
	return plot("Median time to sign, from a warm pool", x, fittedAxis("ms", false, all), all)
}
