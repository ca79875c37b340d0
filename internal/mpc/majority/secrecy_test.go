package majority

import (
	"math/bits"
	"slices"
	"testing"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/link/linktest"
	"github.com/quorate/quorate/internal/mpc/majority/gf"
)

func wordsOf(data []byte) []uint64 {
	words := make([]uint64, len(data)/8)
	copy(gf.Bytes(words), data)
	return words
}

// rank is the dimension of the span of vectors over GF(2).
func rank(vectors [][]uint64) (rank int) {
	var basis [][]uint64
	lead := func(v []uint64) int {
		if i := slices.IndexFunc(v, func(w uint64) bool { return w != 0 }); i >= 0 {
			return 64*i + bits.TrailingZeros64(v[i])
		}
		return -1
	}
	for _, v := range vectors {
		v = slices.Clone(v)
		for _, b := range basis {
			if i := lead(b); v[i/64]>>(i%64)&1 == 1 {
				gf.XOR(v, v, b)
			}
		}
		if lead(v) >= 0 {
			basis = append(basis, v)
		}
	}
	return len(basis)
}

// Reshare is linear. So it hides the honest pieces if no sum of them is a sum of what
// T − 1 parties draw and receive. That takes the pairs' streams and the sets' too.
func TestReshareShowsNoSumOfHonestPieces(t *testing.T) {
	const words = 4
	eachThreshold(t, MaxThreshold, func(t *testing.T, threshold int) {
		n := parties(threshold)
		tap, pieces, draws := newWiretap(n, nil), make([][]uint64, n), make([][][]uint64, n)
		noErrors(t, inJob(t.Context(), tap.meshes, 0, func(j *Job) error {
			self := j.run.self
			for _, streams := range [][]stream{j.sets, j.pairs} {
				for i := range streams {
					streams[i] = spy{streams[i], &draws[self]}
				}
			}
			piece := digest.Of("piece", []byte{byte(self)})
			pieces[self] = wordsOf(piece[:])
			return j.reshare(t.Context(), append(newPiece(words)[:0], pieces[self]...), []Bits{j.run.NewBits(64 * words)})
		}))
		for _, cheaters := range coalitions(threshold) {
			var view, secrets [][]uint64
			for party := range n {
				if cheaters.Has(party) {
					view = append(append(view, pieces[party]), draws[party]...)
				} else {
					secrets = append(secrets, pieces[party])
				}
			}
			for _, m := range tap.sent {
				if m.kind == KindPiece && cheaters.Has(m.to) {
					view = append(view, wordsOf(m.payload()))
				}
			}
			if rank(slices.Concat(view, secrets)) != rank(view)+threshold {
				t.Errorf("parties %b learn a sum of the others' pieces", cheaters)
			}
		}
	})
}

// A ledger fails a test for a word that is zero, or that it has seen before.
type ledger map[uint64]string

func (l ledger) add(t *testing.T, what string, words []uint64) {
	t.Helper()
	if len(words) == 0 {
		t.Fatalf("there is no %s", what)
	}
	for i, w := range words {
		if first, ok := l[w]; ok || w == 0 {
			t.Fatalf("word %d of %s is %x, which is zero or was in %s", i, what, w, first)
		}
		l[w] = what
	}
}

func TestEveryStreamIsFresh(t *testing.T) {
	eachThreshold(t, MaxThreshold, func(t *testing.T, threshold int) {
		n, seen := parties(threshold), ledger{}
		for range 2 {
			runs := make([]*Run, n)
			noErrors(t, linktest.Run(link.Meshes(n), func(m link.Mesh) (err error) {
				runs[m.Self], err = Start(t.Context(), m, digest.Digest{}, testPoints[:n])
				return err
			}))
			name := runs[0].name
			seen.add(t, "a run's name", wordsOf(name[:]))
			for _, r := range runs {
				for _, k := range r.keys {
					if k.holders.lowest() == r.self {
						seen.add(t, "a key", wordsOf(k.secret[:]))
					}
				}
				for _, job := range []uint64{0, 1, 256, 1 << 32} {
					streams, err := r.takeStreams(job)
					if err != nil {
						t.Fatal(err)
					}
					for i, s := range streams {
						for _, size := range []int{1, 70, 3} {
							words := make([]uint64, size)
							if s.Add(words); r.keys[i].holders.lowest() == r.self {
								seen.add(t, "a stream", words)
							}
						}
					}
				}
			}
		}
	})
}

