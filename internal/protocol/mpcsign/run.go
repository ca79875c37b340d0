package mpcsign

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/wire"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/abort"
)

// DefaultTimeout is how long a run waits for a peer, if its Config does not say.
const DefaultTimeout = 30 * time.Second

const (
	// DefaultMemory is the budget of a run whose Config gives none.
	DefaultMemory = 2 << 30
	// MaxAttempts is the most attempts, or Loads, that a pool holds.
	MaxAttempts = 1 << 16
)

// All that a Run itself publishes.
const (
	labelSettings = "settings"
	labelAnswer   = "answer"
)

// A MemoryError refuses a run whose working set does not fit the budget.
type MemoryError struct {
	Parties        int
	Needed, Budget int64
}

func (e *MemoryError) Error() string {
	return fmt.Sprintf("signing among %d parties takes about %d MiB at each, and the memory budget is %d MiB", e.Parties, e.Needed>>20, e.Budget>>20)
}

// ErrClosed is why a run has ended, if this party closed it.
var ErrClosed = errors.New("the run was closed")

// Config describes one party's side of a run.
type Config struct {
	// Key and Session must be the same for all parties. A session names one run.
	Key     *mldsa.PublicKey
	Session digest.Digest
	// Attempts and Loads are how many to keep ready, as far as every party's
	// Memory allows. Only the leader's count. With none, no work is done ahead. A
	// concurrent run keeps fewer attempts unless demand calls for them.
	Attempts, Loads int
	// Manual leaves all refilling to [Run.Fill].
	Manual bool
	// Turn, if set, is shared by the leaders of runs that stand in for each other.
	// They refill one at a time, so that another is free for a job.
	Turn *sync.Mutex
	// Memory is this party's budget in bytes; 0 is DefaultMemory.
	Memory int64
	// Timeout bounds every wait for a peer; 0 is DefaultTimeout.
	Timeout time.Duration
	// Observe, if set, is told of each piece of work. It must not wait for the run,
	// and a concurrent run calls it from two goroutines.
	Observe func(Report)
}

// A Run is one party's side of a series of signatures, among one set of parties
// on one [Engine]. Party 0 leads, and the others follow.
//
// A failed check, a timeout or a lost connection ends the run, and erases all
// that it made. The error is then an [*abort.Error] or a [*link.PeerError].
type Run struct {
	mesh    link.Mesh
	pk      *mldsa.PublicKey
	meter   meter
	observe func(Report)
	sizes   Sizes
	manual  bool
	turn    *sync.Mutex
	jobs    chan *queuedJob
	supply  *supply // nil unless the run is concurrent

	// These belong to whoever is working: first Start, then Lead or Follow. In a
	// concurrent run, the lock guards the attempts.
	engine    Engine
	key       Key       // nil if each job brings its own
	jobLoader JobLoader // nil unless each job does
	attempts  []Attempt
	loaders   []PreparedLoad

	stop context.CancelCauseFunc
	ctx  context.Context // ends with the run, and holds the cause
	done chan struct{}   // closed once all is erased

	mu      sync.Mutex
	claimed bool // by Lead, Follow or Close, which then erases
	stats   Stats
	changed chan struct{} // closed and replaced when stats change
}

// Start begins a run on the engine that newEngine makes. That must confirm with
// the other parties that all have one engine, version, Key and Session, and talk
// only on the mesh that it is given, which is metered.
//
// Start takes over mesh. ctx bounds only the start. The caller goes on with
// [Run.Lead], [Run.Follow] or [Run.Close].
func Start(ctx context.Context, mesh link.Mesh, config Config, newEngine func(context.Context, link.Mesh) (Engine, error)) (*Run, error) {
	r := newRun(mesh, config)
	return r.start(ctx, config, func() (Engine, error) { return newEngine(ctx, r.meter.watch(mesh)) })
}

func newRun(mesh link.Mesh, config Config) *Run {
	r := &Run{
		mesh: mesh, pk: config.Key, observe: config.Observe, manual: config.Manual, turn: cmp.Or(config.Turn, new(sync.Mutex)),
		jobs: make(chan *queuedJob), done: make(chan struct{}), changed: make(chan struct{}),
	}
	r.meter.timeout = cmp.Or(config.Timeout, DefaultTimeout)
	r.ctx, r.stop = context.WithCancelCause(context.Background())
	return r
}

func (r *Run) start(ctx context.Context, config Config, newEngine func() (Engine, error)) (*Run, error) {
	if err := r.setUp(ctx, config, newEngine); err != nil {
		r.end(err)
		return nil, err
	}
	return r, nil
}

