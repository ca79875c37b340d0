package engine

import (
	"context"
	"crypto/subtle"
	"slices"

	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/pairwise/garble"
	"github.com/quorate/quorate/internal/mpc/pairwise/gates"
)

func (e *Engine) evaluator() int { return garble.EvaluatorOf(e.Parties()) }

// toEvaluator is a flight in which only the garblers have something to say.
func (e *Engine) toEvaluator(ctx context.Context, s step, body []byte, size func(from int) int) ([]reader, error) {
	if e.Self() != e.evaluator() {
		size = fixed(0)
	}
	bodies, err := e.flight(ctx, s, func(to int) []byte {
		if to == e.evaluator() {
			return body
		}
		return nil
	}, size)
	if err != nil {
		return nil, err
	}
	return bodies[:e.evaluator()], nil
}

// maxRows is the most bytes of rows that the evaluator receives in one flight.
// Whole tables grow with the cube of the parties, and would dwarf the plan.
const maxRows = 32 << 20

// garble sends one plan's tables to the evaluator.
func (e *Engine) garble(ctx context.Context, p *Plan) error {
	garbling := garble.Garbling{Key: &e.key, Prepared: p.prepared, Rows: e.nextTweak(), Labels: e.nextTweak()}
	for _, s := range p.late {
		garbling.Late = append(garbling.Late, s != nil)
	}
	p.garbled = &garbling
	e.stats.Garbled += int64(p.prepared.Circuit.Ands())
	if e.Self() == e.evaluator() {
		p.evaluator = garble.NewEvaluator(garbling)
	} else {
		p.garbler = garble.NewGarbler(garbling, p.inputs)
	}

	for _, piece := range garbling.Pieces(maxRows) {
		size := func(from int) int { return garbling.TableSize(piece, from) }
		var table []byte
		if p.garbler != nil {
			table = p.garbler.Garble(e.newFrame(size(e.Self())), piece)
		}
		bodies, err := e.toEvaluator(ctx, stepTable, table, size)
		if err != nil {
			return err
		}
		if p.evaluator != nil {
			p.evaluator.Take(piece, readEach(bodies, size))
		}
	}
	return nil
}

// readEach reads the next bytes from every garbler.
func readEach(bodies []reader, size func(from int) int) [][]byte {
	parts := make([][]byte, len(bodies))
	for from := range bodies {
		parts[from] = bodies[from].bytes(size(from))
	}
	return parts
}

// runGarbled evaluates garbled plans in three flights:
//
//  1. The garblers send the labels of the masked inputs.
//  2. The evaluator reports the masked output of every AND gate, and shows each
//     garbler by a tag that it holds those labels.
//  3. The garblers open their shares of these outputs to the evaluator, which
//     checks their MACs and their sum.
//
// The order matters. A share for masked values of the evaluator's own choosing
// would tell it the true value of a wire.
func (e *Engine) runGarbled(ctx context.Context, plans []*Plan) error {
	// All garblers must give out the labels of the same inputs.
	if e.uncompared {
		if err := e.idle(ctx); err != nil {
			return err
		}
	}
	r := e.newGarbledRun(plans)
	if e.Self() == e.evaluator() {
		return r.evaluate(ctx)
	}
	if err := r.sendLabels(ctx); err != nil {
		return err
	}
	tags, err := r.readReport(ctx)
	if err != nil {
		return err
	}
	if err := parallel(len(plans), func(i int) error {
		if !plans[i].garbler.LabelTag().Equal(tags[i]) {
			return e.joint(CheckLabels) // another garbler's rows can spoil these labels
		}
		return nil
	}); err != nil {
		return err
	}
	return r.sendShares(ctx)
}

type garbledRun struct {
	*Engine
	plans  []*Plan
	tweaks []gates.Tweak // by plan, for the shares' MACs
	// The lengths of a body in flight 1, and in flights 2 and 3.
	labelsSize, reportSize int
}

func (e *Engine) newGarbledRun(plans []*Plan) garbledRun {
	r := garbledRun{Engine: e, plans: plans}
	for _, p := range plans {
		r.tweaks = append(r.tweaks, e.nextTweak())
		r.labelsSize += p.garbled.LabelsSize()
		r.reportSize += p.reportSize()
	}
	return r
}

// reportSize returns the length of one bit for each AND gate, and a tag.
func (p *Plan) reportSize() int {
	size := block.Size
	for g := range p.prepared.All {
		size += bitsSize(g.C.N)
	}
	return size
}

