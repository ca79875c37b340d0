package gadget

import (
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/circuit"
)

const (
	q     = mldsa.Q
	ones  = 1<<Width - 1
	lanes = 1 << 12
)

var long = os.Getenv("QUORATE_LONG") == "1"

// A bench runs a gadget on rows of numbers, and hands each row with its
// results to a check.
type bench struct {
	circuit.Builder
	in, out []int // widths
	c       *circuit.Circuit
	columns [][]uint32
	check   func(in, out []uint32)
}

func (b *bench) words(count, width int) []circuit.Word {
	var words []circuit.Word
	for range count {
		words = append(words, b.InputWord(width, lanes))
		b.in = append(b.in, width)
	}
	return words
}

func (b *bench) finish(check func(in, out []uint32), outputs ...circuit.Word) {
	for _, w := range outputs {
		b.out = append(b.out, len(w))
	}
	b.c, b.check, b.columns = b.Build(slices.Concat(outputs...)...), check, make([][]uint32, len(b.in))
}

func (b *bench) try(row ...uint32) {
	for i, x := range row {
		b.columns[i] = append(b.columns[i], x&(1<<b.in[i]-1))
	}
	if len(b.columns[0]) == lanes {
		b.flush()
	}
}

func (b *bench) flush() {
	var planes []circuit.Plain
	for i, column := range b.columns {
		planes = append(planes, circuit.Planes(append(column, make([]uint32, lanes-len(column))...), b.in[i])...)
	}
	planes = b.c.Eval(planes)
	var results [][]uint32
	for _, width := range b.out {
		results, planes = append(results, circuit.Values(planes[:width], lanes)), planes[width:]
	}
	in, out := make([]uint32, len(b.in)), make([]uint32, len(b.out))
	for lane := range b.columns[0] {
		for i := range in {
			in[i] = b.columns[i][lane]
		}
		for i := range out {
			out[i] = results[i][lane]
		}
		b.check(in, out)
	}
	for i := range b.columns {
		b.columns[i] = b.columns[i][:0]
	}
}

func total(xs []uint32) (s int) {
	for _, x := range xs {
		s += int(x)
	}
	return s
}

func mod(x, m int) int { return (x%m + m) % m }

func abs(x int) int { return max(x, -x) }

// summands returns n numbers of 23 bits, canonical or not, whose sum is x.
func summands(rng *rand.Rand, x, n int) []uint32 {
	out := make([]uint32, n)
	for i := range out {
		least, most := max(0, x-(n-1-i)*ones), min(x, ones)
		out[i] = uint32(least + rng.IntN(most-least+1))
		x -= int(out[i])
	}
	return out
}

// sums visits what n inputs can add up to; the gadgets read nothing else of them,
// but for the shallow ones' carry from the low bits, which random summands vary.
// It visits all sums near a number congruent to target, near a multiple of 2²²
// or near the largest, and a sample of the rest. In a long run it visits every
// sum of up to two inputs.
func sums(rng *rand.Rand, n, target, radius int, visit func(x int)) {
	most := n * ones
	around := func(centre, radius int) {
		for x := max(0, centre-radius); x <= min(most, centre+radius); x++ {
			visit(x)
		}
	}
	if long && n <= 2 {
		around(0, most)
		return
	}
	step := max(1, n/3)
	for i := 0; i <= n; i += step {
		around(target+i*q, radius)
	}
	around(target+(most-target)/q*q, radius)
	for i := 0; i <= 2*n; i += step {
		around(i<<22, 64)
	}
	around(most, 64)
	for range 20_000 / step {
		visit(rng.IntN(most + 1))
	}
}

func eachSize(t *testing.T, parties []int, test func(t *testing.T, p *mldsa.Params, n int, rng *rand.Rand)) {
	for _, p := range mldsa.AllParams() {
		for _, n := range parties {
			t.Run(fmt.Sprintf("%s/%d", p, n), func(t *testing.T) { test(t, p, n, rand.New(rand.NewPCG(1, uint64(n)))) })
		}
	}
}

// setCounts returns the numbers of sets in the majority signer: all in a long run.
func setCounts() []int {
	if long {
		return []int{3, 10, 35}
	}
	return []int{3}
}

func TestSplitIsCanonicalForAnyShares(t *testing.T) {
	testSplit(t, Split, []int{4, 18, 20}, []int{1, 2, 15})
}

