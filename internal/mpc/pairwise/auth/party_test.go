package auth

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/link/linktest"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/pairwise/ot"
)

// seeded returns parties whose randomness comes from seed, without base OTs.
func seeded(meshes []link.Mesh, seed uint64) []*party {
	parties := make([]*party, len(meshes))
	for i, m := range meshes {
		parties[i] = newParty(m, digest.Of("test run"), block.NewPRG(block.Block{Lo: seed, Hi: index(i)}).Block)
	}
	return parties
}

// deal is the ideal twin of the base OTs.
func deal(t *testing.T, parties []*party) []*party {
	t.Helper()
	dealer := block.NewPRG(block.Block{Hi: 1 << 63})
	for i, owner := range parties {
		for _, j := range owner.net.peers {
			var pairs ot.SeedPairs
			var seeds ot.Seeds
			for k := range pairs {
				dealer.Blocks(pairs[k][:])
				seeds[k] = pairs[k][parties[j].key.Δ.Bit(k)]
			}
			receiver, trees := ot.NewReceiver(owner.session(i, j), &pairs, dealer.Block())
			sender, err := ot.NewSender(parties[j].session(i, j), parties[j].key.Δ, &seeds, trees)
			if err != nil {
				t.Fatal(err)
			}
			owner.receivers[j], parties[j].senders[i] = receiver, sender
		}
	}
	return parties
}

// work is all that follows the base OTs. It returns each party's a, b and c.
func work(ctx context.Context, meshes []link.Mesh, parties []*party, n int) ([][3]Vec, []error) {
	out := make([][3]Vec, len(parties))
	return out, linktest.Run(meshes, func(m link.Mesh) error {
		p := parties[m.Self]
		v := [3]Vec{p.key.NewVec(n), p.key.NewVec(n), p.key.NewVec(n)}
		out[m.Self] = v
		if err := p.do(func() error { return p.checkOneΔ(ctx) }); err != nil {
			return err
		}
		return p.Triples(ctx, v[0], v[1], v[2])
	})
}

func wantAbort(t *testing.T, err error, check abort.Check, peer int) {
	t.Helper()
	if got, ok := abort.As(err); !ok || got.Check != check || got.Peer != peer {
		t.Errorf("got %v, want %v", err, abort.New(check, peer))
	}
}

// The digests cover every frame and every output. They hold for all kernels and
// any number of cores, and change only with the version in the steps.
func TestTranscriptIsPinned(t *testing.T) {
	for n, want := range map[int]string{
		2: "f134220aee4adfd2e36fc8a7fd78de40b0df29d2f07ffc39cc543addc1b6ba4f",
		3: "fc9bcd550fd801e3115918150a81390d5e3906b68691446d6f36656d53f82a9c",
	} {
		meshes, sent := link.Meshes(n), make([]digest.Digest, n*n)
		for i := range meshes {
			meshes[i] = linktest.Tamper(meshes[i], func(to, _ int, frame []byte) ([]byte, bool) {
				sent[i*n+to] = digest.Of("frame", sent[i*n+to][:], frame)
				return frame, true
			})
		}
		out, errs := work(t.Context(), meshes, deal(t, seeded(meshes, 1)), 5000)
		if err := errors.Join(errs...); err != nil {
			t.Fatal(err)
		}
		h := digest.New("transcript")
		for _, d := range sent {
			h.Digest(d)
		}
		for _, v := range out[1] {
			h.Bytes(v.Bits.Bytes()).Bytes(block.Bytes(v.MAC[0])).Bytes(block.Bytes(v.Key[0]))
		}
		if got := h.Sum().String(); got != want {
			t.Errorf("%d parties: got %s", n, got)
		}
	}
}

func TestFlights(t *testing.T) {
	for n, want := range map[int]int{2: 9, 3: 10} {
		net := link.NewNetwork(n, link.Shape{})
		parties := deal(t, seeded(net.Meshes(), 1))
		errs := linktest.Run(net.Meshes(), func(m link.Mesh) error { return parties[m.Self].refillTriples(t.Context(), 30_000) })
		if got := net.Take().Flights; got != want || errors.Join(errs...) != nil {
			t.Errorf("%d parties: a batch took %d flights, want %d (%v)", n, got, want, errs)
		}
	}
}

