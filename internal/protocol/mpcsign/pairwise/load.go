package pairwise

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/pairwise/engine"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/protocol/mpcsign/gadget"
)

func checkImages(pk *mldsa.PublicKey, images [][]mldsa.Element) error {
	if !mldsa.Equal(sumOf(images), mldsa.Flat(pk.T())) {
		return &mpcsign.ImageError{Images: images}
	}
	return nil
}

// openShort opens the one bit that Load gives. With the right t and a short
// sum, the sum is the key: no short vector lies in the kernel of [A | I].
func openShort(ctx context.Context, e *engine.Engine, short *engine.Shared) error {
	opened, err := e.Open(ctx, labelShort, short)
	if err == nil && opened[0].Lane(0) == 0 {
		return fmt.Errorf("%w: their sum is not short", mpcsign.ErrLoadRefused)
	}
	return err
}

// A loader is one Load, with all done that does not depend on the shares.
type loader struct {
	a, σ  engine.Reservation
	plan  *engine.Plan
	proof *engine.Proof
}

func (*loader) IsPreparedLoad() {}

func (l *loader) Wipe() {
	l.a.Wipe()
	l.σ.Wipe()
	l.plan.Wipe()
	l.proof.Wipe()
}

// A key is a loaded key. The σ_i add up to s1 ‖ s2 modulo 2^σBits, where the
// last party's bits hold its σ_i + η.
type key struct {
	σ     engine.Reservation
	σHat  []mldsa.NTTPoly // this party's σ_i
	a1Hat []mldsa.NTTPoly // this party's share of s1 modulo q
}

func (*key) IsKey() {}

func (k *key) Wipe() {
	k.σ.Wipe()
	clear(k.σHat)
	clear(k.a1Hat)
}

// Load is all of Load, for a run that has one key.
func (s *signer) Load(ctx context.Context) (mpcsign.Key, error) {
	share := *s.share
	s.share = nil
	// Step 1.
	packed, err := s.e.Exchange(ctx, labelImage, mldsa.Pack(nil, s.pk.Image(share)))
	if err != nil {
		return nil, err
	}
	images, err := s.AcceptImages(ctx, packed)
	if err != nil {
		return nil, err
	}
	l, err := s.PrepareLoad(ctx)
	if err != nil {
		return nil, err
	}
	return s.FinishLoad(ctx, l, share, images)
}

// AcceptImages is the check of step 1.
func (s *signer) AcceptImages(ctx context.Context, packed [][]byte) ([][]mldsa.Element, error) {
	images, err := unpackEach[mldsa.Element](packed, s.wLanes)
	if err != nil {
		return nil, err
	}
	if s.parties > 2 {
		if err := s.e.Agree(ctx, digest.Of("mpc signer images", packed...)); err != nil {
			if failed, ok := abort.As(err); ok && failed.Check == engine.CheckAgreement {
				// The peer that disagrees need not be the one that sent two images.
				return nil, abort.New(engine.CheckBroadcast, abort.Unknown)
			}
			return nil, err
		}
	}
	return images, checkImages(s.pk, images)
}

// PrepareLoad makes the proof of step 2 and the circuit of step 3 ready, and
// draws the σ_i of step 4.
func (s *signer) PrepareLoad(ctx context.Context) (_ mpcsign.PreparedLoad, err error) {
	s.expect(s.loadNeed())
	l := new(loader)
	if l.a, err = s.e.Reserve(ctx, gadget.Width, s.keyLanes); err != nil {
		return nil, err
	}
	if l.σ, err = s.e.Reserve(ctx, s.σBits, s.keyLanes); err != nil {
		return nil, err
	}
	σ := randomBits(s.σBits, s.keyLanes)
	defer clear(σ)
	if err := s.e.Assign(ctx, s.inputs(l.σ[:s.last()], σ)...); err != nil {
		return nil, err
	}
	proofs, err := s.e.PrepareProof(ctx, []engine.Reservation{l.a})
	if err != nil {
		return nil, err
	}
	wires := slices.Concat(wiresOf(l.a, gadget.Width), wiresOf(l.σ[:s.last()], s.σBits))
	plans, err := s.e.Plan(ctx, engine.Instance{Circuit: s.load, Inputs: wires})
	if err != nil {
		return nil, err
	}
	l.proof, l.plan = proofs[0], plans[0]
	l.a.DropMACs()
	return l, s.e.Settle(ctx)
}

// randomBits returns uniform numbers of at most 16 bits.
func randomBits(width, count int) []uint32 {
	raw, values := make([]byte, 2*count), make([]uint32, count)
	defer clear(raw)
	rand.Read(raw)
	for i := range values {
		values[i] = uint32(binary.LittleEndian.Uint16(raw[2*i:])) & (1<<width - 1)
	}
	return values
}

// FinishLoad is steps 2 to 4.
func (s *signer) FinishLoad(ctx context.Context, prepared mpcsign.PreparedLoad, share mldsa.AdditiveShare, images [][]mldsa.Element) (_ mpcsign.Key, err error) {
	l := prepared.(*loader)
	k := &key{σ: l.σ}
	defer func() {
		l.a.Wipe()
		l.plan.Wipe()
		if err != nil {
			k.Wipe()
		}
	}()

	// Step 2.
	offset := gadget.KeyOffset(s.Params)
	a := addToEach(slices.Concat(share.S1, share.S2), ownOffset(s.e, offset))
	values := lanesOf(a)
	defer clear(a)
	defer clear(values)
	if err := s.e.Assign(ctx, s.inputs(l.a, values)...); err != nil {
		return nil, err
	}
	image := KeyImage(s.pk.Matrix)
	shift := image([][]mldsa.Element{slices.Repeat([]mldsa.Element{offset}, s.keyLanes)})
	if err := s.e.Prove(engine.Claim{Proof: l.proof, Statements: statements(image.onLanes, images, shift)}); err != nil {
		return nil, err
	}

	// Step 3.
	if err := s.e.Run(ctx, l.plan); err != nil {
		return nil, err
	}
	if err := openShort(ctx, s.e, l.plan.Outputs()[0]); err != nil {
		return nil, err
	}

	// Step 4.
	if err := s.e.Assign(ctx, engine.Output(k.σ[s.last()], l.plan.Outputs()[1:])); err != nil {
		return nil, err
	}
	own, err := s.e.Value(k.σ[s.e.Self()])
	if err != nil {
		return nil, err
	}
	defer clear(own)
	σ := addToEach(polysOf(own), ownOffset(s.e, mldsa.Element(s.Eta)).Neg())
	defer clear(σ)
	k.σHat, k.a1Hat = mldsa.Transformed(σ), mldsa.Transformed(share.S1)
	return k, nil
}
