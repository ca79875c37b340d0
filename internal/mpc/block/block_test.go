package block

import (
	"bytes"
	"crypto/aes"
	"math/rand/v2"
	"slices"
	"testing"
)

// Every function is compared with a literal reference, under every kernel set.

var lengths = []int{0, 1, 3, 4, 5, 15, 16, 17, 31, 32, 33, 39, 63, 64, 65, 127, 300, 1024}

func each(t *testing.T, test func(t *testing.T, rng *rand.Rand)) {
	t.Helper()
	for name := range kernelSets {
		t.Run(name, func(t *testing.T) { test(t, rand.New(rand.NewPCG(1, 2))) })
	}
}

func randomBlocks(rng *rand.Rand, n int) []Block {
	v := make([]Block, n)
	for i := range v {
		v[i] = Block{rng.Uint64(), rng.Uint64()}
	}
	return v
}

func randomBits(rng *rand.Rand, n int) Bits {
	b := NewBits(n)
	for i := range b {
		b[i] = rng.Uint64()
	}
	return b
}

func literalAES(t *testing.T, key, x Block) Block {
	t.Helper()
	c, err := aes.NewCipher(key.Append(nil))
	if err != nil {
		t.Fatal(err)
	}
	b := x.Append(nil)
	c.Encrypt(b, b)
	return FromBytes(b)
}

func literalMul(a, b Block) Block {
	var p [255]uint64
	for i := range 128 {
		for j := range 128 {
			p[i+j] ^= a.Bit(i) & b.Bit(j)
		}
	}
	for i := 254; i >= 128; i-- {
		for _, e := range []int{7, 2, 1, 0} {
			p[i-128+e] ^= p[i]
		}
	}
	out := NewBits(128)
	for i := range 128 {
		out.Set(i, p[i])
	}
	return Block{out[0], out[1]}
}

func TestXORAndSelection(t *testing.T) {
	each(t, func(t *testing.T, rng *rand.Rand) {
		for _, n := range lengths {
			a, b, c, bits := randomBlocks(rng, n), randomBlocks(rng, n), randomBlocks(rng, 1)[0], randomBits(rng, n)
			pick := func(i int, x Block) Block { return []Block{{}, x}[bits.Get(i)] }
			check := func(name string, op func(dst []Block), want func(i int) Block) {
				dst := append(slices.Clone(a), c) // in place, with a guard behind it
				op(dst[:n])
				for i := range n {
					if dst[i] != want(i) {
						t.Fatalf("%s of %d blocks is wrong at %d", name, n, i)
					}
				}
				if dst[n] != c {
					t.Fatalf("%s of %d blocks writes past the end", name, n)
				}
			}
			check("XOR", func(d []Block) { XOR(d, d, b) }, func(i int) Block { return a[i].XOR(b[i]) })
			check("XORConst", func(d []Block) { XORConst(d, b, c) }, func(i int) Block { return b[i].XOR(c) })
			check("XORIf", func(d []Block) { XORIf(d, b, d, bits) }, func(i int) Block { return b[i].XOR(pick(i, a[i])) })
			e, eBits := randomBlocks(rng, n), randomBits(rng, n)
			check("XORIf2", func(d []Block) { XORIf2(d, d, b, e, bits, eBits) }, func(i int) Block { return a[i].XOR(pick(i, b[i])).XOR(e[i].If(eBits.Get(i))) })
			check("XORConstIf", func(d []Block) { XORConstIf(d, d, c, bits) }, func(i int) Block { return a[i].XOR(pick(i, c)) })

			var sum Block
			low, got := NewBits(n), randomBits(rng, n)
			for i := range a {
				sum = sum.XOR(pick(i, a[i]))
				low.Set(i, a[i].Lo)
			}
			if LowBits(a, got); !slices.Equal(got, low) || SumIf(a, bits) != sum {
				t.Fatalf("LowBits or SumIf of %d blocks is wrong", n)
			}
		}
	})
}

