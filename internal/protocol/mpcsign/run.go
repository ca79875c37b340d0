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
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
	"github.com/quorate/quorate/internal/mpc/pairwise/engine"
)

// version changes whenever the signer's messages or circuits do.
const version = 1

// DefaultTimeout is how long a run waits for a peer, if its Config does not say.
const DefaultTimeout = 30 * time.Second

// ErrClosed is why a run has ended, if this party closed it.
var ErrClosed = errors.New("the run was closed")

// Config describes one party's side of a run.
type Config struct {
	// Key and Session must be the same for all parties. A session names one run.
	Key     *mldsa.PublicKey
	Session digest.Digest
	// Share is this party's additive share of the key, if the run has one key
	// for all its jobs. Start loads it and keeps no reference to it. Either all
	// parties give one, or every job does.
	Share *mldsa.AdditiveShare
	// Attempts and Loads are how many to keep ready, as far as every party's
	// Memory allows. Only the leader's count. With none, no work is done ahead.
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
	// Observe, if set, is told of each piece of work. It must not wait for the run.
	Observe func(Report)
}

// A Run is one party's side of a series of signatures, among one set of parties
// with one set of MAC keys. Party 0 leads, and the others follow.
//
// A failed check, a timeout or a lost connection ends the run, and erases all
// that it made. The error is then an [*abort.Error] or a [*link.PeerError].
type Run struct {
	mesh    link.Mesh
	meter   meter
	observe func(Report)
	sizes   sizes
	manual  bool
	turn    *sync.Mutex
	jobs    chan *queuedJob

	// These belong to whoever is working: first Start, then Lead or Follow.
	signer   *signer
	key      *key // nil if each job brings its own
	attempts []*attempt
	loaders  []*loader

	stop context.CancelCauseFunc
	ctx  context.Context // ends with the run, and holds the cause
	done chan struct{}   // closed once all is erased

	mu      sync.Mutex
	claimed bool // by Lead, Follow or Close, which then erases
	stats   Stats
	changed chan struct{} // closed and replaced when stats change
}

// Start makes fresh base OTs and MAC keys with the other parties, and loads
// config.Share if there is one. It takes over mesh. ctx bounds only the start.
// The caller goes on with [Run.Lead], [Run.Follow] or [Run.Close].
func Start(ctx context.Context, mesh link.Mesh, config Config) (*Run, error) {
	return start(ctx, mesh, config, func(ctx context.Context, mesh link.Mesh) (*engine.Engine, error) {
		source, err := auth.Start(ctx, mesh, config.Session)
		if err != nil {
			return nil, err
		}
		return engine.New(ctx, mesh, source, engine.Config{})
	})
}

type engineMaker func(context.Context, link.Mesh) (*engine.Engine, error)

func start(ctx context.Context, mesh link.Mesh, config Config, newEngine engineMaker) (*Run, error) {
	r := &Run{
		observe: config.Observe, manual: config.Manual, turn: cmp.Or(config.Turn, new(sync.Mutex)),
		jobs: make(chan *queuedJob), done: make(chan struct{}), changed: make(chan struct{}),
	}
	r.meter.timeout = cmp.Or(config.Timeout, DefaultTimeout)
	r.mesh = r.meter.watch(mesh)
	r.ctx, r.stop = context.WithCancelCause(context.Background())
	if err := r.setUp(ctx, config, newEngine); err != nil {
		r.end(err)
		return nil, err
	}
	return r, nil
}

func (r *Run) setUp(ctx context.Context, config Config, newEngine engineMaker) error {
	p, began := config.Key.Params(), time.Now()
	if err := CheckMemory(p, r.mesh.Size(), config.Memory); err != nil {
		return err
	}
	e, err := newEngine(ctx, r.mesh)
	if err != nil {
		return err
	}
	r.signer = newSigner(e, config.Key, newCircuits(p, r.mesh.Size()))
	if err := r.agreeSizes(ctx, config); err != nil {
		return err
	}
	if config.Share != nil {
		r.expect(r.signer.loadNeed())
		if r.key, err = r.loadStanding(ctx, *config.Share); err != nil {
			return err
		}
	}
	r.report(began, Report{Cost: Cost{Ands: e.Stats().Ands}})
	return nil
}

