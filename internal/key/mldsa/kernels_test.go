package mldsa

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"
)

// edgy returns coefficients that favour the ends of the range, where lazy
// reduction would overflow first.
func edgy(rng *rand.Rand, n int) []Element {
	edges := []Element{0, Q - 1, 1, (Q - 1) / 2, (Q + 1) / 2}
	a, mode := make([]Element, n), rng.IntN(4)
	for i := range a {
		a[i] = [...]Element{Element(rng.IntN(Q)), edges[rng.IntN(2)], edges[rng.IntN(len(edges))], Q - 1}[mode]
	}
	return a
}

func edgyPolys[T Poly | NTTPoly](rng *rand.Rand, n int) []T {
	v := make([]T, n)
	copy(Flat(v), edgy(rng, n*N))
	return v
}

func TestKernelsEqualTheirTwins(t *testing.T) {
	t.Log("kernels:", Kernels())
	rng := rand.New(rand.NewPCG(1, 1))
	for range 3000 {
		n := rng.IntN(70)
		a, b, k := edgy(rng, n), edgy(rng, n), edgy(rng, 1)[0]
		x, y := edgyPolys[NTTPoly](rng, maxL), edgyPolys[NTTPoly](rng, maxL)
		f, terms := edgyPolys[Poly](rng, 1), 1+rng.IntN(maxL)
		twins := func(name string, size int, kernel, twin func(dst []Element)) {
			got := edgy(rng, size+8) // the last eight must stay as they are
			want := slices.Clone(got)
			kernel(got[:size])
			twin(want[:size])
			if !slices.Equal(got, want) {
				t.Fatalf("%s differs from its twin", name)
			}
		}
		twins("add", n, func(d []Element) { add(d, a, b) }, func(d []Element) { addGeneric(d, a, b) })
		twins("sub", n, func(d []Element) { sub(d, d, b) }, func(d []Element) { subGeneric(d, d, b) })
		twins("scale", n, func(d []Element) { scale(d, a, k) }, func(d []Element) { scaleGeneric(d, a, k) })
		twins("addScaled", n, func(d []Element) { addScaled(d, a, k) }, func(d []Element) { addScaledGeneric(d, a, k) })
		twins("addProduct", N,
			func(d []Element) { addProduct((*NTTPoly)(d), &x[0], &y[0]) },
			func(d []Element) { addProductGeneric((*NTTPoly)(d), &x[0], &y[0]) })
		twins("dot", N,
			func(d []Element) { dot((*NTTPoly)(d), x[:terms], y[:terms]) },
			func(d []Element) { dotGeneric((*NTTPoly)(d), x[:terms], y[:terms]) })
		twins("ntt", N, func(d []Element) { ntt((*NTTPoly)(d), &f[0]) }, func(d []Element) { nttGeneric((*NTTPoly)(d), &f[0]) })
		twins("inverseNTT", N, func(d []Element) { inverseNTT((*Poly)(d), &x[0]) }, func(d []Element) { inverseNTTGeneric((*Poly)(d), &x[0]) })

		got, want := make([]byte, ElementSize*n+8), make([]byte, ElementSize*n+8)
		pack(got[:ElementSize*n], a)
		packGeneric(want, a)
		if !bytes.Equal(got, want) {
			t.Fatal("pack differs from its twin")
		}
		twins("unpack", n, func(d []Element) { unpack(d, got) }, func(d []Element) { unpackGeneric(d, got) })

		stream := make([]byte, candidateSize*rng.IntN(90))
		for i := 0; i < len(stream); i += candidateSize {
			binary.LittleEndian.PutUint32(stream[i:], rng.Uint32()<<23|uint32(Q-30+rng.IntN(31)))
		}
		subtract, left := rng.IntN(2) == 0, 0
		twins("sample", n,
			func(d []Element) { left += len(sample(d, stream, subtract)) },
			func(d []Element) { left -= len(sampleGeneric(d, stream, subtract)) })
		if left != 0 {
			t.Fatal("sample stops elsewhere than its twin")
		}
	}
}

func TestRangeChecksAtEveryPosition(t *testing.T) {
	const n, bound = 21, 1000
	for i := range n {
		for x, out := range map[Element]bool{bound - 1: false, bound: true, Q - bound + 1: false, Q - bound: true, Q / 2: true} {
			a := make([]Element, n)
			a[i] = x
			if outOfRange(a, bound) != 0 != out || outOfRangeGeneric(a, bound) != 0 != out {
				t.Errorf("norm of %d at %d", x, i)
			}
		}
		for x, refused := range map[Element]bool{Q - 1: false, Q: true, 1<<24 - 1: true} {
			a := make([]Element, n)
			a[i] = x
			if err := Unpack(a, Pack(nil, a)); err != nil != refused {
				t.Errorf("unpacking %d at %d: %v", x, i, err)
			}
		}
	}
}

func TestMaskerFollowsItsDefinition(t *testing.T) {
	rng := rand.NewChaCha8([32]byte{})
	var m Masker
	for polys := 1; polys <= 40; polys++ {
		var key [32]byte
		_, _ = rng.Read(key[:])
		stream := rng.Uint64()
		block, _ := aes.NewCipher(key[:])
		ctr := cipher.NewCTR(block, append(binary.BigEndian.AppendUint64(nil, stream), make([]byte, 8)...))
		var want []Element
		for len(want) < polys*N {
			word := make([]byte, 4)
			ctr.XORKeyStream(word, word)
			if x := binary.LittleEndian.Uint32(word) % (1 << 23); x < Q {
				want = append(want, Element(x))
			}
		}
		got := make([]NTTPoly, polys)
		if m.Add(got, &key, stream); !slices.Equal(Flat(got), want) {
			t.Fatalf("Add of %d polynomials", polys)
		}
		if m.Sub(got, &key, stream); !Equal(got, make([]NTTPoly, polys)) {
			t.Fatalf("Sub of %d polynomials", polys)
		}
	}
}

func BenchmarkKernels(b *testing.B) {
	f, x, y := make([]Poly, 5), make([]NTTPoly, 5), make([]NTTPoly, 6)
	a, w := NewMatrix(MLDSA65, [SeedSize]byte{}), make([]Poly, 6)
	var m Masker
	var stream uint64
	for _, k := range []struct {
		name string
		run  func()
	}{
		{"NTT", func() { ntt(&x[0], &f[0]) }},
		{"NTTGeneric", func() { nttGeneric(&x[0], &f[0]) }},
		{"InverseNTT", func() { inverseNTT(&f[0], &x[0]) }},
		{"MulNTT", func() { a.MulNTT(y, x) }},
		{"Mul", func() { a.Mul(w, f) }},
		{"Mask", func() { stream++; m.Add(x, &[32]byte{}, stream) }},
		{"ExpandMask", func() { MLDSA65.ExpandMask(f, &[64]byte{}, 0) }},
		{"HighBits", func() { MLDSA65.HighBits(w, w) }},
	} {
		b.Run(k.name, func(b *testing.B) {
			for b.Loop() {
				k.run()
			}
		})
	}
}
