package majority

import (
	"fmt"
	"math"
	"math/bits"
	"slices"
	"testing"

	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/mldsa/mldsatest"
	"github.com/quorate/quorate/internal/mpc/circuit"
	mpc "github.com/quorate/quorate/internal/mpc/majority"
)

// A secret that is zero, fixed or reused still gives valid signatures. So the tests
// here put every share and every sum side by side, in words of 64 random bits.
type ledger struct {
	t    *testing.T
	seen map[uint64]string
}

// fresh requires words that have not been seen, with about half of their bits set.
func (l ledger) fresh(name string, words []uint64) {
	ones := 0
	for _, word := range words {
		if other, ok := l.seen[word]; ok {
			l.t.Fatalf("%s repeats a word of %s", name, other)
		}
		l.seen[word], ones = name, ones+bits.OnesCount64(word)
	}
	// Seven standard deviations.
	if n := float64(64 * len(words)); math.Abs(float64(ones)-n/2) > 3.5*math.Sqrt(n) {
		l.t.Fatalf("%s has %d ones in %d words", name, ones, len(words))
	}
}

func (l ledger) freshNumbers(name string, values []uint32, width int) {
	for bit, plane := range circuit.Planes(values, width) {
		l.fresh(fmt.Sprintf("bit %d of %s", bit, name), plane)
	}
}

// bySet returns one copy of each set's share.
func bySet[T any](parties []*party, share func(p *party, k int) T) (shares []T) {
	var sets []mpc.Set
	for _, p := range parties {
		for k, set := range p.run.Held() {
			if !slices.Contains(sets, set) {
				sets, shares = append(sets, set), append(shares, share(p, k))
			}
		}
	}
	return shares
}

func (l ledger) attempt(name string, c *circuits, shares []attemptShare) {
	words := c.keyLanes / 64
	y, g := make([]mldsa.Poly, c.L), make([]uint32, c.keyLanes)
	masks := make(circuit.Plain, factors*words+1+verdictBits)
	for set, share := range shares {
		name := fmt.Sprintf("share %d of %s", set, name)
		l.freshNumbers("y in "+name, toLanes(make([]uint32, c.yLanes), share.y), 23)
		mldsa.Add(y, y, share.y)
		own := make([]uint32, c.keyLanes)
		for i, x := range share.g {
			own[i], g[i] = uint32(x), g[i]+uint32(x)
		}
		l.freshNumbers("g in "+name, own, c.κ)
		ownMasks := slices.Concat([]uint64(share.comparison[:factors*words]), []uint64{share.triple.a}, share.triple.columns[:])
		l.fresh("the masks in "+name, ownMasks)
		masks = xor(masks, ownMasks)
	}
	l.freshNumbers("g of "+name, g, c.κ)
	l.fresh("the masks of "+name, masks)
	r := make([]uint32, c.yLanes)
	for i, x := range mldsa.Flat(y) {
		if r[i] = uint32(int32(c.Gamma1) - x.Centered()); r[i] >= uint32(2*c.Gamma1) {
			l.t.Fatalf("y of %s is out of range", name)
		}
	}
	l.freshNumbers("r of "+name, r, c.ZBits())
}

func TestEveryMaskAndNonceIsFresh(t *testing.T) {
	l := ledger{t, map[uint64]string{0: "zero", math.MaxUint64: "all ones"}}
	for _, size := range []struct {
		p         *mldsa.Params
		threshold int
		batches   []int
	}{{mldsa.MLDSA65, 2, []int{1, 9, 3}}, {mldsa.MLDSA44, 3, []int{3, 2}}} {
		d := deal(t, mldsatest.StdCase(t, size.p, 0).Key, size.threshold)
		for run := range 2 { // with one key and one session
			parties := (&trial{dealt: d}).bareParties(t, size.batches...)
			c, names := parties[0].circuits, map[[2]uint64]bool{}
			for i, a := range parties[0].fresh {
				name := [2]uint64{a.(*attempt).job, a.(*attempt).index}
				if names[name] {
					t.Errorf("two attempts are named %v", name)
				}
				names[name] = true
				shares := bySet(parties, func(p *party, k int) attemptShare { return p.fresh[i].(*attempt).shares[k] })
				l.attempt(fmt.Sprintf("attempt %v of run %d", name, run), c, shares)
			}
			for set, k := range bySet(parties, func(p *party, k int) [2][]mldsa.NTTPoly {
				return [...][]mldsa.NTTPoly{p.key.(*key).s1Hat[k], p.key.(*key).σHat[k]}
			}) {
				for i, width := range []int{23, c.κ} {
					polys := make([]mldsa.Poly, len(k[i]))
					mldsa.InverseNTT(polys, k[i])
					l.freshNumbers(fmt.Sprintf("share %d of the key in run %d", set, run), toLanes(make([]uint32, len(polys)*mldsa.N), polys), width)
				}
			}
		}
	}
}

func TestWipingLeavesNoSecret(t *testing.T) {
	p := (&trial{dealt: deal(t, mldsatest.StdCase(t, mldsa.MLDSA44, 0).Key, 2)}).bareParties(t, 1)[1]
	a, k := p.fresh[0].(*attempt), p.key.(*key)
	shares, parts := a.shares, slices.Clone(a.shares)
	a.Wipe()
	k.Wipe()
	for i, share := range parts {
		if !isZero(share.y) || !isZero(share.g) || !isZero(share.w1) || !isZero(share.comparison) || shares[i].triple != (verdictTriple{}) ||
			!isZero(k.s1Hat[i]) || !isZero(k.σHat[i]) {
			t.Errorf("share %d is not erased", i)
		}
	}
	if p.share.S1 != nil {
		t.Error("the signer keeps the caller's share")
	}
}

func isZero[T comparable](v []T) bool { return slices.Equal(v, make([]T, len(v))) }
