package proof

import (
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/pairwise/gates"
)

// Lengths below 16 take the portable code, and others the kernels where there
// are any, with a portable tail.
var lengths = []int{1, 15, 16, 17, 64, 1000}

func toBig(x block.Block) *big.Int {
	b := x.Append(nil)
	slices.Reverse(b)
	return new(big.Int).SetBytes(b)
}

func toBlock(x *big.Int) block.Block {
	b := x.FillBytes(make([]byte, block.Size))
	slices.Reverse(b)
	return block.FromBytes(b)
}

func TestReduceTakesAllBitsModQCubed(t *testing.T) {
	rng, q := rand.New(rand.NewPCG(1, 0)), big.NewInt(Q)
	blocks := []block.Block{{}, {Lo: 1<<64 - 1, Hi: 1<<64 - 1}}
	for range 20000 {
		x := block.Block{Lo: rng.Uint64(), Hi: rng.Uint64()}
		// Where a digit is about to carry, an estimated quotient is most easily wrong.
		power := new(big.Int).Exp(q, big.NewInt(1+rng.Int64N(3)), nil)
		multiple := toBig(x)
		multiple.Mul(multiple.Div(multiple, power), power)
		blocks = append(blocks, x, toBlock(multiple), toBlock(multiple.Sub(multiple, big.NewInt(1))))
	}
	for _, step := range []int{1, 1000} {
		for part := range slices.Chunk(blocks, step) {
			got := newVector(len(part))
			reduce(got, part)
			for i, x := range part {
				rest, digit := toBig(x), new(big.Int)
				for c := range got {
					if rest.DivMod(rest, q, digit); uint64(got[c][i]) != digit.Uint64() {
						t.Fatalf("digit %d of %v is %d, want %d", c, toBig(x), got[c][i], digit)
					}
				}
			}
		}
	}
}

func TestDivide(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 0))
	for range 100000 {
		multiple := rng.Uint64() >> (1 + rng.IntN(63)) / Q * Q
		for _, x := range []uint64{multiple, max(multiple, 1) - 1, 1<<63 - 1} {
			if quotient, rest := divide(x); quotient != x/Q || uint64(rest) != x%Q {
				t.Fatalf("divide(%d) = %d, %d", x, quotient, rest)
			}
		}
	}
}

// elements favours the edges of the field.
func elements(rng *rand.Rand, n int) []uint32 {
	x := make([]uint32, n)
	for i := range x {
		x[i] = [...]uint32{0, 1, Q - 1, rng.Uint32N(Q)}[rng.IntN(4)]
	}
	return x
}

func randomBits(rng *rand.Rand, n int) block.Bits {
	b := block.NewBits(n)
	for i := range b {
		b[i] = rng.Uint64()
	}
	return b
}

func mod(x int64) uint32 { return uint32((x%Q + Q) % Q) }

func TestFold(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 0))
	for _, n := range lengths {
		for width := 1; width <= 32; width++ {
			keys, flip, f := elements(rng, width*n), elements(rng, 1)[0], make([]block.Bits, width)
			for k := range f {
				f[k] = randomBits(rng, n)
			}
			got := make([]uint32, n)
			fold(got, keys, f, flip)
			for i := range got {
				var want int64
				for k := range f {
					bit := int64(f[k].Get(i))
					want += ((1-2*bit)*int64(keys[k*n+i]) + bit*int64(flip)) << k
				}
				if got[i] != mod(want) {
					t.Fatalf("lane %d of %d, width %d: got %d, want %d", i, n, width, got[i], mod(want))
				}
			}
		}
	}
}

// The verifier's and the prover's arithmetic of steps 3 and 5, against the formulas.
func TestDifferences(t *testing.T) {
	rng := rand.New(rand.NewPCG(4, 0))
	for _, n := range slices.Repeat(lengths, 8) {
		zero, one, α, b := elements(rng, n), elements(rng, n), elements(rng, 1)[0], randomBits(rng, n)
		d, m, held, other := slices.Clone(one), make([]uint32, n), make([]uint32, n), make([]uint32, n)
		for k := range n {
			pair := [2]uint32{zero[k], one[k]}
			held[k], other[k] = pair[b.Get(k)], pair[1-b.Get(k)]
		}
		difference(d, zero, α)
		addIf(m, held, d, b)
		for k := range n {
			if d[k] != mod(int64(zero[k])+int64(α)-int64(one[k])) || m[k] != mod(int64(zero[k])+int64(b.Get(k))*int64(α)) {
				t.Fatalf("element %d of %d: d = %d, m = %d", k, n, d[k], m[k])
			}
		}
		if mismatch(other, m, d, b, α) != 0 {
			t.Fatalf("%d right differences are refused", n)
		}
		for k := range n {
			wrong := slices.Clone(d)
			wrong[k] = add(d[k], 1)
			if addIf(m, held, wrong, b); mismatch(other, m, wrong, b, α) == 0 {
				t.Fatalf("a wrong difference %d of %d passes, for the bit %d", k, n, b.Get(k))
			}
		}
	}
}

// The hash of the columns, of the bits and of the MACs is one function:
// Σ χ_k·x_k + Σ X^j·pad_j.
func TestCheckHashMatchesItsDefinition(t *testing.T) {
	const n = 2500
	m := make(matrix, extendedRows(n))
	block.NewPRG(block.Block{}).Blocks(m)
	χ := newChallenge(block.Block{Lo: 7}, len(m))
	got := m.hashAndTranspose(χ)

	var want [κ]block.Block
	var macs block.Block
	coefficient := block.Block{Lo: 1}
	for k, row := range m {
		if k >= κ && k%κ == 0 {
			coefficient = χ[k/κ]
		}
		for j := range want {
			want[j] = want[j].XOR(coefficient.If(row.Bit(j)))
		}
		if k < κ+n {
			macs = macs.XOR(coefficient.Mul(row))
		}
		coefficient = coefficient.MulX()
	}
	if got != want || χ.hashMACs(m[:κ], m[κ:κ+n]) != macs {
		t.Error("the hash differs from its definition")
	}
}

// Equal seeds show whether two columns have a counter in common.
func TestColumnsShareNoCounter(t *testing.T) {
	seen := make(map[block.Block]bool)
	for i, s := range []Setup{
		{Verifier: 1}, {Verifier: 2}, {Prover: 1},
		{Verifier: 1, Base: gates.Tweak{Serial: 1}}, {Verifier: 1, Base: gates.Tweak{Salt: 1 << 40}},
	} {
		for j := range κ {
			column := make([]block.Block, 3)
			s.expand(column, j, new(block.Block))
			for _, x := range column {
				if seen[x] {
					t.Fatalf("setup %d, column %d: a counter serves twice", i, j)
				}
				seen[x] = true
			}
		}
	}
}

func newVector(n int) vector { return vectorIn(block.Make(vectorBlocks(n)), n) }
