// Package bench measures the protocols on throwaway keys, with every party in
// this process. docs/performance.md gives the method and the results.
package bench

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
)

// OperationSign is the operation that every profile has a benchmark of.
const OperationSign = "sign"

// A Size is a threshold and a number of signers.
type Size struct {
	Threshold int `json:"threshold"`
	Signers   int `json:"signers"`
}

func (s Size) String() string { return fmt.Sprintf("%d-of-%d", s.Threshold, s.Signers) }

// Sizes returns the paper's eight sizes, and then T = 64 and 128.
func Sizes() []Size {
	return []Size{{2, 3}, {3, 5}, {5, 7}, {7, 11}, {11, 15}, {16, 21}, {21, 31}, {32, 45}, {64, 127}, {128, 255}}
}

// A Case is one thing to measure.
type Case struct {
	Size

	Operation string
	Profile   group.Profile
	Params    *mldsa.Params
	IrwinHall bool       // the paper's nonce, for signing in profile coordinator
	Pairwise  bool       // that engine, for signing in profile mpc, even with 2T − 1 signers
	Shape     link.Shape // of every connection between two parties

	// OnlineOnly takes Shape off preprocessing and reports no Total, which spares
	// most of the wait for a row with a delay.
	OnlineOnly bool

	// The operation is repeated until it has run MinRuns times and the case has
	// taken Duration, work done ahead included.
	MinRuns  int
	Duration time.Duration

	MemoryLimit int64 // in bytes; zero for none
}

func (c Case) String() string { return fmt.Sprintf("%s %s %s", c.Operation, c.Profile, c.Size) }

// deal makes the case's group, with a fresh key.
func (c Case) deal() (*group.Dealt, error) {
	key, err := mldsa.GenerateKey(c.Params, rand.Reader)
	if err != nil {
		return nil, err
	}
	defer key.Wipe()
	return group.Deal(group.Plan{Profile: c.Profile, Threshold: c.Threshold, Signers: c.Signers}, key)
}

// A benchmark measures one operation in one profile.
type benchmark struct {
	operation string
	profile   group.Profile

	// memory estimates the peak of all parties together. Nil means little.
	memory func(Case) int64

	// run sets the parties up, and then calls m.online for as long as m.more.
	run func(ctx context.Context, c Case, m *meter) error
}

var benchmarks []benchmark

func register(b benchmark) { benchmarks = append(benchmarks, b) }

func find(operation string, profile group.Profile) (benchmark, bool) {
	k := slices.IndexFunc(benchmarks, func(b benchmark) bool { return b.operation == operation && b.profile == profile })
	if k < 0 {
		return benchmark{}, false
	}
	return benchmarks[k], true
}

// Operations lists what can be measured, in alphabetical order.
func Operations() []string {
	var names []string
	for _, b := range benchmarks {
		names = append(names, b.operation)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// Profiles lists the profiles that have a benchmark of the operation.
func Profiles(operation string) []group.Profile {
	return slices.DeleteFunc([]group.Profile{group.ProfileCoordinator, group.ProfileMPC, group.ProfileAsync}, func(p group.Profile) bool {
		_, ok := find(operation, p)
		return !ok
	})
}

// ErrTooLarge is wrapped by the error for a case above its memory limit.
var ErrTooLarge = errors.New("too large for this machine")

// Check reports why the case cannot be run, if so.
func (c Case) Check() error {
	if err := group.CheckSize(c.Threshold, c.Signers); err != nil {
		return fault.Input(err)
	}
	if c.IrwinHall && (c.Profile != group.ProfileCoordinator || c.Operation != OperationSign) {
		return fault.Input(errors.New("the Irwin–Hall nonce exists only for signing in profile coordinator"))
	}
	if c.Pairwise && (c.Profile != group.ProfileMPC || c.Operation != OperationSign) {
		return fault.Input(errors.New("there is a choice of engine only for signing in profile mpc"))
	}
	b, ok := find(c.Operation, c.Profile)
	if !ok {
		return fault.Input(fmt.Errorf("profile %s has no benchmark of %q", c.Profile, c.Operation))
	}
	if b.memory != nil && c.MemoryLimit > 0 && b.memory(c) > c.MemoryLimit {
		return fault.Refused(fmt.Errorf("%v is %w: it needs about %s of memory, and the limit is %s",
			c, ErrTooLarge, FormatBytes(float64(b.memory(c))), FormatBytes(float64(c.MemoryLimit))))
	}
	return nil
}

// Run measures a case, in units of the baseline among others. It reads the CPU
// time and memory of the whole process, which should be doing nothing else.
func Run(ctx context.Context, c Case, baseline Baseline) (Row, error) {
	if err := c.Check(); err != nil {
		return Row{}, err
	}
	b, _ := find(c.Operation, c.Profile)
	debug.FreeOSMemory()
	m := &meter{c: c}
	stop := m.watchMemory()
	err := b.run(ctx, c, m)
	stop()
	if err != nil {
		return Row{}, fmt.Errorf("%v: %w", c, err)
	}
	return m.row(baseline), nil
}
