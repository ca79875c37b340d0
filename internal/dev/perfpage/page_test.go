package main

import (
	"encoding/xml"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/admin/bench"
)

// invented returns a row for each case of the plan.
func invented() *results {
	r := &results{Baseline: bench.Baseline{B: 0.5, Circl: 0.1}, WAN: &wanRow{Median: 3}, Skipped: []string{"a row left out"}}
	for _, c := range plan() {
		ms := 0.625 * float64(c.Threshold)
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

func TestEveryCaseOfThePlanCanRun(t *testing.T) {
	for _, c := range plan() {
		if c.MemoryLimit = 0; c.Check() != nil {
			t.Errorf("%v: %v", c, c.Check())
		}
	}
}

func TestPage(t *testing.T) {
	files, err := render(invented())
	if err != nil {
		t.Fatal(err)
	}
	page := string(files["performance.md"])
	for _, want := range []string{
		"| 32-of-45 | 20.0 ms",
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
	r, b := invented(), goBenchmarks()[3]
	err := b.parse("cpu: some\nBenchmarkFaultySigner/hangs/signer-1-16 \t 3\t 2.5 s-slowest\t 1.25 s-median\t 1 s-longest-wait\nPASS\n")
	r.GoBenchmarks = append(r.GoBenchmarks, b)
	if files, _ := render(r); err != nil || !strings.Contains(string(files["performance.md"]), "| hangs/signer-1 | 1.25 | 2.50 |") {
		t.Errorf("rows %v, error %v", b.Rows, err)
	}
	for _, output := range []string{"PASS\n", "BenchmarkMPC/2-of-3 1 9 ns/op\n"} {
		if b := goBenchmarks()[0]; b.parse(output) == nil {
			t.Errorf("%q gave %v", output, b.Rows)
		}
	}
}
