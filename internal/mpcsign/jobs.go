package mpcsign

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/quorate/quorate/internal/digest"
	"github.com/quorate/quorate/internal/mldsa"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/engine"
	"github.com/quorate/quorate/internal/wire"
)

// MaxName is the longest name that a job can have.
const MaxName = 16 << 10

// ErrDeclined is in the chain of every [*DeclinedError].
var ErrDeclined = errors.New("declined the job")

// A DeclinedError means that a follower would not sign. The run goes on.
type DeclinedError struct{ Party int }

func (e *DeclinedError) Error() string { return fmt.Sprintf("party %d %v", e.Party, ErrDeclined) }
func (e *DeclinedError) Unwrap() error { return ErrDeclined }

// A Job is one party's part in one signature.
type Job struct {
	// Name is how the followers know the job. Only the leader's is used.
	Name []byte
	// Mu is the μ that this party has agreed to sign.
	Mu [mldsa.MuSize]byte
	// Share is this party's additive share of the key, unless the run has one.
	// The run works on a copy, and erases that and the loaded key afterwards.
	Share *mldsa.Secret
	// Progress, if set, is told before each stage. It must not wait for the run.
	Progress func(Progress)
	// Done, if set, gets a follower's result. It must not wait for the run.
	Done func(signature []byte, err error)
}

// A Stage is what a job is waiting for.
type Stage string

// The stages.
const (
	Loading    Stage = "loading the key"
	Preparing  Stage = "preparing attempts"
	Responding Stage = "answering"
)

// Progress is how far a job has come.
type Progress struct {
	Stage Stage
	// Rejected is the number of attempts so far. One in four or five is accepted.
	Rejected int
}

// An order is the leader's word on what the run does next.
type order struct {
	kind orderKind
	μ    [mldsa.MuSize]byte
	name []byte
}

type orderKind uint8

const (
	orderPing orderKind = iota + 1 // only shows that all are there
	orderRefill
	orderSign
)

func (o order) marshal() []byte {
	return new(wire.Writer).Uint8(uint8(o.kind)).Fixed(o.μ[:]).Bytes(o.name).Finish()
}

func parseOrder(frame []byte) (o order, err error) {
	in := wire.NewReader(frame)
	if o.kind = orderKind(in.Uint8()); o.kind < orderPing || o.kind > orderSign {
		in.Fail("unknown order")
	}
	in.Fixed(o.μ[:])
	o.name = in.Bytes(MaxName)
	return o, in.Finish()
}

// A queuedJob asks the leader for a signature, or for one refill.
type queuedJob struct {
	Job
	refill    bool
	finished  chan struct{}
	signature []byte
	err       error
}

// Sign has the run make a signature. It is for the leader, and waits its turn.
//
// An [ErrDeclined] or [ErrLoadRefused] leaves the run alive. So does the end of
// ctx: a job that has begun is finished, since to stop would end the run.
func (r *Run) Sign(ctx context.Context, job Job) ([]byte, error) {
	if len(job.Name) > MaxName {
		return nil, fmt.Errorf("mpcsign: a job's name has %d bytes, and the limit is %d", len(job.Name), MaxName)
	}
	return r.submit(ctx, &queuedJob{Job: job.private()})
}

// Fill has the run prepare until its pool is full. It is for the leader of a run
// with Config.Manual. A signature waits for no more than one batch of it.
func (r *Run) Fill(ctx context.Context) error {
	for !r.Stats().Full() {
		if _, err := r.submit(ctx, &queuedJob{refill: true}); err != nil {
			return err
		}
	}
	return r.Err()
}

