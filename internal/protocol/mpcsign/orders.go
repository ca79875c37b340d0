package mpcsign

import (
	"bytes"
	"context"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/wire"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/abort"
)

// An order is the leader's word on what the run does next.
type order struct {
	kind orderKind
	μ    [mldsa.MuSize]byte
	name []byte
	// count is given only in a concurrent run: the attempts to answer side by side,
	// or with a ping, to erase.
	count int
}

type orderKind uint8

const (
	orderPing orderKind = iota + 1 // only shows that all are there
	orderRefill
	orderSign
)

func (o order) marshal() []byte {
	out := new(wire.Writer).Uint8(uint8(o.kind)).Fixed(o.μ[:]).Bytes(o.name)
	if o.count > 0 {
		out.Count(o.count)
	}
	return out.Finish()
}

func parseOrder(frame []byte) (o order, err error) {
	in := wire.NewReader(frame)
	if o.kind = orderKind(in.Uint8()); o.kind < orderPing || o.kind > orderSign {
		in.Fail("unknown order")
	}
	in.Fixed(o.μ[:])
	o.name = in.Bytes(MaxName)
	if len(frame) > len(o.marshal()) {
		if o.count = in.Count(MaxAttempts); o.count == 0 {
			in.Fail("a count of zero")
		}
	}
	return o, in.Finish()
}

// allows reports whether an order is one that this kind of run has.
func (r *Run) allows(o order) bool {
	switch {
	case r.supply == nil:
		return o.count == 0
	case o.kind == orderSign:
		return 1 <= o.count && o.count <= r.sizes.Width
	}
	return o.kind == orderPing && o.count <= r.sizes.Attempts+r.sizes.Batch
}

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
	frame, err := r.engine.Orders().Recv(r.ctx, 0)
	if err != nil {
		return err
	}
	r.meter.flights.Store(1) // the order
	o, err := parseOrder(frame)
	if err != nil || !r.allows(o) {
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
	if !outlives(err) {
		r.stop(err)
		err = r.Err() // a refill beside the job may have failed first
	}
	if job.Done != nil {
		job.Done(signature, err)
	}
	return err
}

// carryOut is every party's part in one order. A nil job declines to sign.
func (r *Run) carryOut(o order, job *Job) ([]byte, error) {
	began := time.Now()
	images, err := r.answer(o, job)
	if err == nil && r.supply != nil && r.mesh.Self == 0 {
		r.noteRoundTrip(time.Since(began))
	}
	if err == nil && o.kind == orderPing && o.count > 0 {
		err = r.trim(o.count)
	}
	switch {
	case o.kind == orderPing || err != nil:
		r.meter.take() // no work to book
		return nil, err
	case o.kind == orderRefill:
		return nil, r.refill(r.ctx)
	}
	r.report(began, Report{Online: true})
	return r.sign(r.ctx, job, o.count, images)
}

// answer has every party tell every other which order it got, and whether it
// takes part. That binds the next attempts to μ (Respond, step 1). If the job has
// a Load, the images of the shares travel along, and are returned (Load, step 1).
func (r *Run) answer(o order, job *Job) ([][]mldsa.Element, error) {
	imageSize, heard := r.pk.Params().K*mldsa.PolySize, digest.Of("mpc signer order", o.marshal())
	withLoad := o.kind == orderSign && r.jobLoader != nil
	own := new(wire.Writer).Fixed(heard[:]).Bool(o.kind != orderSign || job != nil)
	if withLoad && job != nil {
		own.Fixed(mldsa.Pack(nil, r.pk.Image(*job.Share)))
	} else if withLoad {
		own.Fixed(make([]byte, imageSize))
	}
	answers, err := r.engine.Exchange(r.ctx, labelAnswer, own.Finish())
	if err != nil {
		return nil, err
	}

	var declined error
	images := make([][]byte, len(answers))
	for party, answer := range answers {
		in := wire.NewReader(answer)
		theirs, takesPart := in.Next(digest.Size), in.Bool()
		if withLoad {
			images[party] = in.Next(imageSize)
		}
		switch {
		case in.Finish() != nil || !takesPart && o.kind != orderSign:
			return nil, abort.New(abort.Malformed, party)
		case bytes.Equal(theirs, heard[:]):
		case party == 0 || r.mesh.Self == 0:
			return nil, abort.New(abort.Agreement, party)
		default: // the leader may have told the two different things
			return nil, abort.New(abort.Agreement, abort.Unknown)
		}
		if !takesPart && declined == nil {
			declined = &DeclinedError{Party: party}
		}
	}
	if declined != nil && r.mesh.Size() > 2 {
		// If a cheater has declined toward some only, this flight shows a split
		// broadcast. Without it, the honest parties would find each other out of step.
		if err := r.engine.Agree(r.ctx, heard); err != nil {
			return nil, err
		}
	}
	if declined != nil || !withLoad {
		return nil, declined
	}
	return r.jobLoader.AcceptImages(r.ctx, images)
}