func TestAnotherΔTowardOnePeer(t *testing.T) {
	for _, difference := range []block.Block{{Lo: 1}, {Hi: 1 << 63}} {
		meshes := link.Meshes(3)
		parties := seeded(meshes, 1)
		errs := linktest.Run(meshes, func(m link.Mesh) error {
			p := parties[m.Self]
			if err := p.connect(t.Context(), func(peer int) block.Block {
				if m.Self == 1 && peer == 2 {
					return p.key.Δ.XOR(difference)
				}
				return p.key.Δ
			}); err != nil {
				return err
			}
			return p.checkOneΔ(t.Context())
		})
		wantAbort(t, errs[0], CheckOneΔ, abort.Unknown)
		wantAbort(t, errs[2], CheckOneΔ, abort.Unknown)
	}
}

func TestWrongLowBitOfΔ(t *testing.T) {
	for cheater := range 2 {
		meshes := link.Meshes(2)
		parties := seeded(meshes, 1)
		parties[cheater].key.Δ.Lo ^= 1
		_, errs := work(t.Context(), meshes, deal(t, parties), 1)
		wantAbort(t, errs[1-cheater], CheckTriple, cheater)
	}
}

// A party that sends back whatever it gets would cancel the honest coin.
func TestEchoedCommitment(t *testing.T) {
	errs := linktest.Run(link.Meshes(2), func(m link.Mesh) error {
		if m.Self == 0 {
			_, err := newNetwork(m, digest.Digest{}).openSum(t.Context(), StepCoinPromise, StepCoinOpen, []block.Block{block.Random()})
			return err
		}
		for range 2 {
			frame, err := m.Recv(t.Context(), 0)
			if err != nil {
				return err
			}
			if err := m.Send(t.Context(), 0, frame); err != nil {
				return err
			}
		}
		return nil
	})
	wantAbort(t, errs[0], CheckCommitment, 1)
}

// One wrong half gate either has no effect or makes V a known multiple of Δ ⊕ 1.
// What the parties open must not be that.
func TestFailedTripleTestHidesΔ(t *testing.T) {
	const runs = 12
	caught := 0
	for seed := range uint64(runs) {
		meshes := link.Meshes(2)
		var residues, opened [2]block.Block
		for i := range meshes {
			meshes[i] = linktest.Tamper(meshes[i], func(_, _ int, frame []byte) ([]byte, bool) {
				if i == 1 && bytes.HasSuffix(frame, []byte(StepHalfGates)) {
					frame[0] ^= 1
				}
				if bytes.HasSuffix(frame, []byte(StepZeroOpen)) {
					opened[i] = block.FromBytes(frame)
				}
				return frame, true
			})
		}
		parties := deal(t, seeded(meshes, seed))
		var χ block.Block
		errs := linktest.Run(meshes, func(m link.Mesh) error {
			b, err := parties[m.Self].makeLeaky(t.Context(), tileRows)
			if err != nil {
				return err
			}
			if residues[m.Self] = b.residue(); m.Self == 0 {
				χ = b.coins.Block()
			}
			return b.test(t.Context())
		})
		if errs[0] == nil {
			continue
		}
		caught++
		wantAbort(t, errs[0], CheckTriple, 1)
		leak := χ.Mul(parties[0].key.Δ.XOR(parties[1].key.Δ).XOR(block.Block{Lo: 1}))
		if residues[0].XOR(residues[1]) != leak {
			t.Error("the attack does not give the expected V")
		}
		if opened[0].XOR(opened[1]) == leak {
			t.Error("the failed test shows Δ")
		}
	}
	if caught == 0 || caught == runs {
		t.Errorf("%d of %d guesses at a bit were caught", caught, runs)
	}
}

func TestHalfGatesWaitForTheColumnCheck(t *testing.T) {
	meshes := link.Meshes(2)
	meshes[1] = linktest.Tamper(meshes[1], func(_, _ int, frame []byte) ([]byte, bool) {
		if bytes.HasSuffix(frame, []byte(StepColumns)) {
			frame[0] ^= 1
		}
		return frame, true
	})
	meshes[0] = linktest.Tamper(meshes[0], func(_, _ int, frame []byte) ([]byte, bool) {
		if bytes.HasSuffix(frame, []byte(StepHalfGates)) {
			t.Error("half gates were sent under unchecked keys")
		}
		return frame, true
	})
	_, errs := work(t.Context(), meshes, deal(t, seeded(meshes, 1)), 1)
	wantAbort(t, errs[0], ot.CheckColumns, 1)
}

