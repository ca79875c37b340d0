package gf

import (
	"crypto/aes"
	"crypto/cipher"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
)

// Each test compares every kernel, and the portable code, with a literal version.

func eachWidth(t *testing.T, test func(t *testing.T, words func(n int) []uint64)) {
	for width := range kernelWidths {
		random := rand.New(rand.NewPCG(1, 2))
		t.Run(fmt.Sprint(width), func(t *testing.T) {
			test(t, func(n int) []uint64 {
				v := make([]uint64, n+1)[1:] // not aligned to a register
				for i := range v {
					if v[i] = random.Uint64(); i%7 == 3 {
						v[i] = ^uint64(0)
					}
				}
				return v
			})
		})
	}
}

func literalMul(a, b uint64) (product uint64) {
	for ; b != 0; b >>= 1 {
		product ^= a & -(b & 1)
		a = a<<1 ^ 0b11011&-(a>>63)
	}
	return product
}

var lengths = []int{0, 1, 7, 8, 9, 16, 31, 64, 100, 256}

func TestXGeneratesTheField(t *testing.T) {
	const order = 1<<64 - 1
	if Pow(2, order) != 1 || Mul(12345, Inv(12345)) != 1 {
		t.Error("the nonzero elements are no group of order 2^64 − 1")
	}
	for _, prime := range []uint64{3, 5, 17, 257, 641, 65537, 6700417} {
		if order%prime != 0 || Pow(2, order/prime) == 1 {
			t.Errorf("the order of X lacks the factor %d", prime)
		}
	}
}

func TestElementwise(t *testing.T) {
	eachWidth(t, func(t *testing.T, words func(int) []uint64) {
		for _, n := range lengths {
			a, b := words(n+1), words(n+1)
			sum, product := slices.Clone(a), slices.Clone(a)
			XOR(sum[:n], sum, b)
			MulEach(product[:n], product, b)
			var dot uint64
			for i := range n {
				want := literalMul(a[i], b[i])
				if dot ^= want; sum[i] != a[i]^b[i] || product[i] != want || Mul(a[i], b[i]) != want {
					t.Fatalf("word %d of %d is wrong", i, n)
				}
			}
			if Dot(a[:n], b) != dot || sum[n] != a[n] || product[n] != a[n] {
				t.Fatalf("%d words: a wrong inner product, or a write past the end", n)
			}
		}
	})
}

func TestCombine(t *testing.T) {
	eachWidth(t, func(t *testing.T, words func(int) []uint64) {
		for _, n := range lengths {
			for _, parts := range []int{1, 2, 16} {
				src, c, want := words(n*parts), words(parts), make([]uint64, n)
				for i, x := range src {
					want[i%n] ^= literalMul(x, c[i/n])
				}
				if Combine(src[:n], src, c); !slices.Equal(src[:n], want) {
					t.Fatalf("%d parts of %d words are wrong", parts, n)
				}
			}
		}
	})
}

func TestAndSum(t *testing.T) {
	eachWidth(t, func(t *testing.T, words func(int) []uint64) {
		for rows := 1; rows <= 4; rows++ {
			x, y, got, want := words(rows*RowWords), words(rows*RowWords), Row(words(RowWords)), Row{}
			for i := range x {
				want[i%RowWords] ^= x[i] & y[i]
			}
			if AndSum(&got, x, y); got != want {
				t.Fatalf("%d rows are wrong", rows)
			}
		}
	})
}

func TestGatherAndTranspose(t *testing.T) {
	eachWidth(t, func(t *testing.T, words func(int) []uint64) {
		in, scratch, c := Tile(words(len(Tile{}))), Tile(words(len(Tile{}))), Row(words(RowWords))
		var gathered, transposed Tile
		for i, word := range in {
			for j := range 64 {
				gathered.Row(j)[i%RowWords] ^= word >> j & 1 * c[i/RowWords]
				transposed.Row(j)[i%RowWords] |= word >> j & 1 << (i / RowWords)
			}
		}
		got := in
		if Gather(&got, &scratch, &c); got != gathered {
			t.Error("Gather is wrong")
		}
		if Transpose(&in); in != transposed {
			t.Error("Transpose is wrong")
		}
	})
}

func TestStreamIsAES256CTR(t *testing.T) {
	eachWidth(t, func(t *testing.T, words func(int) []uint64) {
		key := [32]byte(Bytes(words(4)))
		c, err := aes.NewCipher(key[:])
		if err != nil {
			t.Fatal(err)
		}
		s, reference := NewStream(&key), cipher.NewCTR(c, make([]byte, aes.BlockSize))
		for _, n := range slices.Concat(lengths, []int{1, 5000, 63, 64, 65, 140000}, lengths) {
			got := words(n)
			want := slices.Clone(got)
			reference.XORKeyStream(Bytes(want), Bytes(want))
			if s.Add(got); !slices.Equal(got, want) {
				t.Fatalf("a draw of %d words is wrong", n)
			}
		}
	})
}

func BenchmarkKernels(b *testing.B) {
	x, y, c := new(Tile), new(Tile), Row{1, 2, 3}
	for width := range kernelWidths {
		s := NewStream(new([32]byte))
		for _, kernel := range []struct {
			name string
			call func()
		}{
			{"XOR", func() { XOR(x[:2048], x[:], x[2048:]) }},
			{"MulEach", func() { MulEach(x[:], x[:], y[:]) }},
			{"Dot", func() { Dot(x[:], y[:]) }},
			{"Combine", func() { Combine(y[:256], x[:], c[:16]) }},
			{"Gather", func() { Gather(x, y, &c) }},
			{"Transpose", func() { Transpose(x) }},
			{"Stream", func() { s.Add(x[:]) }},
		} {
			b.Run(fmt.Sprint(kernel.name, "/", width), func(b *testing.B) {
				for b.Loop() {
					kernel.call()
				}
			})
		}
	}
}
