package auth_test

import (
	"slices"
	"testing"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth/authtest"
)

func TestVecOperationsKeepTheMACs(t *testing.T) {
	const parties, n = 3, 203
	g := &group{link.Meshes(parties), authtest.Sources(parties, 1)}
	a, b := g.random(t, n), g.random(t, n)
	x, y, public := g.open(t, a), g.open(t, b), g.open(t, g.random(t, n))

	for name, op := range map[string]struct {
		do   func(k auth.Key, v, b auth.Vec) // v starts as a
		want func(lane int) uint64
	}{
		"XOR":       {func(_ auth.Key, v, b auth.Vec) { v.XOR(v, b) }, func(i int) uint64 { return x.Get(i) ^ y.Get(i) }},
		"XORIf":     {func(_ auth.Key, v, b auth.Vec) { v.XORIf(v, b, public) }, func(i int) uint64 { return x.Get(i) ^ y.Get(i)&public.Get(i) }},
		"AddPublic": {func(k auth.Key, v, _ auth.Vec) { k.AddPublic(v, 2, public) }, func(i int) uint64 { return x.Get(i) ^ public.Get(i) }},
		"Not":       {func(k auth.Key, v, _ auth.Vec) { k.Not(v) }, func(i int) uint64 { return x.Get(i) ^ 1 }},
		"Part":      {func(k auth.Key, v, b auth.Vec) { k.Part(v, b, 1) }, b[1].Bits.Get},
		"Wipe":      {func(_ auth.Key, v, _ auth.Vec) { v.Wipe() }, func(int) uint64 { return 0 }},
		"CopyLanes": {func(_ auth.Key, v, b auth.Vec) { v.CopyLanes(7, b.Slice(64, n), 3, 100) }, func(i int) uint64 {
			if i < 7 || i >= 107 {
				return x.Get(i)
			}
			return y.Get(i + 60)
		}},
	} {
		v, want := g.vecs(n), block.NewBits(n)
		for i, s := range g.sources {
			v[i].Set(a[i])
			op.do(s.Key(), v[i], b[i])
		}
		for lane := range n {
			want.Set(lane, op.want(lane))
		}
		if !slices.Equal(g.open(t, v), want) {
			t.Errorf("%s gives the wrong value", name)
		}
	}
}

func TestOpenNoticesAWrongMAC(t *testing.T) {
	g := &group{link.Meshes(2), authtest.Sources(2, 1)}
	v := g.random(t, 10)
	v[1].Bits[0] ^= 1 << 9
	if _, err := authtest.Open([]auth.Key{g.sources[0].Key(), g.sources[1].Key()}, v); err == nil {
		t.Error("a flipped share was accepted")
	}
}