// A check that fails at one honest party stops the batch at the others too.
func TestNoPartyFinishesAloneAmongThree(t *testing.T) {
	for step, refill := range map[Step]func(*party, context.Context, int) error{
		StepColumns:  (*party).refillBits,
		StepZeroOpen: (*party).refillTriples,
	} {
		meshes := link.Meshes(3)
		meshes[2] = linktest.Tamper(meshes[2], func(to, _ int, frame []byte) ([]byte, bool) {
			if to == 0 && bytes.HasSuffix(frame, []byte(step)) {
				frame[0] ^= 1
			}
			return frame, true
		})
		parties := deal(t, seeded(meshes, 1))
		errs := linktest.Run(meshes, func(m link.Mesh) error { return refill(parties[m.Self], t.Context(), 1) })
		if errs[0] == nil || errs[1] == nil {
			t.Errorf("%s: the honest parties got %v", step, errs[:2])
		}
	}
}

func TestFailureIsFinal(t *testing.T) {
	const columnsFrame = 4 // after two of corrections and two of the toss
	for name, edit := range map[string]linktest.Edit{
		"failed check": linktest.FlipBit(0, columnsFrame, 0),
		"timeout":      linktest.Stall(0, columnsFrame),
	} {
		synctest.Test(t, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			meshes := link.Meshes(2)
			meshes[1] = linktest.Tamper(meshes[1], edit)
			parties := deal(t, seeded(meshes, 1))
			p := parties[0]
			store, sender := p.reserve(&p.triples.store, 30*tileRows), p.senders[1]
			_, errs := work(ctx, meshes, parties, 1)
			if _, cheating := abort.As(errs[0]); errs[0] == nil || cheating != (name == "failed check") {
				t.Fatalf("%s: got %v", name, errs[0])
			}

			v := p.key.NewVec(1)
			for _, err := range []error{p.Random(t.Context(), v), p.Triples(t.Context(), v, v, v)} {
				if !errors.Is(err, errs[0]) {
					t.Errorf("%s: a later call got %v", name, err)
				}
			}
			nonzero := func(b block.Block) bool { return b != block.Block{} }
			if nonzero(p.Key().Δ) || slices.ContainsFunc(slices.Concat(store.MAC[1], store.Key[1], store.Bits.Blocks()), nonzero) {
				t.Errorf("%s: secrets are left", name)
			}
			var zero ot.ColumnHashes
			if sender.Verify(&zero, block.Block{}, seeded(meshes, 1)[0].session(1, 0).Proof(&zero)) == nil {
				t.Errorf("%s: the OT sender still works", name)
			}
		})
	}
}

// alter runs with one frame from the last party to party 0 changed. Either that
// party gets nothing, or the triples are right. It reports whether there was
// such a frame.
func alter(t *testing.T, n, seq int, change func([]byte) []byte) (found bool) {
	t.Helper()
	meshes := link.Meshes(n)
	meshes[n-1] = linktest.Tamper(meshes[n-1], func(to, s int, frame []byte) ([]byte, bool) {
		if to == 0 && s == seq {
			found, frame = true, change(frame)
		}
		return frame, true
	})
	out, errs := work(t.Context(), meshes, deal(t, seeded(meshes, 1)), minTriples)
	if errs[0] != nil {
		if slices.Max(out[0][0].Bits) != 0 {
			t.Errorf("frame %d: a failed call delivered bits", seq)
		}
		return found
	}
	for word := range out[0][0].Bits {
		var a, b, c uint64
		for _, v := range out {
			a, b, c = a^v[0].Bits[word], b^v[1].Bits[word], c^v[2].Bits[word]
		}
		if errors.Join(errs...) == nil && a&b != c {
			t.Fatalf("frame %d: a wrong triple was accepted", seq)
		}
	}
	return found
}

