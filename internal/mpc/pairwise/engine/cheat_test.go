package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/link/linktest"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
	"github.com/quorate/quorate/internal/mpc/pairwise/proof"
)

// A cheat is one party's deviation in a tour, and what the victim must report.
type cheat struct {
	name            string
	parties         int
	evaluation      Evaluation
	cheater, victim int
	// frame changes what the cheater sends the victim. It gets the earlier steps.
	frame func(earlier []step, frame []byte)
	state func(*tour) // sets the cheater's hooks
	check abort.Check
	// anonymous is set if the victim cannot know who cheated.
	anonymous bool
	// outputs is how many flights with outputs the victim has rightly sent.
	outputs int
}

// flip flips bit 0 of one byte in a frame of that step, after skipping some. A
// negative position counts from the trailer.
func flip(s step, skip, position int) func([]step, []byte) {
	return func(earlier []step, frame []byte) {
		if stepOf(frame) == s && count(earlier, s) == skip {
			flipAt(frame, position)
		}
	}
}

// flipOnline is flip for the proof's message of one online step.
func flipOnline(proofStep, position int) func([]step, []byte) {
	return func(earlier []step, frame []byte) {
		if i := slices.Index(earlier, stepAssign); i >= 0 && len(earlier)-i-1 == proofStep-proofCommit {
			flipAt(frame, position-proofMessageSize[proofStep])
		}
	}
}

func flipAt(frame []byte, position int) {
	if position < 0 {
		position += len(frame) - trailerSize
	}
	frame[position] ^= 1
}

func count(steps []step, s step) int {
	return len(steps) - len(slices.DeleteFunc(slices.Clone(steps), func(other step) bool { return other == s }))
}

// spoilTable flips bit 0 of every row, so that evaluation meets a spoilt one.
func spoilTable(_ []step, frame []byte) {
	if stepOf(frame) == stepTable {
		for i := 0; i < len(frame)-trailerSize-1024; i += block.Size {
			frame[i] ^= 1
		}
	}
}

// answerRegardless is a garbler that goes on whatever the evaluator reports.
func answerRegardless(t *tour) {
	t.run = func(ctx context.Context, t *tour) error {
		if err := t.startPlan(t.plan); err != nil {
			return err
		}
		r := t.newGarbledRun([]*Plan{t.plan})
		if err := r.sendLabels(ctx); err != nil {
			return err
		}
		if _, err := r.readReport(ctx); err != nil {
			return err
		}
		return r.sendShares(ctx)
	}
}