// sendLabels is a garbler's side of flight 1.
func (r garbledRun) sendLabels(ctx context.Context) error {
	frame := r.newFrame(r.labelsSize)
	for _, p := range r.plans {
		frame = p.garbler.AppendLabels(frame, p.inputs)
	}
	_, err := r.toEvaluator(ctx, stepLabels, frame, nil)
	return err
}

// readReport is a garbler's side of flight 2. It sets every gate's Out, not yet
// checked, and returns each plan's label tag.
func (r garbledRun) readReport(ctx context.Context) ([]block.Block, error) {
	bodies, err := r.flight(ctx, stepMasked, func(int) []byte { return nil }, func(from int) int {
		if from == r.evaluator() {
			return r.reportSize
		}
		return 0
	})
	if err != nil {
		return nil, err
	}
	report, tags := &bodies[r.evaluator()], make([]block.Block, len(r.plans))
	for i, p := range r.plans {
		for g := range p.prepared.All {
			if g.Out, err = report.bits(g.C.N, r.evaluator()); err != nil {
				return nil, err
			}
		}
		tags[i] = report.block()
	}
	return tags, nil
}

// sendShares is a garbler's side of flight 3.
func (r garbledRun) sendShares(ctx context.Context) error {
	answers := make([][]byte, len(r.plans))
	each(len(r.plans), func(i int) {
		p, tag := r.plans[i], r.tweaks[i].Tag(r.Self(), r.evaluator())
		for layer := range p.prepared.Layers {
			for _, g := range p.pass.Enter(layer) {
				answers[i] = append(answers[i], g.Share().Bytes()...)
				g.TagShare(&tag, r.evaluator())
				g.Wipe()
			}
		}
		answers[i] = tag.Sum.Append(answers[i])
	})
	_, err := r.toEvaluator(ctx, stepGarblerShares, slices.Concat(answers...), nil)
	return err
}

// evaluate is the evaluator's side.
func (r garbledRun) evaluate(ctx context.Context) error {
	bodies, err := r.toEvaluator(ctx, stepLabels, nil, fixed(r.labelsSize))
	if err != nil {
		return err
	}
	labels, tags := make([][][]byte, len(r.plans)), make([][]block.Block, len(r.plans))
	for i, p := range r.plans {
		labels[i] = readEach(bodies, fixed(p.garbled.LabelsSize()))
	}
	each(len(r.plans), func(i int) { tags[i] = r.plans[i].evaluator.Evaluate(r.plans[i].pass, labels[i]) })

	if _, err := r.flight(ctx, stepMasked, func(to int) []byte {
		frame := r.newFrame(r.reportSize)
		for i, p := range r.plans {
			for g := range p.prepared.All {
				frame = append(frame, g.Out.Bytes()...)
			}
			frame = tags[i][to].Append(frame)
		}
		return frame
	}, fixed(0)); err != nil {
		return err
	}

	if bodies, err = r.toEvaluator(ctx, stepGarblerShares, nil, fixed(r.reportSize)); err != nil {
		return err
	}
	answers := make([][][]byte, len(r.plans))
	for i, p := range r.plans {
		answers[i] = readEach(bodies, fixed(p.reportSize()))
	}
	return parallel(len(r.plans), func(i int) error { return r.checkAnswers(r.plans[i], r.tweaks[i], answers[i]) })
}

// checkAnswers checks the garblers' shares of one plan's gates.
func (r garbledRun) checkAnswers(p *Plan, tweak gates.Tweak, answers [][]byte) (err error) {
	bodies, tags := make([]reader, len(answers)), make([]gates.Tag, len(answers))
	for from := range answers {
		bodies[from], tags[from] = answers[from], tweak.Tag(from, r.Self())
	}
	shares, right := make([]block.Bits, r.Parties()), 1
	for g := range p.prepared.All {
		for from := range bodies {
			if shares[from], err = bodies[from].bits(g.C.N, from); err != nil {
				return err
			}
			g.ExpectShare(&tags[from], from, shares[from], r.key.Δ)
		}
		shares[r.Self()] = g.Share()
		// After a wrong gate, later sums depend on secrets: compare them all,
		// in constant time.
		right &= subtle.ConstantTimeCompare(g.Combine(shares).Bytes(), g.Out.Bytes())
		g.Wipe()
	}
	for from := range bodies {
		if !tags[from].Sum.Equal(bodies[from].block()) {
			return abort.New(CheckGateMAC, from)
		}
	}
	if right != 1 {
		return r.joint(CheckGarbling)
	}
	return nil
}