func TestPRGIsAESInCounterMode(t *testing.T) {
	each(t, func(t *testing.T, rng *rand.Rand) {
		seed := randomBlocks(rng, 1)[0]
		g, at := NewPRG(seed), uint64(0)
		for _, n := range lengths {
			got := make([]Block, n)
			g.Blocks(got)
			for i := range got {
				if got[i] != literalAES(t, seed, Block{Lo: at}) {
					t.Fatalf("block %d is wrong", at)
				}
				at++
			}
		}
		want, read := make([]Block, 200), make([]byte, 199*Size-3)
		g.At(want, Block{Lo: at})
		if _, _ = g.Read(read); !bytes.Equal(read, Bytes(want)[:len(read)]) || g.Block() != want[199] {
			t.Error("Read does not follow the stream")
		}
	})
}

func TestHash(t *testing.T) {
	each(t, func(t *testing.T, rng *rand.Rand) {
		for _, n := range append(lengths, 5000) {
			src, offset, tweak := randomBlocks(rng, n), randomBlocks(rng, 1)[0], Block{^uint64(20), rng.Uint64()}
			got := slices.Clone(src)
			Hash(got, got, offset, tweak)
			var sum Block
			for i := range src {
				src[i] = src[i].XOR(offset)
				k := Block{tweak.Lo + uint64(i), tweak.Hi}
				key := FromBytes([]byte("quorate/tccr/v1.")).XOR(Block{k.Lo / 2048 * 2048, k.Hi})
				inner := literalAES(t, key, src[i])
				if got[i] != literalAES(t, key, inner.XOR(k)).XOR(inner) {
					t.Fatalf("hash %d of %d is wrong", i, n)
				}
				sum = sum.XOR(got[i])
			}
			if HashSum(src, tweak) != sum {
				t.Fatalf("sum of %d hashes is wrong", n)
			}
		}
	})
}

func TestField(t *testing.T) {
	each(t, func(t *testing.T, rng *rand.Rand) {
		ones := Block{^uint64(0), ^uint64(0)} // the most carries
		if ones.Mul(ones) != literalMul(ones, ones) {
			t.Error("the square of all ones is wrong")
		}
		for _, n := range lengths[:len(lengths)-1] {
			a, b := randomBlocks(rng, n), randomBlocks(rng, n)
			var want, packed Block
			power := Block{Lo: 1}
			for i := range a {
				want = want.XOR(literalMul(a[i], b[i]))
				if i < 128 {
					packed, power = packed.XOR(a[i].Mul(power)), power.Mul(Block{Lo: 2})
				}
			}
			if InnerProduct(a, b) != want || Pack(a[:min(n, 128)]) != packed {
				t.Fatalf("InnerProduct or Pack of %d blocks is wrong", n)
			}
		}
	})
}

func TestTile(t *testing.T) {
	each(t, func(t *testing.T, rng *rand.Rand) {
		columns, χ := (*Tile)(randomBlocks(rng, TileRows)), (*Column)(randomBlocks(rng, 2*ColumnBlocks))
		rows := *columns
		rows.Transpose(new(Tile))
		var sums ColumnSums
		sums.Add(columns, χ)
		sums.Add(&rows, χ)
		for j := range 128 {
			for i := range TileRows {
				if rows[i].Bit(j) != columns.Column(j)[i/128].Bit(i%128) {
					t.Fatalf("row %d, column %d is wrong", i, j)
				}
			}
			if sums.Sum(j) != InnerProduct(columns.Column(j)[:], χ[:]).XOR(InnerProduct(rows.Column(j)[:], χ[:])) {
				t.Fatalf("the sum of column %d is wrong", j)
			}
		}
	})
}

