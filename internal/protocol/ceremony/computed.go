package ceremony

import (
	"context"
	"errors"
	"fmt"
	"math/bits"
	"slices"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/circuit"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
	"github.com/quorate/quorate/internal/mpc/pairwise/engine"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/protocol/mpcsign/pairwise"
)

// A computedPart is a computing party's part. The engine holds it and its blinds
// as authenticated inputs, so the party can prove statements about them and
// cannot change them.
type computedPart struct {
	r           *run
	engine      *engine.Engine
	key, blinds *pairwise.Shares
	values      []mldsa.Element
}

// compute starts an MPC run among the dealers.
func (r *run) compute(ctx context.Context) (*computedPart, error) {
	r.enter(StepCompute)
	mesh := r.submesh(r.dealers())
	var source auth.Source
	var err error
	if r.source != nil {
		source = r.source(mesh)
	} else if source, err = auth.Start(ctx, mesh, digest.New("ceremony/run").Digest(r.view).Sum()); err != nil {
		// The run's keys depend on the view, which no round may have compared yet.
		if _, failed := abort.As(err); failed && len(r.Seats) > 2 {
			return nil, r.abort(ErrView, errors.New("this showed as the joint computation began, unless a computing party cheats"))
		}
		return nil, r.computeFailed(err)
	}
	// Each circuit runs once, so nothing is gained by garbling it ahead.
	e, err := engine.New(ctx, mesh, source, engine.Config{Evaluation: engine.Layered, Observe: r.observe})
	if err != nil {
		source.Close()
		return nil, r.computeFailed(err)
	}
	return &computedPart{r: r, engine: e}, nil
}

// computeFailed words an error of the MPC run.
func (r *run) computeFailed(err error) error {
	if a, ok := errors.AsType[*Abort](err); ok {
		return a
	}
	if errors.Is(err, mpcsign.ErrLoadRefused) {
		return r.abort(ErrShares, errors.New("one of these is wrong, or a computing party cheats; choose other signers"), r.chosen()...)
	}
	if failed, ok := abort.As(err); ok && failed.Peer != abort.Unknown {
		return r.abort(ErrCompute, failed, r.dealers()[failed.Peer])
	}
	if lost, ok := errors.AsType[*link.PeerError](err); ok {
		return r.abort(ErrLost, lost.Err, r.dealers()[lost.Peer])
	}
	return r.abort(ErrCompute, err)
}

// sample makes a key that no party knows ("No dealer").
func (r *run) sample(ctx context.Context, dealer bool) (part, error) {
	seed, err := r.toss(ctx, StepCommitRho)
	if err != nil {
		return nil, err
	}
	if !dealer {
		r.enter(StepCompute)
		r.computing = true
		return nil, r.announce(ctx, nil)
	}
	p, err := r.compute(ctx)
	if err != nil {
		return nil, err
	}
	key, err := p.sampleKey(ctx, digest.New("ceremony/rho").Digest(seed).Sum())
	if err == nil {
		err = p.blind(ctx)
	}
	if err != nil {
		return p, r.computeFailed(err)
	}
	return p, r.announce(ctx, key)
}

// sampleKey draws (s1, s2), splits it modulo q, and has every party publish and
// prove its part of t = A·s1 + s2 (FIPS 204, Algorithm 6, lines 3–5).
func (p *computedPart) sampleKey(ctx context.Context, ρ [mldsa.SeedSize]byte) (*mldsa.PublicKey, error) {
	params := p.r.Params
	x, err := uniformUpTo(ctx, p.engine, 2*params.Eta, keyLength(params))
	if err != nil {
		return nil, err
	}
	defer x.Wipe()
	if p.key, err = pairwise.Split(ctx, p.engine, x, mldsa.Element(params.Eta)); err != nil {
		return nil, err
	}
	images, err := pairwise.Reveal(ctx, p.engine, "part of t", pairwise.KeyImage(mldsa.NewMatrix(params, ρ)), p.key)
	if err != nil {
		return nil, err
	}
	t := make([]mldsa.Poly, params.K)
	copy(mldsa.Flat(t), sum(images))
	return mldsa.NewPublicKey(params, ρ, t)
}

