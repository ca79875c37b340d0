package main

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/admin/bench"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
)

func init() { register(newBenchCommand) }

type benchFlags struct {
	operation, profile, params, nonce string
	engine                            string
	threshold, signers, runs          int
	sweep, onlineOnly                 bool
	roundTrip, duration               time.Duration
	megabits, gigabytes               float64
}

func newBenchCommand() *cobra.Command {
	var f benchFlags
	cmd := &cobra.Command{
		Use:   "bench",
		Short: "Measure signing on throwaway keys",
		Long: `Measure a group on throwaway keys, with every party in this process. Figures are
for one finished signature and for all parties together. B is the CPU time of
one ML-DSA-65 signature by Go's crypto/mldsa, measured in the same run.

Without --profile, each profile is measured. Without a size, the size is 3-of-5.
Profile mpc signs with the engine that such a group uses while all its signers
are up; --engine pairwise measures the one that it falls back on.`,
		Example: `  quorate bench --profile coordinator --sweep
  quorate bench --profile mpc --threshold 2 --signers 3 --rtt 50ms --bandwidth 1000
  quorate bench --nonce irwin-hall --json`,
		Args: cobra.NoArgs,
	}
	flags := cmd.Flags()
	flags.StringVar(&f.profile, "profile", "", "measure only `PROFILE`: coordinator, mpc or async")
	flags.IntVar(&f.threshold, "threshold", 0, "`T` signers are needed (default: a majority of N)")
	flags.IntVar(&f.signers, "signers", 0, "the group has `N` signers (default: the paper's for T, or 2T-1)")
	flags.BoolVar(&f.sweep, "sweep", false, "measure the paper's eight sizes and T = 64 and 128, where they fit in memory")
	flags.StringVar(&f.operation, "operation", bench.OperationSign, "`WHAT` to measure: "+strings.Join(bench.Operations(), ", "))
	flags.StringVar(&f.params, "params", mldsa.MLDSA65.Name, "parameter `SET`")
	flags.StringVar(&f.nonce, "nonce", "uniform", "`KIND` of nonce: uniform, or the paper's irwin-hall, which leaks the key")
	flags.StringVar(&f.engine, "engine", "auto", "`ENGINE` of profile mpc: auto or pairwise")
	flags.DurationVar(&f.roundTrip, "rtt", 0, "add a round-trip `TIME` between parties, such as 50ms")
	flags.Float64Var(&f.megabits, "bandwidth", 0, "cap each connection at so many `MBIT` a second in each direction")
	flags.BoolVar(&f.onlineOnly, "online-only", false, "fill the pools without --rtt and --bandwidth, and leave that work out")
	flags.DurationVar(&f.duration, "duration", 2*time.Second, "repeat each row for at least this `TIME`")
	flags.IntVar(&f.runs, "runs", 3, "repeat each row at least `N` times")
	flags.Float64Var(&f.gigabytes, "memory", 0, "run nothing that needs more than so many `GB` (default: half of what is available)")
	cmd.MarkFlagsMutuallyExclusive("sweep", "threshold")
	cmd.MarkFlagsMutuallyExclusive("sweep", "signers")
	choices(cmd, "profile", string(group.ProfileCoordinator), string(group.ProfileMPC), string(group.ProfileAsync))
	choices(cmd, "operation", bench.Operations()...)
	choices(cmd, "params", mldsa.MLDSA44.Name, mldsa.MLDSA65.Name, mldsa.MLDSA87.Name)
	choices(cmd, "nonce", "uniform", "irwin-hall")
	choices(cmd, "engine", "auto", bench.EnginePairwise)
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		cases, err := f.cases(cmd)
		if err != nil {
			return fault.Input(err)
		}
		return runBench(cmd, cases, *asJSON)
	}
	return cmd
}

func (f *benchFlags) sizes(cmd *cobra.Command) []bench.Size {
	size := bench.Size{Threshold: f.threshold, Signers: f.signers}
	switch hasT, hasN := cmd.Flags().Changed("threshold"), cmd.Flags().Changed("signers"); {
	case f.sweep:
		return bench.Sizes()
	case !hasT && !hasN:
		size = bench.Size{Threshold: 3, Signers: 5}
	case !hasT:
		size.Threshold = f.signers/2 + 1
	case !hasN:
		size.Signers = min(2*f.threshold-1, group.MaxSigners)
		for _, s := range bench.Sizes() {
			if s.Threshold == f.threshold {
				size = s
			}
		}
	}
	return []bench.Size{size}
}

// template returns what all cases have in common.
func (f *benchFlags) template() (c bench.Case, err error) {
	amount := func(x float64) bool { return x == 0 || 1e-3 <= x && x <= 1e9 }
	c = bench.Case{
		Operation: strings.ToLower(f.operation), IrwinHall: strings.EqualFold(f.nonce, "irwin-hall"),
		Pairwise: strings.EqualFold(f.engine, bench.EnginePairwise),
		Shape:    link.Shape{Delay: f.roundTrip / 2, Bandwidth: f.megabits * 1e6 / 8}, MinRuns: f.runs, Duration: f.duration,
		OnlineOnly: f.onlineOnly, MemoryLimit: cmp.Or(int64(math.Round(f.gigabytes*1e9)), bench.DefaultMemoryLimit()),
	}
	switch {
	case !slices.Contains(bench.Operations(), c.Operation):
		return c, fmt.Errorf("unknown operation %q: use %s", f.operation, strings.Join(bench.Operations(), ", "))
	case !c.IrwinHall && !strings.EqualFold(f.nonce, "uniform"):
		return c, fmt.Errorf("unknown nonce %q: use uniform or irwin-hall", f.nonce)
	case !c.Pairwise && !strings.EqualFold(f.engine, "auto"):
		return c, fmt.Errorf("unknown engine %q: use auto, which is the majority engine wherever it can sign, or pairwise", f.engine)
	case f.roundTrip < 0 || f.roundTrip > 5*time.Second:
		return c, errors.New("--rtt must be from 0 to 5s")
	case f.runs < 1 || f.duration < 0:
		return c, errors.New("--runs must be at least 1, and --duration not negative")
	case !amount(f.megabits) || !amount(f.gigabytes):
		return c, errors.New("--bandwidth and --memory must be from 0.001 to 1e9")
	}
	c.Params, err = mldsa.ParamsByName(f.params)
	return c, err
}