func cheats() []cheat {
	var all []cheat
	for _, n := range []int{2, 3} {
		last, tag := n-1, -block.Size
		for _, c := range []cheat{
			{name: "another agreed value", frame: flip(stepAgree, 1, 0), check: CheckAgreement},
			{name: "other settings", frame: flip(stepAgree, 0, 0), check: CheckAgreement},
			{name: "another coin than promised", frame: flip(stepGreet, 0, 0), check: auth.CheckCommitment},
			{name: "false share of a triple opening", frame: flip(stepTriples, 0, 0), check: CheckGateMAC},
			{name: "false MAC on a triple opening", frame: flip(stepTriples, 1, tag), check: CheckGateMAC},
			{name: "false share of a planned mask", frame: flip(stepTriples, 6, 0), check: CheckGateMAC},
			{name: "false share of a planned gate", check: CheckGateMAC, state: func(t *tour) {
				t.beforeAssign = func(t *tour) error {
					t.plan.prepared.Layers[1][0].C.Bits[0] ^= 1
					return nil
				}
			}},
			{name: "false MAC on planned gates", frame: flip(stepShareTags, 0, tag), check: CheckGateMAC},
			{name: "false share of a private output", frame: flip(stepAssign, 1, 0), check: CheckPrivateMAC, outputs: 1},
			{name: "false MAC on a private output", frame: flip(stepAssign, 1, tag), check: CheckPrivateMAC, outputs: 1},
			{name: "false share of an output mask", frame: flip(stepOpen, 0, 0), check: CheckOutputMAC, outputs: 2},
			{name: "false MAC on an output mask", frame: flip(stepOpen, 0, tag), check: CheckOutputMAC, outputs: 2},
			{name: "false share of a garbled output's mask", evaluation: Garbled, frame: flip(stepOpen, 0, 0), check: CheckOutputMAC, outputs: 2},
			{name: "padding that is not zero", frame: flip(stepAssign, 0, 15), check: abort.Malformed},
			{name: "a frame of another step", frame: func(_ []step, f []byte) { f[len(f)-1]++ }, check: abort.Malformed},

			{name: "inconsistent columns", check: proof.CheckColumns, frame: func(_ []step, f []byte) {
				for j := 0; j < 64 && stepOf(f) == stepColumns; j++ {
					f[j*len(block.Column{})*block.Size+20] ^= 1
				}
			}},
			{name: "false hash of a column", frame: flip(stepResponse, 0, 40), check: proof.CheckColumns},
			{name: "false MAC on the hash", frame: flip(stepResponse, 0, 16), check: proof.CheckTie},
			{name: "extension on other bits", check: proof.CheckTie, state: func(t *tour) {
				t.beforePrepare = func(t *tour) error {
					t.inputs[t.Self()].wires[2].random.Bits[0] ^= 1
					return nil
				}
			}},
			{name: "wrong d_k", frame: flip(stepDifferences, 0, 400), check: proof.CheckDifferences},
			{name: "d_k out of range", frame: flip(stepDifferences, 0, 3), check: abort.Malformed},
			{name: "wrong Δ'", frame: flipOnline(proofReveal, 5), check: proof.CheckKey},
			{name: "wrong MAC on Δ'", frame: flipOnline(proofReveal, 16), check: proof.CheckKey},
			{name: "wrong α", frame: flipOnline(proofReveal, 36), check: proof.CheckDifferences},
			{name: "α out of range", frame: flipOnline(proofReveal, 35), check: abort.Malformed},
			{name: "wrong commitment", frame: flipOnline(proofCommit, 0), check: proof.CheckRelation},
			{name: "wrong salt", frame: flipOnline(proofSalt, 0), check: proof.CheckRelation},
			{name: "false relation", check: proof.CheckRelation, state: func(t *tour) {
				t.beforeAssign = func(t *tour) error {
					t.numbers[7] ^= 1
					return nil
				}
			}},
		} {
			c.parties, c.cheater, c.victim = n, 1, 0
			all = append(all, c)
		}
		all = append(all, []cheat{
			{name: "false masked value", cheater: last, frame: flip(stepMasked, 0, 0), check: CheckLabels, anonymous: n > 2},
			{name: "false label tag", cheater: last, frame: flip(stepMasked, 0, -block.Size-proofMessageSize[proofCommit+n-1]), check: CheckLabels, anonymous: n > 2},
			{name: "false share from a garbler", victim: last, frame: flip(stepGarblerShares, 0, 0), check: CheckGateMAC},
		}...)
		for i := len(all) - 3; i < len(all); i++ {
			all[i].parties, all[i].evaluation = n, Garbled
		}
	}
	return append(all, []cheat{
		{name: "wrong f", parties: 2, cheater: 1, frame: flip(stepAssign, 0, 0), check: proof.CheckRelation, evaluation: Garbled,
			state: func(t *tour) { t.run = func(ctx context.Context, t *tour) error { return t.runWithF(ctx) } }},
		{name: "split f", parties: 3, cheater: 1, frame: flip(stepAssign, 0, 0), check: CheckBroadcast, anonymous: true},
		{name: "split f before labels", parties: 3, evaluation: Garbled, cheater: 2, frame: flip(stepAssign, 0, 0), check: CheckBroadcast, anonymous: true},
		{name: "split share of a planned gate", parties: 3, cheater: 1, frame: flip(stepShares, 1, 0), check: CheckBroadcast, anonymous: true},
		{name: "split message", parties: 3, cheater: 1, frame: flip(stepPublish, 0, 0), check: CheckBroadcast, anonymous: true, outputs: 3},
		{name: "split round trip", parties: 3, cheater: 1, frame: flip(stepGreet, 0, coinSize), check: CheckBroadcast, anonymous: true},
		{name: "bad garbled rows", parties: 2, evaluation: Garbled, victim: 1, frame: spoilTable, state: answerRegardless, check: CheckGarbling},
		{name: "bad decoding bit", parties: 2, evaluation: Garbled, victim: 1, frame: flip(stepTable, 0, -16), state: answerRegardless, check: CheckGarbling},
		{name: "bad input labels", parties: 2, evaluation: Garbled, victim: 1, state: answerRegardless, check: CheckGarbling,
			frame: func(_ []step, f []byte) {
				for i := 0; i < tourLanes && stepOf(f) == stepLabels; i++ {
					f[i*block.Size] ^= 2
				}
			}},
	}...)
}