func TestShallowSplitIsCanonicalForAnyShares(t *testing.T) {
	testSplit(t, SplitShallow, []int{18, 20}, setCounts())
}

func testSplit(t *testing.T, split func(*circuit.Builder, circuit.Word, []circuit.Word) (circuit.Word, mldsa.Element), widths, counts []int) {
	for _, width := range widths {
		for _, n := range counts {
			t.Run(fmt.Sprintf("%d bits/%d", width, n), func(t *testing.T) {
				rng := rand.New(rand.NewPCG(uint64(width), uint64(n)))
				var b bench
				last, offset := split(&b.Builder, b.words(1, width)[0], b.words(n, Width))
				b.finish(func(in, out []uint32) {
					if want := mod(int(in[0])+int(offset)-total(in[1:]), q); int(out[0]) != want {
						t.Fatalf("%d bits: Split%v = %d, want %d", width, in, out[0], want)
					}
				}, last)
				for _, x := range []uint32{0, 1<<width - 1, rng.Uint32N(1 << width)} {
					sums(rng, n, mod(int(x)+int(offset), q), δ+9, func(s int) {
						b.try(append([]uint32{x}, summands(rng, s, n)...)...)
					})
				}
				for range 20_000 {
					b.try(append([]uint32{rng.Uint32()}, summands(rng, rng.IntN(n*ones), n)...)...)
				}
				b.flush()
			})
		}
	}
}

func TestKeyIsShortExactlyWithinEta(t *testing.T) {
	eachSize(t, []int{2, 3, 5, 16, 35}, func(t *testing.T, p *mldsa.Params, n int, rng *rand.Rand) {
		var b bench
		k := SmallBits(p)
		short, shifted := Key(&b.Builder, p, b.words(n, Width))
		b.finish(func(in, out []uint32) {
			s := mod(total(in[:n])-int(KeyOffset(p))+q/2, q) - q/2
			if (out[0] == 1) != (abs(s) <= p.Eta) {
				t.Fatalf("s = %d from %v: short = %d", s, in, out[0])
			}
			if out[0] == 1 && mod(total(in[n:])+int(out[1]), 1<<k) != s+p.Eta {
				t.Fatalf("s = %d from %v: last share %d", s, in, out[1])
			}
		}, circuit.Word{short}, SplitSmall(&b.Builder, shifted, b.words(n-1, k)))
		try := func(x int) {
			row := summands(rng, x, n)
			for range n - 1 {
				row = append(row, rng.Uint32())
			}
			b.try(row...)
		}
		sums(rng, n, int(KeyOffset(p)), 300, try)
		for x := int(KeyOffset(p)); x < n*ones; x += q {
			for bit := range Width {
				for s := -p.Eta; s <= p.Eta; s++ {
					try(min(x+s+1<<bit, n*ones))
					try(max(x+s-1<<bit, 0))
				}
			}
		}
		b.flush()
	})
}

// pushes visits the values of u at which the verdict on a coefficient changes,
// given its distance to the bound, with the extremes and one at random.
func pushes(rng *rand.Rand, p *mldsa.Params, slack int, visit func(u int)) {
	visit(rng.IntN(2*p.Beta+1) - p.Beta)
	if slack > 4*p.Beta {
		return
	}
	for _, u := range []int{p.Beta, slack - 1, slack, slack + 1} {
		if abs(u) <= p.Beta {
			visit(u)
			visit(-u)
		}
	}
}

func signed(x, k int) int { return mod(x+1<<(k-1), 1<<k) - 1<<(k-1) }

func TestNonceEdgeOnEveryNonce(t *testing.T) {
	eachSize(t, []int{2}, func(t *testing.T, p *mldsa.Params, n int, rng *rand.Rand) {
		var b bench
		k := SmallBits(p)
		e := EdgeOf(NonceEdge(&b.Builder, p, b.words(1, p.ZBits())[0]).Wires())
		b.finish(func(in, out []uint32) {
			z := p.Gamma1 - int(in[0]) + signed(total(in[1:]), k)
			if (out[0] == 1) != (abs(z) < p.Gamma1-p.Beta) {
				t.Fatalf("z = %d from %v: passes = %d", z, in, out[0])
			}
		}, circuit.Word{e.Passes(&b.Builder, b.words(n, k))})
		for r := range 2 * p.Gamma1 {
			try := func(u int) {
				mask := rng.Uint32()
				b.try(uint32(r), mask, uint32(u)-mask)
			}
			if min(r, 2*p.Gamma1-r) > 1<<k+8 {
				try(p.Beta * (r&2 - 1))
				continue
			}
			for u := -p.Beta; u <= p.Beta; u++ {
				try(u)
			}
		}
		b.flush()
	})
}

