package ceremony

import (
	"crypto/rand"
	"errors"
	"maps"
	"slices"
	"testing"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/pairwise/engine"
)

// χ2 is Pearson's statistic against equal counts.
func χ2(counts []int) (statistic float64) {
	total := 0
	for _, c := range counts {
		total += c
	}
	mean := float64(total) / float64(len(counts))
	for _, c := range counts {
		statistic += (float64(c) - mean) * (float64(c) - mean) / mean
	}
	return statistic
}

// The ideal source is seeded, so the keys here are the same in every run.
func TestDealerFreeKeysAreUniform(t *testing.T) {
	// The 99.99th percentiles of χ² for single coefficients and for pairs.
	limits := map[int][2]float64{2: {23.5, 58.6}, 4: {31.8, 135.8}}
	for _, params := range mldsa.AllParams() {
		t.Run(params.Name, func(t *testing.T) {
			values := 2*params.Eta + 1
			singles, pairs := make([]int, values), make([]int, values*values)
			seen := map[[mldsa.SeedSize]byte]bool{}
			for i := range 4 {
				w := &world{runs: uint64(100*params.K + i)}
				m := w.hold(t, must(ProposeGenesis(w.roster(params, profiles[1+i%2], 2+i/2, 3), w.terms()))).Manifest
				key := w.key(t, m) // within ±η, and A·s1 + s2 = t
				seen[m.Key.Rho()] = true
				for pair := range slices.Chunk(slices.Concat(mldsa.Flat(key.S1), mldsa.Flat(key.S2)), 2) {
					a, b := int(pair[0].Centered())+params.Eta, int(pair[1].Centered())+params.Eta
					singles[a]++
					singles[b]++
					pairs[a*values+b]++
				}
			}
			if limit := limits[params.Eta]; χ2(singles) > limit[0] || χ2(pairs) > limit[1] || len(seen) != 4 {
				t.Errorf("χ² is %.1f for %v and %.1f for pairs, with %d values of ρ", χ2(singles), singles, χ2(pairs), len(seen))
			}
		})
	}
}

// The computing parties open the accept bits, their parts of t, the verdict of a
// Load and the blinded combinations. All else that is public is masked.
func TestWhatTheComputationOpens(t *testing.T) {
	want := map[variant][]string{
		genesisMPC: {"accept", "blinded combination", "part of t"},
		reshareMPC: {"blinded combination", "image of a key share", "key is short"},
	}
	for v, labels := range want {
		s, opened := newScene(t, v), map[string]bool{}
		s.participants[0].observe = func(o engine.Opening) {
			if o.Kind == engine.OpenedOutput || o.Kind == engine.OpenedMessage {
				opened[o.Label] = true
			}
		}
		check(t, errors.Join(s.run(t.Context()).errs...))
		if got := slices.Sorted(maps.Keys(opened)); !slices.Equal(got, labels) {
			t.Errorf("%s opens %q, want %q", v, got, labels)
		}
	}
}

// Without blinds, the dealers' total would be three equations in the key.
func TestTotalIsBlinded(t *testing.T) {
	for _, v := range []variant{reshareMPC, reshareCoordinator} {
		s := newScene(t, v)
		key := s.world.key(t, s.base)
		check(t, errors.Join(s.run(t.Context()).errs...))
		bare := s.χ().combine(slices.Concat(mldsa.Flat(key.S1), mldsa.Flat(key.S2)), make([]mldsa.Element, checks))
		if slices.Equal(s.frames(StepTotal, -1)[0].frame[headerSize:], mldsa.Pack(nil, bare)) {
			t.Errorf("%s opens ⟨χ, s⟩", v)
		}
	}
}

func TestImportOfAnotherParameterSet(t *testing.T) {
	w := new(world)
	s := w.stage(must(ProposeGenesis(w.roster(mldsa.MLDSA44, group.ProfileCoordinator, 2, 2), w.terms())))
	s.participants[2].Import = must(mldsa.GenerateKey(mldsa.MLDSA65, rand.Reader))
	if slices.Contains(s.run(t.Context()).errs, nil) {
		t.Error("the key was dealt")
	}
}
