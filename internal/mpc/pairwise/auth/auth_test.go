package auth_test

import (
	"context"
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"testing"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/link/linktest"
	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth/authtest"
)

var testRun = digest.Of("test run")

// A group is all parties of a run.
type group struct {
	meshes  []link.Mesh
	sources []auth.Source
}

func start(tb testing.TB, meshes []link.Mesh) *group {
	tb.Helper()
	g := &group{meshes, make([]auth.Source, len(meshes))}
	g.must(tb, func(i int) (err error) {
		g.sources[i], err = auth.Start(tb.Context(), meshes[i], testRun)
		return err
	})
	return g
}

func (g *group) must(tb testing.TB, party func(i int) error) {
	tb.Helper()
	if err := errors.Join(linktest.Run(g.meshes, func(m link.Mesh) error { return party(m.Self) })...); err != nil {
		tb.Fatal(err)
	}
}

func (g *group) vecs(n int) []auth.Vec {
	views := make([]auth.Vec, len(g.sources))
	for i, s := range g.sources {
		views[i] = s.Key().NewVec(n)
	}
	return views
}

func (g *group) random(t *testing.T, n int) []auth.Vec {
	t.Helper()
	v := g.vecs(n)
	g.must(t, func(i int) error { return g.sources[i].Random(t.Context(), v[i]) })
	return v
}

// open checks every MAC, and returns the value.
func (g *group) open(t *testing.T, views []auth.Vec) block.Bits {
	t.Helper()
	keys := make([]auth.Key, len(views))
	for i, s := range g.sources {
		keys[i] = s.Key()
	}
	value, err := authtest.Open(keys, views)
	if err != nil {
		t.Fatal(err)
	}
	return value
}

// checkBalanced requires n bits to be within six deviations of half ones.
func checkBalanced(t *testing.T, what string, v block.Bits, n int) {
	t.Helper()
	excess := -n
	for _, word := range v {
		excess += 2 * bits.OnesCount64(word)
	}
	if n >= 1000 && excess*excess > 36*n {
		t.Errorf("%s: %d more ones than zeros in %d bits", what, excess, n)
	}
}

// checkTriples takes n triples and checks them. It returns a hash of one MAC of
// each, which tells triples apart.
func (g *group) checkTriples(t *testing.T, n int) []block.Block {
	t.Helper()
	a, b, c := g.vecs(n), g.vecs(n), g.vecs(n)
	g.must(t, func(i int) error { return g.sources[i].Triples(t.Context(), a[i], b[i], c[i]) })
	x, y, want := g.open(t, a), g.open(t, b), block.NewBits(n)
	if want.AND(x, y); !slices.Equal(g.open(t, c), want) {
		t.Fatalf("of %d triples, some have c ≠ a ∧ b", n)
	}
	checkBalanced(t, "a", x, n)
	checkBalanced(t, "b", y, n)
	return slices.Concat(a[0].MAC[1], b[0].MAC[1])
}

func TestRealSource(t *testing.T) {
	for parties, sizes := range map[int][]int{
		2: {0, 1, 63, 3000, 5000, 70_001, 400_000, 100},
		3: {1, 4097, 20_000},
		5: {9000},
	} {
		t.Run(fmt.Sprint(parties), func(t *testing.T) {
			g := start(t, link.Meshes(parties))
			var macs []block.Block
			for _, n := range sizes {
				v := g.random(t, n)
				checkBalanced(t, "random bits", g.open(t, v), n)
				macs = slices.Concat(macs, v[0].MAC[1], g.checkTriples(t, n))
			}
			words := make([]uint64, len(macs))
			for i, m := range macs {
				words[i] = m.Hi
			}
			if slices.Sort(words); len(slices.Compact(words)) != len(macs) {
				t.Error("something was delivered twice")
			}
			for i, s := range g.sources {
				if low := s.Key().Δ.Bit(0); (low == 1) != (i == 0) {
					t.Errorf("bit 0 of party %d's Δ is %d", i, low)
				}
			}
		})
	}
}

func TestIdealSource(t *testing.T) {
	for parties := 2; parties <= 4; parties++ {
		g := &group{link.Meshes(parties), authtest.Sources(parties, 7)}
		for _, n := range []int{0, 1, 100, 2000} {
			checkBalanced(t, "random bits", g.open(t, g.random(t, n)), n)
			g.checkTriples(t, n)
		}
	}
}

func BenchmarkStart(b *testing.B) {
	for _, parties := range []int{2, 3, 5} {
		b.Run(fmt.Sprint(parties), func(b *testing.B) {
			for b.Loop() {
				start(b, link.Meshes(parties))
			}
		})
	}
}

// benchmark has all parties take count lanes in pieces, as an evaluator would.
func benchmark(b *testing.B, unit string, take func(ctx context.Context, s auth.Source, v [3]auth.Vec) error) {
	b.Helper()
	const count, piece = 182 * 2048, 8192
	for _, parties := range []int{2, 3, 5} {
		b.Run(fmt.Sprint(parties), func(b *testing.B) {
			net := link.NewNetwork(parties, link.Shape{})
			g := start(b, net.Meshes())
			x, y, z := g.vecs(piece), g.vecs(piece), g.vecs(piece)
			round := func(i int) error {
				g.sources[i].Expect(count, count)
				for range count / piece {
					if err := take(b.Context(), g.sources[i], [3]auth.Vec{x[i], y[i], z[i]}); err != nil {
						return err
					}
				}
				return nil
			}
			g.must(b, round)
			net.Take()
			for b.Loop() {
				g.must(b, round)
			}
			total := float64(b.N * (count / piece * piece))
			b.ReportMetric(total/b.Elapsed().Seconds(), unit+"s/s")
			b.ReportMetric(float64(net.Take().Sent[0])/total, "sent-B/"+unit)
		})
	}
}

func BenchmarkTriples(b *testing.B) {
	benchmark(b, "triple", func(ctx context.Context, s auth.Source, v [3]auth.Vec) error {
		return s.Triples(ctx, v[0], v[1], v[2])
	})
}

func BenchmarkRandom(b *testing.B) {
	benchmark(b, "bit", func(ctx context.Context, s auth.Source, v [3]auth.Vec) error { return s.Random(ctx, v[0]) })
}