func TestEachFrameAlteredInTurn(t *testing.T) {
	for n := 2; n <= 3; n++ {
		seq := 0
		for alter(t, n, seq, func(f []byte) []byte { f[len(f)/3] ^= 1; return f }) {
			seq++
		}
		if seq < 12 {
			t.Errorf("only %d frames among %d parties", seq, n)
		}
	}
}

func FuzzFrame(f *testing.F) {
	f.Add(false, uint8(0), uint32(0), []byte{1}, false)
	f.Add(true, uint8(5), uint32(40), []byte("garbage"), false)
	f.Add(false, uint8(13), uint32(32), []byte{0xff}, false)
	f.Add(true, uint8(2), uint32(0), []byte(StepCoinOpen), true)
	f.Fuzz(func(t *testing.T, three bool, seq uint8, offset uint32, data []byte, replace bool) {
		alter(t, map[bool]int{false: 2, true: 3}[three], int(seq%24), func(frame []byte) []byte {
			if replace {
				return slices.Clone(data)
			}
			for i, x := range data {
				frame[(int(offset%(1<<20))+i)%len(frame)] ^= x
			}
			return frame
		})
	})
}

func TestBucketSize(t *testing.T) {
	for n, want := range map[int]int{431: 5, 4095: 5, minTriples: 4, 370_727: 4, 370_728: 3, largeTriples: 3} {
		if got := bucketSize(n); got != want {
			t.Errorf("buckets of %d for %d triples, want %d", got, n, want)
		}
	}
	// For every batch that a run can make, no number of attacks in each row wins
	// with more than 2^−40.
	for _, parties := range []int{2, 3, 4, 5, 40, MaxParties} {
		for want := 1; want < 1<<21; want += want/3 + 1 {
			n := tripleBatch(parties, want, 0)
			rows := float64(bucketSize(n))
			for attacks := 1.0; attacks < 50; attacks++ {
				if odds := float64(n) * math.Pow(attacks/math.Exp2(attacks)/float64(n), rows); odds > 0x1p-40 || n%tileRows != 0 {
					t.Fatalf("%d triples in buckets of %v fail with %g", n, rows, odds)
				}
			}
		}
	}
}

func TestBucketsAreTossedForEachBatch(t *testing.T) {
	meshes := link.Meshes(2)
	parties, seen := deal(t, seeded(meshes, 1)), map[string]bool{}
	for range 3 {
		errs := linktest.Run(meshes, func(m link.Mesh) error { return parties[m.Self].refillTriples(t.Context(), 1) })
		shifts := parties[0].triples.shifts
		if errors.Join(errs...) != nil || len(slices.Compact(slices.Sorted(slices.Values(shifts)))) != 4 || seen[fmt.Sprint(shifts)] {
			t.Fatalf("shifts %v, errors %v", shifts, errs)
		}
		seen[fmt.Sprint(shifts)] = true
	}
}

func TestTweaksAreSaltedForEachRun(t *testing.T) {
	seen := map[uint64]bool{}
	for seed := range uint64(3) { // all with the same run digest
		meshes := link.Meshes(2)
		parties := deal(t, seeded(meshes, seed))
		if _, errs := work(t.Context(), meshes, parties, 1); errors.Join(errs...) != nil || seen[parties[0].salt] {
			t.Errorf("salt %x, errors %v", parties[0].salt, errs)
		}
		seen[parties[0].salt] = true
	}
}

func TestSourceBytesCoversTheLargestBatches(t *testing.T) {
	meshes := link.Meshes(2)
	parties := deal(t, seeded(meshes, 1))
	errs := linktest.Run(meshes, func(m link.Mesh) error {
		p := parties[m.Self]
		return errors.Join(p.refillTriples(t.Context(), math.MaxInt32/2), p.refillBits(t.Context(), math.MaxInt32/2))
	})
	p := parties[0]
	held := VecBytes(2, p.triples.store.N+p.bits.store.N) + int64(len(p.triples.shares)+len(p.frames.free)*frameBlocks)*block.Size
	if estimate := SourceBytes(2); errors.Join(errs...) != nil || held > estimate || held < estimate/2 {
		t.Errorf("holds %d bytes, estimated %d (%v)", held, estimate, errs)
	}
}