// A cheater that deals one key to two sets, or to two runs, still gets streams that differ.
func TestStreamsDifferUnderOneKey(t *testing.T) {
	seen := ledger{}
	for name := range byte(2) {
		r, err := newRun(link.Meshes(3)[0], testPoints[:3])
		if err != nil {
			t.Fatal(err)
		}
		r.name[0] = name
		streams, err := r.takeStreams(0)
		if err != nil {
			t.Fatal(err)
		}
		for _, s := range streams {
			words := make([]uint64, 4)
			s.Add(words)
			seen.add(t, "a stream", words)
		}
	}
}

func TestRandomNumbersAreFreshAndFillTheirRange(t *testing.T) {
	const n = 20001 // more than two draws, and odd
	type numbers struct {
		modQ  [2]ModQ
		mod2k [2]Mod2k
	}
	results := honestly(t, 3, func(j *Job) (numbers, error) {
		return numbers{[2]ModQ{j.RandomModQ(n), j.RandomModQ(n)}, [2]Mod2k{j.RandomMod2k(21, n), j.RandomMod2k(21, n)}}, nil
	})
	seen := ledger{}
	for draw := range 2 {
		modQ := allShares(t, 5, func(party int) [][]uint32 { return results[party].modQ[draw].Shares })
		for _, share := range slices.Concat(modQ, allShares(t, 5, func(party int) [][]uint32 { return results[party].mod2k[draw].Shares })) {
			words := make([]uint64, n/3)
			for i := range words {
				const mask = 1<<21 - 1
				words[i] = uint64(share[3*i]&mask) | uint64(share[3*i+1]&mask)<<21 | uint64(share[3*i+2]&mask)<<42
			}
			seen.add(t, "a share", words)
		}
		// Reducing 23 bits, in place of rejecting, would make the lowest numbers twice as likely.
		all, low := slices.Concat(modQ...), 0
		for _, x := range all {
			if x < 1<<qBits-Q {
				low++
			}
		}
		if expected := len(all) >> 10; slices.Max(all) >= Q || slices.Max(all) < Q-1000 || low < expected*2/3 || low > expected*4/3 {
			t.Errorf("the largest share is %d, and %d are low where %d should be", slices.Max(all), low, expected)
		}
	}
}

// With operands that are zero in every share, all that is sent is masks.
func TestEveryMaskAndCoinIsFresh(t *testing.T) {
	const copies = 40
	c := adder(3, 8, 256, false)
	eachThreshold(t, 3, func(t *testing.T, threshold int) {
		n, seen := parties(threshold), ledger{}
		for seed := range byte(2) {
			tap := newWiretap(n, nil)
			noErrors(t, inJob(t.Context(), tap.meshes, seed, func(j *Job) error {
				ctx, zeros := t.Context(), slices.Repeat([]Bits{j.run.NewBits(copies * 256)}, c.Inputs)
				if _, err := j.FromShamir(ctx, make([]uint32, 300)); err != nil {
					return err
				}
				for range 2 {
					if _, err := j.Eval(ctx, c, copies, zeros); err != nil {
						return err
					}
					if err := j.Check(ctx); err != nil {
						return err
					}
					// But for its masks, this check would open X = Y = 0.
					if _, err := product(ctx, j, zeros[0], zeros[0]); err != nil {
						return err
					}
					if err := j.Check(ctx); err != nil {
						return err
					}
				}
				return nil
			}))
			for _, m := range tap.inOrder() {
				if m.to != (m.from+1)%n || m.kind != KindPiece && m.kind != KindPoints {
					continue
				}
				words := wordsOf(m.payload())
				if len(words) == 300 { // numbers below Q, three to a word
					for i := range 100 {
						words[i] = words[3*i] | words[3*i+1]<<20 | words[3*i+2]<<41
					}
					words = words[:100]
				}
				seen.add(t, "a piece or a point", words)
			}
			for _, opened := range openedIn(t, threshold, tap) {
				seen.add(t, "a coin", opened)
			}
		}
	})
}