// agreeSizes confirms the key, and derives the sizes from all parties' settings.
func (r *Run) agreeSizes(ctx context.Context, config Config) error {
	s := r.signer
	subject := digest.New("mpc signer").Uint(version).Digest(config.Session).Bytes(s.pk.Bytes()).Bytes(mldsa.Pack(nil, s.pk.T()))
	if config.Share != nil {
		subject.String("one key")
	}
	if err := s.e.Agree(ctx, subject.Sum()); err != nil {
		return err
	}

	memory := cmp.Or(config.Memory, DefaultMemory)
	count := func(n int) int { return min(max(n, 0), MaxAttempts) }
	own := new(wire.Writer).Uint64(uint64(memory)).Count(count(config.Attempts)).Count(count(config.Loads))
	settings, err := s.e.Publish(ctx, labelSettings, own.Finish())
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
	if config.Share != nil {
		loads = 0
	}
	r.sizes = s.newSizes(s.e.RoundTrip(), memory, attempts, loads)
	r.stats = Stats{Target: r.sizes.attempts, TargetLoads: r.sizes.loads, Width: r.sizes.width, RoundTrip: s.e.RoundTrip()}
	return s.e.Settle(ctx)
}

// loadStanding loads the key of a run that has only one.
func (r *Run) loadStanding(ctx context.Context, share mldsa.AdditiveShare) (*key, error) {
	messages, err := r.signer.e.Exchange(ctx, labelImage, r.packedImage(&share))
	if err != nil {
		return nil, err
	}
	images, err := r.acceptImages(ctx, messages)
	if err != nil {
		return nil, err
	}
	l, err := r.signer.prepareLoad(ctx)
	if err != nil {
		return nil, err
	}
	return r.signer.load(ctx, l, share, images)
}

// packedImage returns A·a1_i + a2_i as a message.
func (r *Run) packedImage(share *mldsa.AdditiveShare) []byte {
	return mldsa.Pack(nil, r.signer.pk.Image(*share))
}

// acceptImages decodes every party's image, confirms that all parties hold the
// same, and requires them to add up to t.
func (r *Run) acceptImages(ctx context.Context, messages [][]byte) ([][]mldsa.Element, error) {
	s := r.signer
	images, err := unpackEach[mldsa.Element](messages, s.wLanes)
	if err != nil {
		return nil, err
	}
	if s.parties > 2 {
		if err := s.e.Agree(ctx, digest.Of("mpc signer images", messages...)); err != nil {
			if failed, ok := abort.As(err); ok && failed.Check == engine.CheckAgreement {
				// The peer that disagrees need not be the one that sent two images.
				return nil, abort.New(engine.CheckBroadcast, abort.Unknown)
			}
			return nil, err
		}
	}
	return images, checkImages(s.pk, images)
}

func (r *Run) expect(n need) { r.signer.e.Expect(n.bits, n.triples) }

// report books the work since began.
func (r *Run) report(began time.Time, work Report) {
	work.Cost = work.Plus(r.meter.take())
	work.Time = time.Since(began)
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
	r.end(loop())
	return r.Err()
}

// end hangs up, and erases everything.
func (r *Run) end(cause error) {
	r.stop(cause)
	_ = r.mesh.Close() // the run is over, whatever becomes of its connections
	for _, a := range r.attempts {
		a.wipe()
	}
	r.key.wipe()
	if r.signer != nil {
		r.signer.e.Close()
	}
	r.attempts, r.loaders, r.key, r.signer = nil, nil, nil, nil
	r.update(func(*Stats) {})
	close(r.done)
}
