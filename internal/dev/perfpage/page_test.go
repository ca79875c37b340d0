package main

import (
	"encoding/xml"
	"math"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/admin/bench"
)

// invented returns a row for each case of the plan, with costs that the fit's
// model describes exactly.
func invented() *results {
	r := &results{Baseline: bench.Baseline{B: 0.5, Circl: 0.1}, WAN: &wanRow{Median: 3}, Skipped: []string{"a row left out"}}
	for _, c := range plan() {
		ms := model{0.125, 0.0625}.at(float64(c.Threshold))
		cost := bench.Cost{CPU: ms, CPUB: 2 * ms, Wall: ms, WallB: 2 * ms, Bytes: ms}
		row := bench.Row{
			Size: c.Size, Operation: c.Operation, Profile: string(c.Profile), Nonce: "uniform", Runs: 4,
			RoundTrip: 2000 * c.Shape.Delay.Seconds(), Bandwidth: 8 * c.Shape.Bandwidth,
			Online: cost, MedianWall: ms, Attempts: expectedAttempts, SuccessRate: 0.2,
		}
		if c.Profile != coordinator {
			row.Total = &cost
		}
		if c.IrwinHall {
			row.Nonce = "irwin-hall"
		}
		r.Rows = append(r.Rows, row)
	}
	return r
}

func TestThePlanCoversEveryGoal(t *testing.T) {
	for _, c := range plan() {
		if c.MemoryLimit = 0; c.Check() != nil {
			t.Errorf("%v: %v", c, c.Check())
		}
	}
	if got := len(invented().Goals()); got != len(goals) {
		t.Errorf("%d of %d goals have a row", got, len(goals))
	}
}

func TestPage(t *testing.T) {
	files, err := render(invented())
	if err != nil {
		t.Fatal(err)
	}
	page := string(files["performance.md"])
	for _, want := range []string{
		"| sign, `coordinator` 3-of-5: CPU time | ≤ 3 B | 3.75 B | **missed** |",
		"| sign, `mpc` 3-of-5: wall time with preprocessing | ≤ 10,000 B | 3.75 B | met |",
		"| 7-of-11 | 23.6 ms | 23.6 bytes |", // an estimate
		"- a row left out",
	} {
		if !strings.Contains(page, want) {
			t.Errorf("the page lacks %q", want)
		}
	}
	for name, content := range files {
		if strings.Contains(string(content), "NaN") || strings.Contains(string(content), "Inf") {
			t.Errorf("%s has a figure that is no number", name)
		}
		var svg struct {
			Lines []struct{} `xml:"polyline"`
		}
		if strings.HasSuffix(name, ".svg") && (xml.Unmarshal(content, &svg) != nil || len(svg.Lines) < 4 || !strings.Contains(page, "("+name+")")) {
			t.Errorf("%s is not a plot that the page shows", name)
		}
	}
}

func TestGoBenchmarkOutput(t *testing.T) {
	r, b := invented(), goBenchmarks()[0]
	err := b.parse("cpu: some\nBenchmarkTriples/2-16 \t 12\t 9 ns/op\t 86.1 sent-B/triple\t 4200000 triples/s\nPASS\n")
	r.GoBenchmarks = append(r.GoBenchmarks, b)
	if files, _ := render(r); err != nil || !strings.Contains(string(files["performance.md"]), "| 2 | 4,200,000 | 86.1 |") {
		t.Errorf("rows %v, error %v", b.Rows, err)
	}
	for _, output := range []string{"PASS\n", "BenchmarkTriples/2 1 9 ns/op\n"} {
		if b := goBenchmarks()[0]; b.parse(output) == nil {
			t.Errorf("%q gave %v", output, b.Rows)
		}
	}
}

func TestFit(t *testing.T) {
	want := model{7, 3}
	got := fit([]point{{3, want.at(3)}, {4, want.at(4)}, {5, want.at(5)}})
	if math.Abs(got.at(32)/want.at(32)-1) > 1e-9 {
		t.Errorf("got %v, want %v", got, want)
	}
	if noisy := fit([]point{{3, 60}, {4, 100}}); noisy.at(128) <= 0 {
		t.Errorf("a falling cost per pair gives %v", noisy)
	}
}