// runWithF lets the cheater of "wrong f" evaluate on the f that its peer saw.
func (t *tour) runWithF(ctx context.Context) error {
	t.inputs[t.Self()].wires[0].masked[0] ^= 1
	return t.Run(ctx, t.plan)
}

// play runs the tour with the cheat, and returns the victim's tour, its error
// and the steps that it sent.
func (c cheat) play(t *testing.T) (*tour, []step, error) {
	meshes := link.Meshes(c.parties)
	var earlier, sent []step
	meshes[c.cheater] = linktest.Tamper(meshes[c.cheater], func(to, _ int, frame []byte) ([]byte, bool) {
		if s := stepOf(frame); to == c.victim && c.frame != nil {
			c.frame(earlier, frame)
			earlier = append(earlier, s)
		}
		return frame, true
	})
	meshes[c.victim] = linktest.Tamper(meshes[c.victim], func(to, _ int, frame []byte) ([]byte, bool) {
		if to == c.cheater {
			sent = append(sent, stepOf(frame))
		}
		return frame, true
	})
	tours := make([]tour, c.parties)
	errs := runParties(t, lingering(meshes, c.victim), Config{Evaluation: max(c.evaluation, Layered)}, func(ctx context.Context, e *Engine) error {
		tour := &tours[e.Self()]
		tour.Engine = e
		if e.Self() == c.cheater && c.state != nil {
			c.state(tour)
		}
		return tour.whole(ctx)
	})
	for party, err := range errs {
		if party != c.cheater && errors.Is(err, errWrongResult) {
			t.Errorf("party %d accepted a wrong result", party)
		}
	}
	return &tours[c.victim], sent, errs[c.victim]
}

// lingering lets the victim send to parties that have hung up. Otherwise it
// could meet a closed connection before the frame that fails its check.
func lingering(meshes []link.Mesh, victim int) []link.Mesh {
	for _, peer := range meshes[victim].Peers() {
		meshes[victim].Conns[peer] = patient{meshes[victim].Conns[peer]}
	}
	return meshes
}

type patient struct{ link.Conn }

func (p patient) Send(ctx context.Context, frame []byte) error {
	if err := p.Conn.Send(ctx, frame); !errors.Is(err, link.ErrClosed) {
		return err
	}
	return nil
}

func TestCheats(t *testing.T) {
	for _, c := range cheats() {
		t.Run(fmt.Sprintf("%s/%d", c.name, c.parties), func(t *testing.T) {
			victim, sent, err := c.play(t)
			peer := c.cheater
			if c.anonymous {
				peer = abort.Unknown
			}
			wantAbort(t, err, c.check, peer)
			// The first Assign has inputs only.
			if outputs := max(count(sent, stepAssign)-1, 0) + count(sent, stepOpen) + count(sent, stepPublish); outputs != c.outputs {
				t.Errorf("the victim sent %d outputs, want %d", outputs, c.outputs)
			}
			if c.check == CheckBroadcast && slices.Contains(sent, stepLabels) || c.check == CheckLabels && slices.Contains(sent, stepGarblerShares) {
				t.Errorf("the victim went on: %v", sent)
			}
			if victim.Engine != nil && !errors.Is(victim.Settle(t.Context()), ErrRetired) {
				t.Error("the run goes on")
			}
		})
	}
}

