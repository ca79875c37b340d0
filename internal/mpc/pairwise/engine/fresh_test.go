package engine

import (
	"context"
	"slices"
	"sync"
	"testing"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/link/linktest"
	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
	"github.com/quorate/quorate/internal/mpc/pairwise/proof"
)

// A mask, pad or tweak that is zero, fixed or reused still gives right results.

// A oneTime collects blocks, none of which may be zero or come twice.
type oneTime struct {
	t    *testing.T
	mu   sync.Mutex
	seen map[block.Block]bool
}

func newOneTime(t *testing.T) *oneTime { return &oneTime{t: t, seen: map[block.Block]bool{{}: true}} }

func (o *oneTime) add(name string, b block.Block) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.seen[b] {
		o.t.Errorf("%s is zero, or has served before", name)
	}
	o.seen[b] = true
}

// A batchTour's inputs are all zero, so what it opens of them is their bare masks.
func TestNoMaskServesTwice(t *testing.T) {
	masks := newOneTime(t)
	mustPass(t, linktest.Run(link.Meshes(2), func(m link.Mesh) error {
		source, err := auth.Start(t.Context(), m, digest.Of("masks")) // ideal triples repeat
		if err != nil {
			return err
		}
		e, err := New(t.Context(), m, source, Config{Evaluation: Layered, Observe: func(o Opening) {
			if m.Self == 0 {
				masks.add("an opened value", block.FromBytes(o.Value))
			}
		}})
		if err != nil {
			return err
		}
		return (&batchTour{Engine: e}).whole(t.Context())
	}))
	if len(masks.seen) < 20*batchSize {
		t.Errorf("only %d openings", len(masks.seen))
	}
}

// Without its pad, the hash of step 2 tells the verifier 128 sums of the prover's
// bits. Every Δ' is revealed, so none may be a pad, or another Δ'.
func TestProofsHaveTheirOwnPadsAndKeys(t *testing.T) {
	const parties = 3
	var seeds, responses [parties][parties][]byte // by sender and receiver
	var bits [parties][batchSize]block.Block
	meshes, fresh := link.Meshes(parties), newOneTime(t)
	for from := range meshes {
		meshes[from] = linktest.Tamper(meshes[from], func(to, _ int, frame []byte) ([]byte, bool) {
			if stepOf(frame) == stepChallenge {
				seeds[from][to] = slices.Clone(frame)
			} else if stepOf(frame) == stepResponse {
				responses[from][to] = slices.Clone(frame)
			}
			return frame, true
		})
	}
	mustPass(t, runParties(t, meshes, Config{}, func(ctx context.Context, e *Engine) error {
		var over [][]Reservation
		for i := range batchSize {
			r, err := e.Reserve(ctx, 1, 128)
			if err != nil {
				return err
			}
			over, bits[e.Self()][i] = append(over, []Reservation{r}), r[e.Self()].wires[0].random.Bits.Blocks()[0]
		}
		proofs, err := e.PrepareProof(ctx, over...)
		for _, p := range proofs {
			for _, peer := range e.peers {
				fresh.add("a Δ'", block.FromBytes(p.pairs[peer].verifier.Reveal()))
			}
		}
		return err
	}))
	for prover, m := range meshes {
		for _, verifier := range m.Peers() {
			for i := range batchSize {
				var χ [2]block.Block
				block.NewPRG(block.FromBytes(seeds[verifier][prover][i*proof.ChallengeSize:])).Blocks(χ[:])
				hash := block.FromBytes(responses[prover][verifier][i*proof.ResponseSize:])
				fresh.add("a pad", hash.XOR(χ[1].Mul(bits[prover][i])))
			}
		}
	}
}

func TestNoTweakServesTwice(t *testing.T) {
	tweaks := newOneTime(t)
	// Both runs have the same preprocessing, so only their salts tell them apart.
	for range 2 {
		mustPass(t, runParties(t, link.Meshes(2), Config{Evaluation: Garbled}, func(ctx context.Context, e *Engine) error {
			serials := map[string]uint64{}
			b := &batchTour{Engine: e, before: func(call string, _ *batchTour) { serials[call] = e.tweak.Serial }}
			if err := b.whole(ctx); err != nil || e.Self() != 0 {
				return err
			}
			for _, p := range b.plans {
				tweaks.add("the tweak of a table", p.garbled.Rows.Pair(0, 1))
				tweaks.add("the tweak of a label tag", p.garbled.Labels.Pair(0, 1))
			}
			if proving, running := serials["Input"]-serials["PrepareProof"], serials["Prove"]-serials["Run"]; proving != 3*batchSize || running != batchSize {
				t.Errorf("%d proofs took %d ranges of tweaks, and as many plans %d", batchSize, proving, running)
			}
			return nil
		}))
	}
}

func TestOpeningTwiceGivesTwoTags(t *testing.T) {
	meshes, tags := link.Meshes(2), newOneTime(t)
	meshes[0] = linktest.Tamper(meshes[0], func(_, _ int, frame []byte) ([]byte, bool) {
		if stepOf(frame) == stepOpen {
			tags.add("a tag", block.FromBytes(frame[len(frame)-trailerSize-block.Size:]))
		}
		return frame, true
	})
	mustPass(t, runParties(t, meshes, Config{}, func(ctx context.Context, e *Engine) error {
		x, err := e.Random(ctx, 1, 1)
		for i := 0; i < 2 && err == nil; i++ {
			_, err = e.Open(ctx, "", x...)
		}
		return err
	}))
	if len(tags.seen) != 3 {
		t.Errorf("%d tags", len(tags.seen)-1)
	}
}
