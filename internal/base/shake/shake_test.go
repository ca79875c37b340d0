package shake

import (
	"bytes"
	"crypto/sha3"
	"io"
	"math/rand/v2"
	"testing"
)

// bothWays runs test with the kernel, if the processor has one, and without.
func bothWays(t *testing.T, test func(*testing.T, *rand.ChaCha8)) {
	defer func(was bool) { vector = was }(vector)
	if vector {
		t.Run("vector", func(t *testing.T) { test(t, rand.NewChaCha8([32]byte{})) })
	}
	vector = false
	t.Run("portable", func(t *testing.T) { test(t, rand.NewChaCha8([32]byte{})) })
}

func inPieces(source rand.Source, b []byte, do func([]byte) (int, error)) {
	for len(b) > 0 {
		n, _ := do(b[:rand.New(source).IntN(len(b)+1)])
		b = b[n:]
	}
}

func TestHashEqualsTheStandardLibrary(t *testing.T) {
	bothWays(t, func(t *testing.T, source *rand.ChaCha8) {
		var h Hash
		for size := range 6 * Rate {
			in, got, again := make([]byte, size), make([]byte, 3*Rate+1), make([]byte, 3*Rate+1)
			_, _ = source.Read(in)
			inPieces(source, in, h.Write)
			twin := h
			inPieces(source, got, h.Read)
			_, _ = twin.Read(again)
			if want := sha3.SumSHAKE256(in, len(got)); !bytes.Equal(got, want) || !bytes.Equal(again, want) {
				t.Fatalf("wrong hash of %d bytes", size)
			}
			h.Reset()
		}
	})
}

func TestEachEqualsTheStandardLibrary(t *testing.T) {
	bothWays(t, func(t *testing.T, source *rand.ChaCha8) {
		for size := range Rate {
			in, out := make([][]byte, size%10), make([][]byte, size%10)
			for i := range in {
				in[i], out[i] = make([]byte, (size+i)%Rate), make([]byte, 8*size)
				_, _ = source.Read(in[i])
			}
			Each(out, in)
			for i := range in {
				if !bytes.Equal(out[i], sha3.SumSHAKE256(in[i], 8*size)) {
					t.Fatalf("wrong hash %d of %d", i, len(in))
				}
			}
		}
	})
}

func BenchmarkAbsorb(b *testing.B) {
	for name, h := range map[string]io.Writer{"shake": new(Hash), "sha3": sha3.NewSHAKE256()} {
		b.Run(name, func(b *testing.B) {
			data := make([]byte, 64<<10)
			b.SetBytes(int64(len(data)))
			for b.Loop() {
				_, _ = h.Write(data)
			}
		})
	}
}