// With three parties, one garbler's rows for another spoil that one's labels.
func TestBadRowsStopTheOtherGarbler(t *testing.T) {
	meshes := link.Meshes(3)
	meshes[0] = linktest.Tamper(meshes[0], func(to, _ int, frame []byte) ([]byte, bool) {
		if to == 2 && stepOf(frame) == stepTable {
			frame[2*tourLanes*block.Size] ^= 2 // the first row for garbler 1
		}
		return frame, true
	})
	errs := runParties(t, lingering(meshes, 1), Config{Evaluation: Garbled}, takeTour)
	wantAbort(t, errs[1], CheckLabels, abort.Unknown)
	if errs[2] == nil {
		t.Error("the evaluator finished")
	}
}

// Whichever frame a cheater alters toward one honest party, the other honest
// party is never named.
func TestHonestPartiesAreNotNamed(t *testing.T) {
	for _, evaluation := range evaluations {
		for cheater := range 3 {
			for seq, more := 0, true; more; seq++ {
				var errs []error
				errs, more = alter(t, 3, evaluation, cheater, seq, func(f []byte) []byte { f[0] ^= 1; return f })
				for party, err := range errs {
					if failed, ok := abort.As(err); ok && party != cheater && failed.Peer != cheater && failed.Peer != abort.Unknown {
						t.Errorf("frame %d of party %d: party %d says %q", seq, cheater, party, err)
					}
				}
			}
		}
	}
}

// A circuit can be over before the proof is. The output must wait.
func TestOutputsWaitForProofs(t *testing.T) {
	for name, output := range map[string]func(context.Context, *tour) error{
		"Open":     func(ctx context.Context, t *tour) error { return errOf(t.Open(ctx, "", t.random...)) },
		"Output":   func(ctx context.Context, t *tour) error { return t.Assign(ctx, Output(t.copies[1], t.random)) },
		"Publish":  func(ctx context.Context, t *tour) error { return errOf(t.Publish(ctx, "", []byte{1})) },
		"Exchange": func(ctx context.Context, t *tour) error { return errOf(t.Exchange(ctx, "", []byte{1})) },
	} {
		meshes := link.Meshes(2)
		var sent []step
		meshes[0] = linktest.Tamper(meshes[0], func(_, _ int, frame []byte) ([]byte, bool) {
			sent = append(sent, stepOf(frame))
			return frame, true
		})
		errs := runParties(t, meshes, Config{}, func(ctx context.Context, e *Engine) error {
			tour := &tour{Engine: e, run: output}
			if err := tour.prepare(ctx); err != nil {
				return err
			}
			tour.numbers[0] ^= uint32(e.Self())
			return tour.compute(ctx)
		})
		wantAbort(t, errs[0], proof.CheckRelation, 1)
		if !slices.Equal(sent[len(sent)-4:], []step{stepAssign, stepIdle, stepIdle, stepIdle}) {
			t.Errorf("%s: the victim sent %v", name, sent)
		}
	}
}

// Parties act on an Exchange before they compare it. If that sends them different
// ways, they must not take each other for cheaters.
func TestSplitExchangeNamesNobody(t *testing.T) {
	meshes := link.Meshes(3)
	meshes[2] = linktest.Tamper(meshes[2], func(to, _ int, frame []byte) ([]byte, bool) {
		if to == 1 && stepOf(frame) == stepPublish {
			frame[0] ^= 1
		}
		return frame, true
	})
	errs := runParties(t, lingering(lingering(meshes, 0), 1), Config{}, func(ctx context.Context, e *Engine) error {
		messages, err := e.Exchange(ctx, "way", []byte{0})
		if err != nil {
			return err
		}
		if messages[2][0] == 0 {
			return errOf(e.Exchange(ctx, "one way", nil))
		}
		return e.Agree(ctx, digest.Of("the other way"))
	})
	wantAbort(t, errs[0], CheckBroadcast, abort.Unknown)
	wantAbort(t, errs[1], CheckBroadcast, abort.Unknown)
}