func TestSubspace(t *testing.T) {
	each(t, func(t *testing.T, rng *rand.Rand) {
		for δ := range uint64(SubspaceSeeds) {
			seeds, in := (*[SubspaceSeeds]Block)(randomBlocks(rng, SubspaceSeeds)), (*Column)(randomBlocks(rng, ColumnBlocks))
			var s Subspace
			var sum Column
			var got, want Tile
			s.Init(seeds, δ)
			s.Expand(&sum, &got, 8, in, 77)
			wantSum := *in
			for i := range in {
				for j := range SubspaceBits {
					want.Column(8 + j)[i] = in[i].If(δ >> j)
				}
				for y, seed := range seeds {
					r := literalAES(t, seed, Block{Lo: 77 + uint64(i)})
					wantSum[i] = wantSum[i].XOR(r)
					for j := range SubspaceBits {
						want.Column(8 + j)[i] = want.Column(8 + j)[i].XOR(r.If(uint64(y) >> j))
					}
				}
			}
			if sum != wantSum || got != want {
				t.Fatalf("wrong for δ = %d", δ)
			}
		}
	})
}

func TestViewOfUnalignedBytes(t *testing.T) {
	want := randomBlocks(rand.New(rand.NewPCG(1, 2)), 3)
	for shift := range 9 {
		if got := View(append(make([]byte, shift, 64), Bytes(want)...)[shift:]); !slices.Equal(got, want) {
			t.Errorf("wrong at offset %d", shift)
		}
	}
}

func FuzzCopyBits(f *testing.F) {
	for _, seed := range [][3]uint8{{0, 0, 0}, {0, 64, 200}, {1, 63, 64}, {63, 1, 130}, {64, 7, 255}, {9, 128, 55}} {
		f.Add(seed[0], seed[1], seed[2])
	}
	f.Fuzz(func(t *testing.T, to, from, n uint8) {
		rng := rand.New(rand.NewPCG(1, 2))
		src, got := randomBits(rng, int(from)+int(n)), randomBits(rng, int(to)+int(n))
		want := slices.Clone(got)
		for i := range int(n) {
			want.Set(int(to)+i, src.Get(int(from)+i))
		}
		if CopyBits(got, int(to), src, int(from), int(n)); !slices.Equal(got, want) {
			t.Errorf("got %x, want %x", got, want)
		}
	})
}

func BenchmarkTile(b *testing.B) {
	x, y, bits := new(Tile), new(Tile), NewBits(TileRows)
	for name := range kernelSets {
		g, s, sums := NewPRG(Block{}), new(Subspace), new(ColumnSums)
		s.Init(new([SubspaceSeeds]Block), 0)
		run := func(op string, f func()) {
			b.Run(op+"/"+name, func(b *testing.B) {
				for b.Loop() {
					f()
				}
				b.ReportMetric(float64(b.Elapsed())/float64(b.N)/TileRows, "ns/block")
			})
		}
		run("XOR", func() { XOR(x[:], x[:], y[:]) })
		run("XORIf", func() { XORIf(x[:], x[:], y[:], bits) })
		run("PRG", func() { g.Blocks(x[:]) })
		run("Hash", func() { Hash(x[:], x[:], Block{}, Block{}) })
		run("InnerProduct", func() { InnerProduct(x[:], y[:]) })
		run("ColumnSums", func() { sums.Add(x, y.Column(0)) })
		run("Transpose", func() { x.Transpose(y) })
		run("Subspace", func() {
			for j := 0; j < 128; j += SubspaceBits {
				s.Expand(y.Column(0), x, j, y.Column(1), 0)
			}
		})
	}
}

func TestFreedMemoryComesBackErasedAndOnce(t *testing.T) {
	reused := 0
	for range 100 { // a pool may drop what it is given
		v := Make(minSpare)
		old := v
		copy(v, randomBlocks(rand.New(rand.NewPCG(1, 2)), len(v)))
		Free(&v)
		Free(&v)
		a, b := Make(minSpare), Make(minSpare)
		if !slices.Equal(old, make([]Block, minSpare)) || &a[0] == &b[0] {
			t.Fatal("freed memory keeps its secrets, or is given out twice")
		}
		if &a[0] == &old[0] {
			reused++
		}
	}
	if reused == 0 {
		t.Error("no memory is reused")
	}
}