func (r *Run) submit(ctx context.Context, q *queuedJob) ([]byte, error) {
	q.finished = make(chan struct{})
	if err := r.enqueue(ctx, q); err != nil {
		q.wipe()
		return nil, err
	}
	select {
	case <-q.finished:
		return q.signature, q.err
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

func (r *Run) enqueue(ctx context.Context, q *queuedJob) error {
	if r.mesh.Self != 0 {
		return fmt.Errorf("mpcsign: party 0 takes the jobs, and this is party %d", r.mesh.Self)
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	select {
	case r.jobs <- q:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-r.ctx.Done():
		return r.Err()
	}
}

// private returns j with its own copy of what the caller may change.
func (j Job) private() Job {
	j.Name = slices.Clone(j.Name)
	if j.Share != nil {
		j.Share = new(j.Share.Clone())
	}
	return j
}

func (j Job) wipe() {
	if j.Share != nil {
		j.Share.Wipe()
	}
}

// outlives reports whether the run goes on after a job with this result.
func outlives(err error) bool {
	return err == nil || errors.Is(err, ErrDeclined) || errors.Is(err, ErrLoadRefused)
}

// Lead serves the jobs given to [Run.Sign], and refills the pool between them.
// It returns why the run has ended, which it does with ctx too.
func (r *Run) Lead(ctx context.Context) error {
	return r.work(ctx, true, func() error {
		for signed := false; ; {
			chore, wait := r.nextChore(signed)
			var err error
			if q := r.nextJob(wait); q != nil {
				signed, err = !q.refill, r.serve(q)
			} else {
				_, err = r.lead(order{kind: chore}, nil)
				signed = false
			}
			if !outlives(err) {
				return err
			}
		}
	})
}

func (r *Run) serve(q *queuedJob) error {
	defer close(q.finished)
	defer q.wipe()
	switch {
	case !q.refill:
		q.signature, q.err = r.lead(order{kind: orderSign, μ: q.Mu, name: q.Name}, &q.Job)
	case !r.full():
		_, q.err = r.lead(order{kind: orderRefill}, nil)
	}
	if !outlives(q.err) {
		r.stop(q.err) // so that the caller finds the run ended
	}
	return q.err
}

// nextChore returns what the leader orders if no job comes in the time given.
func (r *Run) nextChore(justSigned bool) (orderKind, time.Duration) {
	heartbeat := r.meter.timeout / 4
	switch {
	case r.manual || r.full():
		return orderPing, heartbeat
	case justSigned && len(r.attempts) >= r.sizes.width && (len(r.loaders) > 0 || r.sizes.loads == 0):
		// Requests come in bursts, and one that comes during a refill must wait.
		return orderRefill, min(heartbeat, 250*time.Millisecond+10*r.signer.e.RoundTrip())
	}
	return orderRefill, 0
}

// nextJob returns a job that is waiting or that comes in time, or else nil.
func (r *Run) nextJob(wait time.Duration) *queuedJob {
	select {
	case q := <-r.jobs:
		return q
	default:
	}
	select {
	case q := <-r.jobs:
		return q
	case <-time.After(wait):
	case <-r.ctx.Done():
	}
	return nil
}

func (r *Run) lead(o order, job *Job) ([]byte, error) {
	if job != nil && !r.fits(job) {
		return nil, fmt.Errorf("mpcsign: a job needs a share exactly if its run has none: %w", &DeclinedError{Party: 0})
	}
	if err := r.mesh.SendAll(r.ctx, o.marshal()); err != nil {
		return nil, err
	}
	r.meter.flights.Add(1)
	return r.carryOut(o, job)
}

func (r *Run) fits(job *Job) bool { return (job.Share == nil) == (r.key != nil) }

// Follow carries out the leader's orders. For each signature it asks resolve for
// this party's part in the job of that name, and an error declines it. The
// peers wait for resolve no longer than their Timeout.
//
// Follow returns why the run has ended, which it does with ctx too.
func (r *Run) Follow(ctx context.Context, resolve func(ctx context.Context, name []byte) (Job, error)) error {
	return r.work(ctx, false, func() error {
		for {
			if err := r.follow(resolve); !outlives(err) {
				return err
			}
		}
	})
}

func (r *Run) follow(resolve func(context.Context, []byte) (Job, error)) error {
	frame, err := r.mesh.Recv(r.ctx, 0)
	if err != nil {
		return err
	}
	r.meter.flights.Store(1) // the order
	o, err := parseOrder(frame)
	if err != nil {
		return abort.New(abort.Malformed, 0)
	}
	if o.kind == orderRefill && r.full() {
		return abort.New(CheckBudget, 0)
	}
	if o.kind != orderSign {
		_, err := r.carryOut(o, nil)
		return err
	}

	job, err := resolve(r.ctx, o.name)
	if err != nil {
		_, err := r.carryOut(o, nil)
		return err
	}
	job = job.private()
	defer job.wipe()
	accepted := &job
	if job.Mu != o.μ || !r.fits(&job) {
		accepted = nil
	}
	signature, err := r.carryOut(o, accepted)
	if job.Done != nil {
		job.Done(signature, err)
	}
	return err
}

// carryOut is every party's part in one order. A nil job declines to sign.
func (r *Run) carryOut(o order, job *Job) ([]byte, error) {
	began := time.Now()
	images, err := r.answer(o, job)
	switch {
	case o.kind == orderPing || err != nil:
		r.meter.take() // no work to book
		return nil, err
	case o.kind == orderRefill:
		return nil, r.refill(r.ctx)
	}
	r.report(began, Report{Online: true})
	return r.sign(r.ctx, job, images)
}

// answer has every party tell every other which order it got, and whether it
// takes part. That binds the next attempts to μ. If the job has a Load, the
// images of the shares travel along, and are returned.
func (r *Run) answer(o order, job *Job) ([][]mldsa.Element, error) {
	s, heard := r.signer, digest.Of("mpc signer order", o.marshal())
	withLoad := o.kind == orderSign && r.key == nil
	own := new(wire.Writer).Fixed(heard[:]).Bool(o.kind != orderSign || job != nil)
	if withLoad && job != nil {
		own.Fixed(r.packedImage(job.Share))
	} else if withLoad {
		own.Fixed(make([]byte, s.K*mldsa.PolySize))
	}
	answers, err := s.e.Exchange(r.ctx, labelAnswer, own.Finish())
	if err != nil {
		return nil, err
	}

	var declined error
	images := make([][]byte, len(answers))
	for party, answer := range answers {
		in := wire.NewReader(answer)
		theirs, takesPart := in.Next(digest.Size), in.Bool()
		if withLoad {
			images[party] = in.Next(s.K * mldsa.PolySize)
		}
		switch {
		case in.Finish() != nil || !takesPart && o.kind != orderSign:
			return nil, abort.New(abort.Malformed, party)
		case bytes.Equal(theirs, heard[:]):
		case party == 0 || r.mesh.Self == 0:
			return nil, abort.New(engine.CheckAgreement, party)
		default: // the leader may have told the two different things
			return nil, abort.New(engine.CheckAgreement, abort.Unknown)
		}
		if !takesPart && declined == nil {
			declined = &DeclinedError{Party: party}
		}
	}
	if declined != nil || !withLoad {
		return nil, declined
	}
	return r.acceptImages(r.ctx, images)
}