func (f *benchFlags) cases(cmd *cobra.Command) (cases []bench.Case, err error) {
	c, err := f.template()
	if err != nil {
		return nil, err
	}
	profiles := bench.Profiles(c.Operation)
	implied := group.ProfileCoordinator
	if c.Pairwise {
		implied = group.ProfileMPC
	}
	if f.profile != "" || c.IrwinHall || c.Pairwise {
		profile, err := group.ParseProfile(cmp.Or(f.profile, string(implied)))
		if err != nil {
			return nil, err
		}
		profiles = []group.Profile{profile}
	}
	for _, c.Profile = range profiles {
		for _, c.Size = range f.sizes(cmd) {
			if err := c.Check(); err != nil && !errors.Is(err, bench.ErrTooLarge) {
				return nil, err
			}
			cases = append(cases, c)
		}
	}
	return cases, nil
}

// A benchReport is the JSON that bench prints.
type benchReport struct {
	bench.Baseline

	Rows    []bench.Row `json:"rows"`
	Skipped []string    `json:"skipped,omitempty"`
}

const benchColumns = "%-11s %10s %-7s %9s %9s %9s %9s %8s %7s %7s %9s %8s %6s"

func runBench(cmd *cobra.Command, cases []bench.Case, asJSON bool) (err error) {
	if len(cases) == 1 {
		if err := cases[0].Check(); err != nil {
			return fmt.Errorf("%w; choose a smaller threshold, or raise --memory", err)
		}
	}
	status := newStatusLine(cmd)
	defer status.clear()
	status.show("measuring B")
	report := benchReport{Rows: []bench.Row{}}
	if report.Baseline, err = bench.MeasureBaseline(1000); err != nil {
		return err
	}
	if status.clear(); !asJSON {
		printBenchHeader(cmd, cases[0], report.Baseline)
	}
	for _, c := range cases {
		status.show("measuring " + c.String())
		row, err := bench.Run(cmd.Context(), c, report.Baseline)
		status.clear()
		switch {
		case errors.Is(err, bench.ErrTooLarge):
			report.Skipped = append(report.Skipped, err.Error())
			warnf(cmd, "skipped: %v", err)
		case err != nil:
			return err
		case asJSON:
			report.Rows = append(report.Rows, row)
		default:
			printBenchRow(cmd, row)
		}
	}
	if asJSON {
		return printJSON(cmd, report)
	}
	return nil
}

func printBenchHeader(cmd *cobra.Command, c bench.Case, b bench.Baseline) {
	printf(cmd, "B = %s (crypto/mldsa); circl takes %s B; %d cores, %s, %s",
		bench.FormatMillis(b.B), bench.FormatNumber(b.Circl/b.B), b.Cores, b.Kernels, b.Platform)
	setting := fmt.Sprintf("%s, %s, round trip %v", c.Operation, c.Params, 2*c.Shape.Delay)
	if c.Shape.Bandwidth > 0 {
		setting += fmt.Sprintf(", %g Mbit/s", c.Shape.Bandwidth*8/1e6)
	}
	if c.IrwinHall {
		setting += ", the paper's Irwin–Hall nonce (it leaks the key; no stored key can use it)"
	}
	printf(cmd, "%s", setting)
	printf(cmd, benchColumns, "profile", "size", "work", "CPU", "CPU in B", "wall", "median", "attempts", "success", "flights", "bytes", "memory", "runs")
}

func printBenchRow(cmd *cobra.Command, r bench.Row) {
	work, attempts, success := "all", "-", "-"
	if r.Consumed > 0 {
		work = "online"
	}
	if r.Attempts > 0 {
		attempts, success = bench.FormatNumber(r.Attempts), fmt.Sprintf("%.1f%%", 100*r.SuccessRate)
	}
	line := func(work string, c bench.Cost, median, flights string) {
		printf(cmd, benchColumns, r.Profile, r.Size, work, bench.FormatMillis(c.CPU), bench.FormatNumber(c.CPUB), bench.FormatMillis(c.Wall),
			median, attempts, success, flights, bench.FormatBytes(c.Bytes), bench.FormatBytes(float64(r.PeakMemory)), fmt.Sprint(r.Runs))
	}
	line(work, r.Online, bench.FormatMillis(r.MedianWall), bench.FormatNumber(r.Flights))
	if r.Total != nil {
		line("all", *r.Total, "-", "-")
	}
	if r.Engine != "" {
		printf(cmd, "  engine: %s", r.Engine)
	}
	for _, figure := range r.Figures {
		printf(cmd, "  %s: %s", figure.Name, bench.FormatNumber(figure.Value))
	}
}