// decompose is FIPS 204, Algorithm 36, as printed.
func decompose(p *mldsa.Params, r int) (r1, r0 int) {
	r = mod(r, q)
	r0 = r % (2 * p.Gamma2)
	if r0 > p.Gamma2 {
		r0 -= 2 * p.Gamma2
	}
	if r-r0 == q-1 {
		return 0, r0 - 1
	}
	return (r - r0) / (2 * p.Gamma2), r0
}

func TestDecomposeAndItsEdge(t *testing.T) {
	parties := []int{2, 3}
	if long {
		parties = append(parties, 5, 16, 255)
	}
	testDecompose(t, parties, func(b *circuit.Builder, p *mldsa.Params, shares []circuit.Word) (circuit.Word, Edge, mldsa.Element) {
		w1, e := Decompose(b, p, shares)
		return w1, e, DecomposeOffset(p)
	})
}

func TestShallowDecomposeAndItsEdge(t *testing.T) { testDecompose(t, setCounts(), DecomposeShallow) }

func testDecompose(t *testing.T, parties []int, gadget func(*circuit.Builder, *mldsa.Params, []circuit.Word) (circuit.Word, Edge, mldsa.Element)) {
	eachSize(t, parties, func(t *testing.T, p *mldsa.Params, n int, rng *rand.Rand) {
		var b bench
		k, mInv := SmallBits(p), int(mldsa.Element(p.M).Inv())
		w1, e, offset := gadget(&b.Builder, p, b.words(n, Width))
		wOf := func(x int) int { return mod(x-int(offset), q) * mInv % q }
		if len(w1) != p.W1Bits() || len(e.Wires()) != EdgeWires(p) {
			t.Fatalf("w1 has %d wires and the edge %d", len(w1), len(e.Wires()))
		}
		b.finish(func(in, out []uint32) {
			w, u := wOf(total(in[:n])), signed(total(in[n:]), k)
			w1, _ := decompose(p, w)
			_, r0 := decompose(p, w-u)
			if int(out[0]) != w1 || (out[1] == 1) != (abs(r0) < p.Gamma2-p.Beta) {
				t.Fatalf("w = %d, u = %d from %v: got %v, want w1 = %d and the verdict on %d", w, u, in, out, w1, r0)
			}
		}, w1, circuit.Word{e.Passes(&b.Builder, b.words(2, k))})
		sums(rng, n, mod(int(offset)-p.M*p.Gamma2, q), 1<<δBits+64, func(x int) {
			_, w0 := decompose(p, wOf(x))
			pushes(rng, p, p.Gamma2-p.Beta-abs(w0), func(u int) {
				mask := rng.Uint32()
				b.try(append(summands(rng, x, n), mask, uint32(u)-mask)...)
			})
		})
		b.flush()
	})
}

// A folded sum is largest and least where the low bits of its terms are, whatever
// their top bits add up to.
func TestFoldedSumStaysInItsRange(t *testing.T) {
	for _, n := range []int{3, 4, 10, 11, 35, 36} {
		var b bench
		rng := rand.New(rand.NewPCG(2, uint64(n)))
		s, most, bias := foldedSum(&b.Builder, b.words(n, Width))
		b.finish(func(in, out []uint32) {
			if got := int(out[0]); got < δ || got > int(most) || mod(got-total(in)-int(bias), q) != 0 {
				t.Fatalf("foldedSum%v = %d, with a bias of %d", in, got, bias)
			}
		}, s)
		for range lanes {
			row, low := summands(rng, rng.IntN(n*ones), n), uint32(1)<<rng.IntN(Width+1)-1
			for i := range row {
				row[i] |= low
			}
			b.try(row...)
			for i := range row {
				row[i] &^= low
			}
			b.try(row...)
		}
		b.flush()
	}
}
