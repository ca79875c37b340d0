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
	cmd := exec.CommandContext(ctx, "go", strings.Fields(strings.ReplaceAll(args, "'", ""))...)
	cmd.Env = append(cmd.Environ(), "GOFLAGS="+os.Getenv("GOFLAGS")+" -trimpath")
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
	Command              string
	Signatures, Pairwise int
	RoundTrip            float64 `json:"round_trip_ms"`
	Median               float64 `json:"median_ms"`
	Sustained            struct {
		Seconds    float64
		Signatures int
		Rate       float64 `json:"per_second"`
		Median     float64 `json:"median_ms"`
		Slowest    float64 `json:"slowest_ms"`
	}
}

const wanCommand = "run ./internal/dev/e2e/wan -threshold 2 -signers 3 -rtt 50ms -mbits 100 -sustain 5m -json"

func measureWAN(ctx context.Context) (*wanRow, error) {
	row := &wanRow{Command: wanCommand}
	out, err := goCommand(ctx, row.Command)
	if err != nil {
		return nil, err
	}
	return row, json.Unmarshal(out, row)
}

// A goBenchmark is a `go test -bench` command, and what to show of its output.
type goBenchmark struct {
	Section, Title, Command string
	Columns                 []column
	Rows                    []goRow
}

// A column shows the metric of one unit.
type column struct{ Unit, Heading string }

type goRow struct {
	Name   string
	Values []float64
}

func goBenchmarks() []goBenchmark {
	const e2e = "test ./internal/dev/e2e -run - -bench "
	peak := column{"MB-peak", "Peak memory of a process, MB"}
	engine := []column{
		{"B/signature", "CPU of the daemons, B"}, {"B-in-client", "Of the client, B"}, {"ms-median", "Median, ms"},
		{"MB/signature", "Sent, MB"}, {"attempts/signature", "Attempts used up"}, peak,
	}
	return []goBenchmark{{
		Section: "mpc", Title: "One request at a time, on loopback",
		Command: e2e + "'MPC/[23]-of-[35]$' -benchtime 200x", Columns: engine,
	}, {
		Section: "mpc", Title: "The largest size of the majority engine",
		Command: e2e + "MPC/4-of-7 -benchtime 50x", Columns: engine,
	}, {
		Section: "mpc", Title: "The pairwise engine, which signs when one of 2-of-3 is down",
		Command: e2e + "MPC/one-down -benchtime 200x", Columns: engine,
	}, {
		Section: "faults", Title: "The first request that meets a faulty signer in `mpc` 2-of-3, with the start of the pairwise engine and its luck. " +
			"The wait is what the fault adds: the time until the set that signs begins",
		Command: e2e + "FaultySigner -benchtime 5x", Columns: []column{{"s-median", "Median, s"}, {"s-slowest", "Slowest, s"}, {"s-longest-wait", "Longest wait, s"}},
	}, {
		Section: "faults", Title: "`coordinator` 3-of-5, when a signer of its working set is lost",
		Command: e2e + "LoseSigner -benchtime 1x", Columns: []column{{"s-longest", "Longest request, s"}},
	}, {
		Section: "coordinator", Title: "3-of-5 daemons, under load and one request at a time",
		Command: e2e + "Sustained -benchtime 3000x",
		Columns: []column{{"B/signature", "CPU of all processes, B"}, {"kB/signature", "Received by the daemons, kB"}, peak},
	}, {
		Section: "coordinator", Title: "Many small files in one `sign --dir`",
		Command: e2e + "SignDir -benchtime 1000x", Columns: []column{{"B/signature", "CPU of a signature, B"}, peak},
	}, {
		Section: "coordinator", Title: "3-of-5 signing a file of 1 GB, with `--dir` and passphrases, and through daemons",
		Command: e2e + "LargeFile -benchtime 1x", Columns: []column{{"MB/s", "MB a second"}, {"wire-bytes/byte", "Times sent"}, peak},
	}, {
		Section: "keys", Title: "Three daemons with many `mpc` 2-of-3 keys. Each key signs, one is refreshed, and one always has 64 requests open",
		Command: "test ./internal/dev/e2e/manykeys -run - -bench ManyKeys -benchtime 1x",
		Columns: []column{{"idle-MB", "Memory of a daemon when idle, MB"}, {"peak-MB", "At its peak, MB"}},
	}, {
		Section: "doors", Title: "The door's process, before 2-of-3 `coordinator` daemons, against a client that asks them directly",
		Command: "test -C internal/dev/clients -run - -bench Door -benchtime 500x",
		Columns: []column{{"B-in-door", "CPU of a signature, B"}, {"B-added", "Of that, added by the door, B"}, peak},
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
