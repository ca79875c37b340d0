package main

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
)

// Some figures come from the commands that the other pages name, because they
// need real daemons or reach inside one layer.

// goCommand runs the go command and returns its standard output.
func goCommand(ctx context.Context, args string) ([]byte, error) {
	log.Print("go ", args)
	var stderr strings.Builder
	verb, rest, _ := strings.Cut(args, " ")
	cmd := exec.CommandContext(ctx, "go", append([]string{verb, "-trimpath"}, strings.Fields(rest)...)...)
	cmd.Stderr = &stderr
	cmd.Cancel = func() error { return cmd.Process.Signal(os.Interrupt) } // so that it can clean up
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("go %s: %w\n%s%s", args, err, out, &stderr)
	}
	return out, nil
}

// A wanRow is the time of mpc daemons in network namespaces, in milliseconds.
type wanRow struct {
	Command    string
	Signatures int
	RoundTrip  float64 `json:"round_trip_ms"`
	Median     float64 `json:"median_ms"`
}

func measureWAN(ctx context.Context, signatures int) (*wanRow, error) {
	row := &wanRow{Command: fmt.Sprint("run ./internal/dev/e2e/wan -threshold 2 -signers 3 -rtt 50ms -json -signatures ", signatures)}
	out, err := goCommand(ctx, row.Command)
	if err != nil {
		return nil, err
	}
	return row, json.Unmarshal(out, row)
}

// A goBenchmark is a `go test -bench` command, and what to show of its output.
type goBenchmark struct {
	Title, Command string
	Columns        []column
	Rows           []goRow
}

// A column shows the metric of one unit.
type column struct{ Unit, Heading string }

type goRow struct {
	Name   string
	Values []float64
}

func goBenchmarks() []goBenchmark {
	return []goBenchmark{{
		Title:   "AND triples alone, by the number of parties",
		Command: "test ./internal/mpc/pairwise/auth -run - -bench Triples",
		Columns: []column{{"triples/s", "Triples a second"}, {"sent-B/triple", "Bytes that a party sends for one"}},
	}, {
		Title:   "3-of-5 `coordinator` daemons at full load, with TLS, policies and audit logs",
		Command: "test ./internal/dev/e2e -run - -bench Sustained/clients=64 -benchtime 2000x",
		Columns: []column{{"B/signature", "CPU of a signature in all processes, B"}, {"MB-peak", "Peak memory of the largest daemon, MB"}},
	}, {
		Title:   "The same group when a signer of its working set is lost",
		Command: "test ./internal/dev/e2e -run - -bench LoseSigner -benchtime 1x",
		Columns: []column{{"s-longest", "Longest request, s"}},
	}, {
		Title:   "The same group signing a file of 256 MB, with `--dir` and passphrases, and through daemons",
		Command: "test ./internal/dev/e2e -run - -bench LargeFile -benchtime 1x",
		Columns: []column{{"MB/s", "MB a second"}, {"MB-peak", "Peak memory of the largest process, MB"}},
	}}
}

var resultLine = regexp.MustCompile(`(?m)^Benchmark\w+/(\S+?)(?:-\d+)?\s+\d+\s+(.*)$`)

// parse fills the rows from the command's output.
func (b *goBenchmark) parse(output string) error {
	for _, match := range resultLine.FindAllStringSubmatch(output, -1) {
		row, fields, metrics := goRow{Name: match[1]}, strings.Fields(match[2]), map[string]string{}
		for i := 0; i+1 < len(fields); i += 2 {
			metrics[fields[i+1]] = fields[i]
		}
		for _, c := range b.Columns {
			value, err := strconv.ParseFloat(metrics[c.Unit], 64)
			if err != nil {
				return fmt.Errorf("go %s: no %s in %q", b.Command, c.Unit, match[0])
			}
			row.Values = append(row.Values, value)
		}
		b.Rows = append(b.Rows, row)
	}
	if b.Rows == nil {
		return fmt.Errorf("go %s: no results here", b.Command)
	}
	return nil
}
