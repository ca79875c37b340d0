package majority

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/link/linktest"
	"github.com/quorate/quorate/internal/mpc/circuit"
)

var testPoints = []uint32{2, 3, 5, 8, 13, 21, 34}

func parties(threshold int) int { return 2*threshold - 1 }

func eachThreshold(t *testing.T, highest int, test func(t *testing.T, threshold int)) {
	for threshold := MinThreshold; threshold <= highest; threshold++ {
		t.Run(fmt.Sprint("T=", threshold), func(t *testing.T) { test(t, threshold) })
	}
}

// seededStart is Start with the keys and the nonce that seed gives.
func seededStart(ctx context.Context, mesh link.Mesh, seed byte) (*Run, error) {
	points := testPoints[:mesh.Size()]
	r, err := newRun(mesh, points)
	if err != nil {
		return nil, err
	}
	random := rand.NewChaCha8([32]byte{seed, byte(mesh.Self)})
	var nonce [nonceSize]byte
	_, _ = random.Read(nonce[:])
	for i := range r.keys {
		_, _ = random.Read(r.keys[i].secret[:])
	}
	return r, r.greet(ctx, digest.Digest{}, points, nonce)
}

// inJob starts a run and a job at each party, and returns the errors of work. The same
// seed gives the same run.
func inJob(ctx context.Context, meshes []link.Mesh, seed byte, work func(j *Job) error) []error {
	return linktest.Run(meshes, func(m link.Mesh) error {
		r, err := seededStart(ctx, m, seed)
		if err != nil {
			return err
		}
		j, err := r.Channel(m).Job(ctx, 0, "test", 1)
		if err != nil {
			return err
		}
		defer j.Close()
		return work(j)
	})
}

func noErrors(t testing.TB, errs []error) {
	t.Helper()
	for party, err := range errs {
		if err != nil {
			t.Fatalf("party %d: %v", party, err)
		}
	}
}

// honestly runs work at each party of a fresh run, and returns the results.
func honestly[R any](t testing.TB, threshold int, work func(j *Job) (R, error)) []R {
	t.Helper()
	results := make([]R, parties(threshold))
	noErrors(t, inJob(t.Context(), link.Meshes(len(results)), 0, func(j *Job) (err error) {
		results[j.run.self], err = work(j)
		return err
	}))
	return results
}

// allShares lists the share of each set, and requires its holders to have the same.
func allShares[E uint32 | uint64](t testing.TB, n int, held func(party int) [][]E) [][]E {
	t.Helper()
	sets := newLayout(n, 0).sets
	shares := make([][]E, len(sets))
	for party := range n {
		for k, set := range newLayout(n, party).held {
			i := slices.Index(sets, set)
			if shares[i] != nil && !slices.Equal(shares[i], held(party)[k]) {
				t.Fatalf("the holders of set %b differ", set)
			}
			shares[i] = held(party)[k]
		}
	}
	return shares
}

// adder adds terms numbers of width bits. With tail, it has narrow wires too.
func adder(terms, width, lanes int, tail bool) *circuit.Circuit {
	b := new(circuit.Builder)
	words := make([]circuit.Word, terms)
	for i := range words {
		words[i] = b.InputWord(width, lanes)
	}
	sum := words[0]
	for _, w := range words[1:] {
		sum = b.Add(sum, b.Complement(w), circuit.One, width)
	}
	outputs := append(slices.Clone(sum), sum[0], words[0][0])
	if tail {
		outputs = append(outputs, b.AllLanes(b.Not(b.All(slices.Concat(words...)...))), b.AllLanes(sum[1]))
	}
	return b.Build(outputs...)
}

func randomInputs(j *Job, c *circuit.Circuit, copies int) []Bits {
	inputs := make([]Bits, c.Inputs)
	for i := range inputs {
		inputs[i] = j.RandomBits(copies * c.Lanes[i])
	}
	return inputs
}

func product(ctx context.Context, j *Job, x, y Bits) (Bits, error) {
	z := j.run.NewBits(x.Lanes)
	return z, j.and(ctx, []Bits{x}, []Bits{y}, []Bits{z})
}
