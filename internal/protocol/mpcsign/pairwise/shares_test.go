package pairwise

import (
	"errors"
	"slices"
	"testing"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/link/linktest"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/circuit"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth/authtest"
	"github.com/quorate/quorate/internal/mpc/pairwise/engine"
	"github.com/quorate/quorate/internal/mpc/pairwise/proof"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
)

func withEngines(t *testing.T, parties int, party func(e *engine.Engine) error) []error {
	t.Helper()
	sources := authtest.Sources(parties, 3)
	return linktest.Run(link.Meshes(parties), func(m link.Mesh) error {
		e, err := engine.New(t.Context(), m, sources[m.Self], engine.Config{})
		if err != nil {
			return err
		}
		defer e.Close()
		return party(e)
	})
}

func addVectors(vectors [][]mldsa.Element) []mldsa.Element { return sumOf(vectors) }

func TestSplitAndReveal(t *testing.T) {
	const lanes, offset = 200, 4
	for _, parties := range []int{2, 3} {
		must(t, errors.Join(withEngines(t, parties, func(e *engine.Engine) error {
			ctx := t.Context()
			x, err := e.Random(ctx, 4, lanes)
			if err != nil {
				return err
			}
			split, err := Split(ctx, e, x, offset)
			if err != nil {
				return err
			}
			ones, err := Input(ctx, e, slices.Repeat([]mldsa.Element{1}, lanes))
			if err != nil {
				return err
			}
			images, err := Reveal(ctx, e, "sum", addVectors, split, ones)
			if err != nil {
				return err
			}
			planes, err := e.Open(ctx, "x", x...)
			if err != nil {
				return err
			}
			want := addToEach(fill(make([]mldsa.Element, lanes), circuit.Values(planes, lanes)), mldsa.FromInt(int32(parties-offset)))
			if !slices.Equal(sumOf(images), want) || !slices.Equal(images[e.Self()], sumOf([][]mldsa.Element{split.Own(), ones.Own()})) {
				return errors.New("the shares do not add up")
			}
			return nil
		})...))
	}
}

func TestRevealStopsAFalseImage(t *testing.T) {
	errs := withEngines(t, 2, func(e *engine.Engine) error {
		s, err := Input(t.Context(), e, []mldsa.Element{1, 2, 3})
		if err != nil {
			return err
		}
		s.Own()[2] += mldsa.Element(e.Self())
		_, err = Reveal(t.Context(), e, "sum", addVectors, s)
		return err
	})
	if failed, ok := abort.As(errs[0]); !ok || *failed != (abort.Error{Check: proof.CheckRelation, Peer: 1}) {
		t.Errorf("got %v", errs[0])
	}
}

func TestCheckKey(t *testing.T) {
	key := mldsa.NewKeyFromSeed(mldsa.MLDSA44, &[32]byte{})
	shares := additiveShares(t, mldsa.MLDSA44, key.Secret, 2)
	must(t, errors.Join(withEngines(t, 2, func(e *engine.Engine) error {
		own := shares[e.Self()]
		for _, wrong := range []mldsa.Pair{key.Secret, kernelVector(key.Public, 1)} {
			shifted := own.Clone()
			shifted.AddScaled(wrong, mldsa.Element(e.Self()))
			if _, err := CheckKey(t.Context(), e, key.Public, shifted); !errors.Is(err, mpcsign.ErrLoadRefused) {
				return errors.Join(errors.New("a wrong share was not refused"), err)
			}
		}
		s, err := CheckKey(t.Context(), e, key.Public, own)
		if err == nil && !slices.Equal(s.Own(), mldsa.Flat(slices.Concat(own.S1, own.S2))) {
			return errors.New("the share has changed")
		}
		return err
	})...))
}
