package proof_test

import (
	"bytes"
	"os"
	"strings"
	"testing"
	"testing/cryptotest"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/pairwise/proof"
	"github.com/quorate/quorate/internal/mpc/pairwise/proof/prooftest"
)

func randomBits(seed uint64, n int) block.Bits {
	b := block.NewBits(n)
	block.NewPRG(block.Block{Lo: seed}).Bits(b)
	return b
}

func newCase(width, lanes int) *prooftest.Case {
	return prooftest.New(randomBits(1, width*lanes), randomBits(2, width*lanes), width, lanes)
}

func unchanged(prooftest.Message, []byte) {}

func flip(which prooftest.Message, at int) func(prooftest.Message, []byte) {
	return func(m prooftest.Message, message []byte) {
		if m == which {
			message[at] ^= 1
		}
	}
}

func checkOf(err error) abort.Check {
	if failed, ok := abort.As(err); ok {
		return failed.Check
	}
	return ""
}

// The sizes cross a word, a chunk of hashes and a tile of the extension.
func TestTrueRelationsPassAndFalseOnesFail(t *testing.T) {
	for _, shape := range [][2]int{{1, 1}, {1, 63}, {3, 43}, {1, 1024}, {1, 1920}, {1, 1921}, {32, 70}, {23, 256}} {
		c := newCase(shape[0], shape[1])
		if err := c.Run(unchanged); err != nil {
			t.Errorf("%v: %v", shape, err)
		}
		c.Statement.Want[0] = (c.Statement.Want[0] + 1) % proof.Q
		if err := c.Run(unchanged); checkOf(err) != proof.CheckRelation {
			t.Errorf("%v: a false relation gives %v", shape, err)
		}
	}
}

// A verifier that spoils d_k must not learn b_k from whether the prover aborts.
func TestWrongDifferenceFailsWhateverTheBit(t *testing.T) {
	const n = 20
	for _, r := range []uint64{0, 1<<n - 1} {
		c := prooftest.New(block.Bits{r}, block.Bits{0}, 1, n)
		for at := 0; at < proof.DifferencesSize(n); at += 4 {
			cryptotest.SetGlobalRandom(t, 1)
			if err := c.Run(flip(prooftest.Differences, at)); checkOf(err) != proof.CheckDifferences {
				t.Errorf("bits %x, byte %d: got %v", r, at, err)
			}
		}
	}
}

// A prover that uses other bits in one column is guessing that bit of Δ'.
func TestInconsistentColumnFailsWhereverTheKeySelectsIt(t *testing.T) {
	c := newCase(2, 50)
	key := c.Verifier.OneTimeKey.Bits
	for j := range proof.FreshBits {
		err := c.Run(flip(prooftest.Columns, j*block.ColumnBlocks*block.Size+17))
		if key.Get(j) == 1 && checkOf(err) != proof.CheckColumns || key.Get(j) == 0 && err != nil {
			t.Errorf("column %d, with key bit %d: got %v", j, key.Get(j), err)
		}
	}
}

func TestExtensionOnOtherBitsFails(t *testing.T) {
	for k := range 2 * proof.FreshBits {
		c := newCase(1, proof.FreshBits)
		bits := [...]block.Bits{c.Prover.Bits.Bits, c.Prover.Pads.Bits}[k/proof.FreshBits]
		bits.Set(k%proof.FreshBits, ^bits.Get(k%proof.FreshBits))
		if err := c.Run(unchanged); checkOf(err) != proof.CheckTie {
			t.Errorf("bit %d: got %v", k, err)
		}
	}
}

// Were the salt left out, the verifier could test guesses against the commitment.
func TestCommitmentsAreSalted(t *testing.T) {
	var salts [2][]byte
	for i := range salts {
		if err := newCase(1, 1).Run(func(m prooftest.Message, message []byte) {
			if m == prooftest.Salt {
				salts[i] = bytes.Clone(message)
			}
		}); err != nil {
			t.Fatal(err)
		}
	}
	if bytes.Equal(salts[0], salts[1]) {
		t.Error("two proofs have one salt")
	}
}

func TestMapOfAnotherLengthIsAnError(t *testing.T) {
	c := newCase(2, 5)
	c.Statement.Want = nil
	if err := c.Run(unchanged); err == nil || checkOf(err) != "" {
		t.Errorf("got %v, want an error that blames nobody", err)
	}
}

func TestProverWorkReplays(t *testing.T) {
	work, err := newCase(16, 64).ProverWork()
	for range 2 {
		if err == nil {
			err = work()
		}
	}
	if err != nil {
		t.Error(err)
	}
}

// An optimization may not change a byte of the messages.
func TestMessagesArePinned(t *testing.T) {
	cryptotest.SetGlobalRandom(t, 1)
	h := digest.New("test")
	if err := newCase(9, 300).Run(func(_ prooftest.Message, message []byte) { h.Bytes(message) }); err != nil {
		t.Fatal(err)
	}
	want, err := os.ReadFile("testdata/messages-v1.txt")
	if got := h.Sum().String(); err != nil || got != strings.TrimSpace(string(want)) {
		t.Errorf("the messages hash to %s, want %s (%v)", got, want, err)
	}
}

// FuzzMessages changes one message of a proof of a false relation, which must
// then fail a check all the same.
func FuzzMessages(f *testing.F) {
	for m := range prooftest.Messages {
		f.Add(uint8(m), uint16(3), []byte{0xff})
	}
	f.Fuzz(func(t *testing.T, which uint8, at uint16, pattern []byte) {
		c := newCase(3, 20)
		c.Statement.Want[0]++
		err := c.Run(func(m prooftest.Message, message []byte) {
			for i, b := range pattern {
				if m == prooftest.Message(which)%prooftest.Messages {
					message[(int(at)+i)%len(message)] ^= b
				}
			}
		})
		if checkOf(err) == "" {
			t.Errorf("got %v", err)
		}
	})
}

func BenchmarkProof(b *testing.B) {
	const width, lanes = 25, 2816
	c := newCase(width, lanes)
	for b.Loop() {
		if err := c.Run(unchanged); err != nil {
			b.Fatal(err)
		}
	}
	b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*width*lanes), "ns/bit")
}

// A prover that knew χ or α beforehand could pass with a false relation.
func TestTheVerifiersCoinsAreFresh(t *testing.T) {
	const proofs = 3
	seeds, digits := map[string]bool{}, map[string]bool{}
	for range proofs {
		if err := newCase(1, 1).Run(func(m prooftest.Message, message []byte) {
			if m == prooftest.Challenge {
				seeds[string(message)] = true
			}
			for at := 2 * block.Size; m == prooftest.Reveal && at < len(message); at += 4 {
				digits[string(message[at:at+4])] = true
			}
		}); err != nil {
			t.Fatal(err)
		}
	}
	// Digits have 23 bits, so two may be equal by chance.
	if len(seeds) != proofs || len(digits) < 3*proofs-1 {
		t.Errorf("%d proofs have %d seeds for χ, and %d digits of α", proofs, len(seeds), len(digits))
	}
}