func (r *Run) setUp(ctx context.Context, config Config, newEngine func() (Engine, error)) error {
	began := time.Now()
	e, err := newEngine()
	if err != nil {
		return err
	}
	r.engine, r.jobLoader = e, e.JobLoader()
	if err := r.agreeSizes(ctx, config); err != nil {
		return err
	}
	var work Report
	if r.jobLoader == nil {
		key, err := e.Load(ctx)
		if err != nil {
			return err
		}
		r.key, work.Ands = key, int64(e.Gates().Load)
	}
	r.report(began, work)
	return nil
}

// agreeSizes derives the sizes from all parties' settings.
func (r *Run) agreeSizes(ctx context.Context, config Config) error {
	memory := cmp.Or(config.Memory, DefaultMemory)
	count := func(n int) int { return min(max(n, 0), MaxAttempts) }
	own := new(wire.Writer).Uint64(uint64(memory)).Count(count(config.Attempts)).Count(count(config.Loads))
	settings, err := r.engine.Broadcast(ctx, labelSettings, own.Finish())
	if err != nil {
		return err
	}
	var attempts, loads int
	for party, message := range settings {
		in := wire.NewReader(message)
		memory = int64(min(uint64(memory), in.Uint64()))
		if a, l := in.Count(MaxAttempts), in.Count(MaxAttempts); party == 0 {
			attempts, loads = a, l
		}
		if in.Finish() != nil {
			return abort.New(abort.Malformed, party)
		}
	}
	if r.jobLoader == nil {
		loads = 0
	}
	r.sizes = r.engine.Sizes(memory, attempts, loads)
	r.stats = Stats{Target: r.sizes.Attempts, TargetLoads: r.sizes.Loads, Width: r.sizes.Width, RoundTrip: r.engine.RoundTrip()}
	if r.supply != nil {
		r.retarget(&r.stats)
	}
	return nil
}

// report books the work since began.
func (r *Run) report(began time.Time, work Report) { r.reportOn(&r.meter, began, work) }

func (r *Run) reportOn(m *meter, began time.Time, work Report) {
	work.Cost = work.Plus(m.take())
	work.Time = time.Since(began)
	m.silence.measure(work.Cost)
	r.update(func(s *Stats) {
		if work.Online {
			s.Online = s.Online.Plus(work.Cost)
			s.Attempts += int64(work.Attempts)
		} else {
			s.Prepared += int64(work.Attempts)
			s.Preprocessing = s.Preprocessing.Plus(work.Cost)
		}
	})
	if r.observe != nil {
		r.observe(work)
	}
}

// update changes the stats, and brings those of the pool up to date.
func (r *Run) update(change func(*Stats)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change(&r.stats)
	r.stats.Ready, r.stats.ReadyLoads = len(r.attempts), len(r.loaders)
	close(r.changed)
	r.changed = make(chan struct{})
}

// Stats returns the run's state. It does not wait for work under way.
func (r *Run) Stats() Stats {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.stats
}

// WaitFull returns once the pool is full, or with the error that ends the wait.
func (r *Run) WaitFull(ctx context.Context) error {
	for {
		r.mu.Lock()
		s, changed := r.stats, r.changed
		r.mu.Unlock()
		if err := r.Err(); err != nil || s.Full() {
			return err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// Done is closed once the run has ended and is erased.
func (r *Run) Done() <-chan struct{} { return r.done }

// Err returns why the run has ended, or nil while it lasts.
func (r *Run) Err() error { return context.Cause(r.ctx) }

// Close ends the run. If Lead or Follow is at work, that erases it; see Done.
func (r *Run) Close() {
	r.stop(ErrClosed)
	if r.claim() {
		r.end(ErrClosed)
	}
}

// claim reports whether the caller is the first to take over from Start.
func (r *Run) claim() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	first := !r.claimed
	r.claimed = true
	return first
}

// work runs a party's loop until it fails, and then ends the run.
func (r *Run) work(ctx context.Context, leader bool, loop func() error) error {
	if leader != (r.mesh.Self == 0) {
		return fmt.Errorf("mpcsign: party 0 leads and the others follow, and this is party %d", r.mesh.Self)
	}
	if !r.claim() {
		return cmp.Or(r.Err(), errors.New("mpcsign: the run is at work already"))
	}
	defer context.AfterFunc(ctx, func() { r.stop(context.Cause(ctx)) })()
	if r.supply != nil {
		r.end(r.withSupply(loop))
	} else {
		r.end(loop())
	}
	return r.Err()
}

// end hangs up, and erases everything.
func (r *Run) end(cause error) {
	r.stop(cause)
	_ = r.mesh.Close() // the run is over, whatever becomes of its connections
	for _, a := range r.attempts {
		a.Wipe()
	}
	for _, l := range r.loaders {
		l.Wipe()
	}
	if r.key != nil {
		r.key.Wipe()
	}
	if r.engine != nil {
		r.engine.Close()
	}
	r.attempts, r.loaders, r.key, r.jobLoader, r.engine = nil, nil, nil, nil, nil
	r.update(func(*Stats) {})
	close(r.done)
}
