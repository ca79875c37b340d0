package ot

import (
	"bytes"
	"crypto/aes"
	"math/big"
	"slices"
	"testing"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/block"
)

var (
	testSession = Session{ID: digest.Of("test session"), Peer: 4}
	testΔ       = block.Block{Lo: 0xfedcba9876543210, Hi: 0x0f1e2d3c4b5a6978} // every δ occurs
)

func wantAbort(t *testing.T, err error, check abort.Check) {
	t.Helper()
	if got, ok := abort.As(err); !ok || got.Check != check || got.Peer != testSession.Peer {
		t.Errorf("got %v, want the %s check", err, check)
	}
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func TestBaseOT(t *testing.T) {
	for name, session := range map[string]Session{"same session": testSession, "replayed in another": {}} {
		r, request, err := RequestBase(testSession, testΔ)
		must(t, err)
		pairs, answer, err := AnswerBase(session, request)
		must(t, err)
		seeds, err := r.Finish(answer)
		must(t, err)
		for i, seed := range seeds {
			choice := testΔ.Bit(i)
			if (seed == pairs[i][choice]) != (session == testSession) || seed == pairs[i][1-choice] {
				t.Errorf("%s: OT %d gives the wrong seed", name, i)
			}
		}
		if _, err := r.Finish(answer); err == nil {
			t.Error("a receiver finished twice")
		}
	}
}

// Both elements of an offer must look uniform, whichever holds the real key.
func TestRequestHidesTheChoice(t *testing.T) {
	_, request, err := RequestBase(testSession, block.Block{})
	must(t, err)
	for branch := range 2 {
		var counts [kemQ]float64
		for offer := range slices.Chunk(request, offerSize) {
			e, _ := decodeElement(offer[branch*elementSize:])
			for _, c := range e {
				counts[c]++
			}
		}
		const mean = float64(BaseOTs*coefficients) / kemQ
		var χ2 float64
		for _, c := range counts {
			χ2 += (c - mean) * (c - mean) / mean
		}
		if χ2 > kemQ+7*82 { // the deviation is √(2q)
			t.Errorf("branch %d: χ² is %.0f", branch, χ2)
		}
	}
}

func TestLargeCoefficientsAreRefused(t *testing.T) {
	for c := range uint16(1 << 12) {
		for _, at := range []int{0, coefficients - 1} {
			var e element
			e[at] = c
			if got, ok := decodeElement(e.encode()); got != e || ok != (c < kemQ) {
				t.Fatalf("coefficient %d at %d: canonical is %v", c, at, ok)
			}
		}
	}
	for _, at := range []int{0, elementSize, BaseRequestSize - ρSize - elementSize} {
		request := make([]byte, BaseRequestSize)
		copy(request[at:], (&element{coefficients - 1: kemQ}).encode())
		_, _, err := AnswerBase(testSession, request)
		wantAbort(t, err, CheckBaseKey)
	}
}

func TestWideReduction(t *testing.T) {
	inputs := make([]block.Block, 50_000)
	block.NewPRG(block.Block{}).Blocks(inputs[2:])
	inputs[1] = block.Block{Lo: ^uint64(0), Hi: ^uint64(0)}
	for _, x := range inputs {
		b := x.Append(nil)
		got := reduceWide(b)
		slices.Reverse(b)
		if want := new(big.Int).Mod(new(big.Int).SetBytes(b), big.NewInt(kemQ)); uint64(got) != want.Uint64() {
			t.Fatalf("%x reduces to %d, want %d", b, got, want)
		}
	}
}

// idealBase deals base OTs.
func idealBase(Δ block.Block) (*SeedPairs, *Seeds) {
	pairs, seeds, g := new(SeedPairs), new(Seeds), block.NewPRG(block.Block{Lo: 1})
	for i := range pairs {
		g.Blocks(pairs[i][:])
		seeds[i] = pairs[i][Δ.Bit(i)]
	}
	return pairs, seeds
}

// A transfer is one tile of OTs at position 3, as the receiver has made it.
type transfer struct {
	trees       []byte
	bits        block.Column
	macs        block.Tile // columns
	corrections [CorrectionBlocks]block.Block
}

var treeSeed, challengeSeed = block.Block{Lo: 2}, block.Block{Lo: 3}

func newTransfer() *transfer {
	x := new(transfer)
	pairs, _ := idealBase(block.Block{})
	r, trees := NewReceiver(testSession, pairs, treeSeed)
	block.NewPRG(block.Block{Lo: 4}).Blocks(x.bits[:])
	r.Extend(&x.macs, x.corrections[:], &x.bits, 3)
	x.trees = trees
	return x
}

func hashColumns(t *block.Tile) *ColumnHashes {
	var χ block.Column
	sums, hashes := new(block.ColumnSums), new(ColumnHashes)
	NewChallenge(challengeSeed).Tile(&χ, 0)
	sums.Add(t, &χ)
	hashes.Add(sums)
	return hashes
}

// accept is the sender's side. It returns the keys as columns.
func (x *transfer) accept(Δ block.Block) (*Sender, *block.Tile, error) {
	_, seeds := idealBase(Δ)
	s, err := NewSender(testSession, Δ, seeds, x.trees)
	if err != nil {
		return nil, nil, err
	}
	keys := new(block.Tile)
	s.Extend(keys, x.corrections[:], 3, &x.macs)
	return s, keys, x.verify(s, keys)
}

func (x *transfer) verify(s *Sender, keys *block.Tile) error {
	return s.Verify(hashColumns(keys), NewChallenge(challengeSeed).HashBits(x.bits[:]), testSession.Proof(hashColumns(&x.macs)))
}

func literalAES(t *testing.T, key, x block.Block) block.Block {
	t.Helper()
	c, err := aes.NewCipher(key.Append(nil))
	must(t, err)
	b := x.Append(nil)
	c.Encrypt(b, b)
	return block.FromBytes(b)
}

// The reference is Roy's small-field VOLE as printed: U = Σ r_x, V = Σ x·r_x, and
// the sender's W = Σ (x − δ)·r_x, with each leaf found by walking down its tree.
func TestExtensionMatchesLiteralReference(t *testing.T) {
	x := newTransfer()
	_, keys, err := x.accept(testΔ)
	must(t, err)
	var v, w block.Tile
	public := block.View(x.trees)[trees*treeBlocks]
	for tree := range trees {
		start := public.Lo + uint64(tree)<<56
		for i := range block.ColumnBlocks {
			correction := x.bits[i]
			for leaf := range uint64(leaves) {
				seed := literalAES(t, treeSeed, block.Block{Lo: uint64(tree)})
				for l := range depth {
					seed = literalAES(t, seed, block.Block{Lo: start + leaf>>l&1, Hi: public.Hi | 1})
				}
				r := literalAES(t, seed, block.Block{Lo: start + uint64(3*block.ColumnBlocks+i)})
				correction = correction.XOR(r)
				for l := range depth {
					j := tree*depth + l
					v.Column(j)[i] = v.Column(j)[i].XOR(r.If(leaf >> l))
					w.Column(j)[i] = w.Column(j)[i].XOR(r.If(leaf>>l ^ testΔ.Bit(j)))
				}
			}
			if x.corrections[tree*block.ColumnBlocks+i] != correction {
				t.Fatalf("tree %d: wrong correction", tree)
			}
			for j := tree * depth; j < (tree+1)*depth; j++ {
				w.Column(j)[i] = w.Column(j)[i].XOR(correction.If(testΔ.Bit(j)))
			}
		}
	}
	if x.macs != v || *keys != w {
		t.Fatal("the columns differ from the reference")
	}
	v.Transpose(new(block.Tile))
	w.Transpose(new(block.Tile))
	for k := range v {
		if v[k] != w[k].XOR(testΔ.If(x.bits[k/128].Bit(k%128))) {
			t.Fatalf("OT %d: M ≠ K ⊕ b·Δ", k)
		}
	}
}

// literalCheck is Roy's check bit by bit: every column's Σ χ_k·bit_k must agree.
func literalCheck(t *testing.T, x *transfer, Δ block.Block, keys *block.Tile) bool {
	t.Helper()
	var χ []block.Block
	for word := range uint64(block.ColumnBlocks) {
		c := literalAES(t, challengeSeed, block.Block{Lo: word})
		if word == 0 {
			c = block.Block{Lo: 1}
		}
		for range 128 {
			χ, c = append(χ, c), c.MulX()
		}
	}
	hash := func(column *block.Column) (sum block.Block) {
		for k := range χ {
			sum = sum.XOR(χ[k].If(column[k/128].Bit(k % 128)))
		}
		return sum
	}
	u := hash(&x.bits)
	for j := range BaseOTs {
		if hash(keys.Column(j)) != hash(x.macs.Column(j)).XOR(u.If(Δ.Bit(j))) {
			return false
		}
	}
	return true
}

func TestFlippedColumnFailsWhereverΔSelectsIt(t *testing.T) {
	for j := range BaseOTs {
		x, tree := newTransfer(), j/depth
		x.corrections[tree*block.ColumnBlocks+j%block.ColumnBlocks].Hi ^= 1 << (j % 64)
		alone, others := block.NewBits(128), block.Bits{^uint64(0), ^uint64(0)}
		alone.Set(j, 1)
		for l := range depth {
			others.Set(tree*depth+l, 0)
		}
		for Δ, selected := range map[block.Block]bool{alone.Blocks()[0]: true, others.Blocks()[0]: false} {
			_, keys, err := x.accept(Δ)
			if selected {
				wantAbort(t, err, CheckColumns)
			} else {
				must(t, err)
			}
			if literalCheck(t, x, Δ, keys) == selected {
				t.Fatalf("bit %d: the literal check disagrees", j)
			}
		}
	}
}

// KOS folds the columns with X^j, so an error X^4·e in one tree cancels an error e
// in the next whenever their bits of Δ are equal.
func TestErrorsThatCancelWhenFoldedFail(t *testing.T) {
	x := newTransfer()
	x.corrections[1].Lo ^= 1 << depth
	x.corrections[block.ColumnBlocks+1].Lo ^= 1
	Δ := block.Block{Lo: 0x55}
	_, keys, err := x.accept(Δ)
	wantAbort(t, err, CheckColumns)
	hash := NewChallenge(challengeSeed).HashBits(x.bits[:])
	if block.Pack(hashColumns(keys)[:]) != block.Pack(hashColumns(&x.macs)[:]).XOR(hash.Mul(Δ)) {
		t.Error("the folded check would have caught this too")
	}
}

func TestFailedSenderStaysUnusable(t *testing.T) {
	x := newTransfer()
	s, keys, err := x.accept(testΔ)
	must(t, err)
	wantAbort(t, s.Verify(hashColumns(keys), block.Block{}, digest.Digest{}), CheckColumns)
	wantAbort(t, x.verify(s, keys), CheckColumns)
	wantAbort(t, x.verify(s, &x.macs), CheckColumns) // right for the erased Δ
}

func TestWrongTreeFailsWhereverΔSelectsIt(t *testing.T) {
	x := newTransfer()
	_, seeds := idealBase(testΔ)
	for at := range TreesSize / block.Size {
		message := slices.Clone(x.trees)
		message[at*block.Size] ^= 1
		tree, place := at/treeBlocks, at%treeBlocks
		_, err := NewSender(testSession, testΔ, seeds, message)
		if tree < trees && place < 2*depth && testΔ.Bit(tree*depth+place/2) != uint64(place%2) {
			must(t, err) // the sum that this sender does not use
		} else {
			wantAbort(t, err, CheckTree)
		}
	}
}

func TestMessagesArePinned(t *testing.T) {
	x, ρ := newTransfer(), bytes.Repeat([]byte{7}, ρSize)
	proof := testSession.Proof(hashColumns(&x.macs))
	mask := testSession.mask(5, 1, ρ, make([]byte, elementSize)).encode()
	seed := baseSeed(testSession.hashRequest(mask), 5, 1, []byte("ciphertext"), []byte("secret"))
	got := digest.Of("pin", mask, seed.Append(nil), x.trees, block.Bytes(x.corrections[:]), proof[:])
	if got.String() != "579bc7f900868e901389187b35e4e4ed572374d210855147bd2897f5a18b72f6" {
		t.Errorf("got %s", got)
	}
}

// Each parser gets the input as it is, and repeated to the right length.
func FuzzMessages(f *testing.F) {
	f.Add([]byte{})
	f.Add([]byte{0})
	f.Add([]byte{0x01, 0x0d, 0x00})
	f.Add([]byte{0x00, 0x0d, 0xd0})
	receiver, _, err := RequestBase(testSession, testΔ)
	must(f, err)
	_, seeds := idealBase(testΔ)
	f.Fuzz(func(t *testing.T, data []byte) {
		for size, parse := range map[int]func([]byte) error{
			BaseRequestSize: func(m []byte) error { _, _, err := AnswerBase(testSession, m); return err },
			BaseAnswerSize:  func(m []byte) error { r := *receiver; _, err := r.Finish(m); return err },
			TreesSize:       func(m []byte) error { _, err := NewSender(testSession, testΔ, seeds, m); return err },
		} {
			if len(data) != size {
				wantAbort(t, parse(data), abort.Malformed)
			}
			if len(data) == 0 {
				continue
			}
			err := parse(bytes.Repeat(data, size/len(data)+1)[:size])
			if _, aborted := abort.As(err); err != nil && !aborted || err == nil && size == TreesSize {
				t.Errorf("a message of %d bytes gave %v", size, err)
			}
		}
	})
}