// uniformUpTo returns n shared numbers, independent and uniform in [0, bound].
// Less η, that is how FIPS 204, Algorithm 31, distributes a key's coefficients.
//
// It draws shared random bits, and opens only which draws are in range. That
// says nothing of the ones that are kept.
func uniformUpTo(ctx context.Context, e *engine.Engine, bound, n int) (engine.Word, error) {
	width := bits.Len(uint(bound))
	drawn := make([]engine.Word, width) // by bit, one wire for each batch
	defer func() {
		for _, wires := range drawn {
			wires.Wipe()
		}
	}()
	var picks []int
	for total := 0; len(picks) < n; {
		// An eighth more than the mean is nearly always enough.
		lanes := (n-len(picks))<<width/(bound+1)*9/8 + 64
		x, err := e.Random(ctx, width, lanes)
		if err != nil {
			return nil, err
		}
		for bit, wire := range x {
			drawn[bit] = append(drawn[bit], wire)
		}
		var b circuit.Builder
		inRange, err := e.Eval(ctx, engine.Instance{Circuit: b.Build(b.AtMost(b.InputWord(width, lanes), int64(bound))), Inputs: x})
		if err != nil {
			return nil, err
		}
		accepted, err := e.Open(ctx, "accept", inRange[0]...)
		if err != nil {
			return nil, err
		}
		for lane := range lanes {
			if accepted[0].Lane(lane) == 1 && len(picks) < n {
				picks = append(picks, total+lane)
			}
		}
		total += lanes
	}
	kept := make(engine.Word, width)
	for bit := range kept {
		var err error
		if kept[bit], err = e.Gather(picks, drawn[bit]...); err != nil {
			return nil, err
		}
	}
	return kept, nil
}

// load brings the key of the base epoch into an MPC run, for a reshare.
func (r *run) load(ctx context.Context, dealer bool) (part, error) {
	a, err := r.additiveShare(ctx)
	if err != nil {
		return nil, err
	}
	defer a.Wipe()
	if !dealer {
		r.enter(StepCompute)
		r.computing = true
		return nil, nil
	}
	p, err := r.compute(ctx)
	if err != nil {
		return nil, err
	}
	if p.key, err = pairwise.CheckKey(ctx, p.engine, r.key, a); err == nil {
		err = p.blind(ctx)
	}
	if err != nil {
		return p, r.computeFailed(err)
	}
	return p, nil
}

// blind inputs this party's blinds. When it returns, every party's are fixed.
func (p *computedPart) blind(ctx context.Context) (err error) {
	own := make([]mldsa.Element, checks)
	defer clear(own)
	if err := mldsa.Uniform(own, p.r.rand); err != nil {
		return err
	}
	if p.blinds, err = pairwise.Input(ctx, p.engine, own); err != nil {
		return err
	}
	p.values = slices.Concat(p.key.Own(), own)
	return nil
}

func (p *computedPart) vector() []mldsa.Element { return p.values }

func (p *computedPart) total(ctx context.Context, χ challenge) ([]mldsa.Element, error) {
	opened, err := pairwise.Reveal(ctx, p.engine, "blinded combination", func(parts [][]mldsa.Element) []mldsa.Element {
		return χ.combine(parts[0], parts[1])
	}, p.key, p.blinds)
	if err != nil {
		return nil, p.r.computeFailed(err)
	}
	return sum(opened), nil
}

func (p *computedPart) close() {
	clear(p.values)
	p.key.Wipe()
	p.blinds.Wipe()
	p.engine.Close()
}

func sum(vectors [][]mldsa.Element) []mldsa.Element {
	total := make([]mldsa.Element, len(vectors[0]))
	for _, v := range vectors {
		mldsa.Add(total, total, v)
	}
	return total
}

// CheckMemory refuses a ceremony whose computation does not fit in budget bytes
// at each computing party, or in the signer's default if budget is 0. It also
// refuses a threshold at which the group could then neither sign nor reshare back.
func (p *Proposal) CheckMemory(budget int64) error {
	if p.Profile != group.ProfileMPC || p.Operation == Refresh {
		return nil
	}
	if err := pairwise.CheckMemory(p.Params, max(p.Threshold, len(p.dealers())), budget); err != nil {
		return fault.Refused(fmt.Errorf("%w; choose a lower threshold, or raise memory under [pool] in config.toml", err))
	}
	return nil
}
