package engine

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/link/linktest"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/circuit"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
)

// alter runs a tour in which one frame from the cheater is replaced. Every
// honest party must fail or get the right result, and none may wait for ever.
// It returns their errors, and whether the tour had that frame.
func alter(t *testing.T, n int, evaluation Evaluation, cheater, seq int, replace func([]byte) []byte) ([]error, bool) {
	var reached atomic.Bool
	meshes := link.Meshes(n)
	meshes[cheater] = linktest.Tamper(meshes[cheater], func(to, s int, frame []byte) ([]byte, bool) {
		if to == (cheater+n-1)%n && s == seq {
			reached.Store(true)
			return replace(frame), true
		}
		return frame, true
	})
	errs := runParties(t, meshes, Config{Evaluation: evaluation}, takeTour)
	for party, err := range errs {
		if _, failed := abort.As(err); party != cheater && err != nil && !failed && !errors.Is(err, link.ErrClosed) {
			t.Errorf("%d parties, frame %d of party %d: party %d got %v", n, seq, cheater, party, err)
		}
	}
	return errs, reached.Load()
}

func TestAlterEveryFrame(t *testing.T) {
	changes := []func([]byte) []byte{
		func(f []byte) []byte { f[0] ^= 1; return f },
		func(f []byte) []byte { f[len(f)/2] ^= 0x80; return f },
		func(f []byte) []byte { f[max(len(f)-trailerSize-1, 0)] ^= 1; return f },
		func(f []byte) []byte { return f[1:] },
		func(f []byte) []byte { return append([]byte{0}, f...) },
		func([]byte) []byte { return nil },
	}
	for _, evaluation := range evaluations {
		for n := 2; n <= 3; n++ {
			for cheater := range n {
				seq := 0
				for more := true; more; seq++ {
					for _, change := range changes {
						_, more = alter(t, n, evaluation, cheater, seq, change)
					}
				}
				if seq < 25 {
					t.Errorf("only %d frames", seq)
				}
			}
		}
	}
}

// FuzzFrame adds a pattern to part of one frame, and may change its length.
func FuzzFrame(f *testing.F) {
	for seq := range uint8(32) {
		f.Add(seq, seq, uint16(seq)*9, int8(0), []byte{seq, 1})
	}
	f.Add(uint8(0), uint8(7), uint16(0), int8(-40), []byte(nil))
	f.Fuzz(func(t *testing.T, shape, seq uint8, at uint16, grow int8, pattern []byte) {
		n := 2 + int(shape&1)
		alter(t, n, Layered+Evaluation(shape>>1&1), int(shape>>2)%n, int(seq), func(frame []byte) []byte {
			for i, b := range pattern {
				frame[(int(at)+i)%len(frame)] ^= b
			}
			return append(make([]byte, max(grow, 0)), frame[min(max(-int(grow), 0), len(frame)):]...)
		})
	})
}

// A peer that hangs up, or stalls, in any flight ends the run. That is not
// reported as cheating.
func TestTimeoutRetiresTheRun(t *testing.T) {
	for _, evaluation := range evaluations {
		for seq, more := 0, true; more; seq++ {
			synctest.Test(t, func(t *testing.T) {
				meshes := link.Meshes(2)
				meshes[1] = linktest.Tamper(meshes[1], linktest.Stall(0, seq))
				var victim *Engine
				err := runParties(t, meshes, Config{Evaluation: evaluation}, func(ctx context.Context, e *Engine) error {
					if e.Self() == 0 {
						victim = e
					}
					return takeTour(ctx, e)
				})[0]
				if more = err != nil; !more {
					return
				}
				_, cheated := abort.As(err)
				if silent, ok := errors.AsType[*link.PeerError](err); !ok || silent.Peer != 1 || cheated {
					t.Errorf("frame %d: got %v", seq, err)
				}
				if victim != nil && !errors.Is(victim.Settle(t.Context()), ErrRetired) {
					t.Errorf("frame %d: the run goes on", seq)
				}
			})
			if !more && seq < 25 {
				t.Errorf("a stall at frame %d went unnoticed", seq)
			}
		}
	}
}

// While one MAC check is stalled, nothing else may use its key.
func TestStalledCheckHoldsBackOtherCalls(t *testing.T) {
	stalled, release := make(chan struct{}), make(chan struct{})
	meshes := link.Meshes(2)
	var opens atomic.Int32
	meshes[0] = linktest.Tamper(meshes[0], func(_, _ int, frame []byte) ([]byte, bool) {
		if stepOf(frame) == stepOpen && opens.Add(1) == 1 {
			close(stalled)
		}
		return frame, true
	})
	meshes[1] = linktest.Tamper(meshes[1], func(_, _ int, frame []byte) ([]byte, bool) {
		if stepOf(frame) == stepOpen {
			<-release
			frame[0] ^= 1
		}
		return frame, true
	})
	second := make(chan error, 1)
	errs := runParties(t, meshes, Config{}, func(ctx context.Context, e *Engine) error {
		word, err := e.Random(ctx, 2, 64)
		if err != nil {
			return err
		}
		if e.Self() == 0 {
			go func() {
				<-stalled
				time.AfterFunc(20*time.Millisecond, func() { close(release) })
				second <- errOf(e.Open(ctx, "second", word[1]))
			}()
		}
		return errOf(e.Open(ctx, "first", word[0]))
	})
	wantAbort(t, errs[0], CheckOutputMAC, 1)
	if err := <-second; !errors.Is(err, ErrRetired) || opens.Load() != 1 {
		t.Errorf("the second call got %v, and %d openings were sent", err, opens.Load())
	}
}

func TestRetiringErasesEverything(t *testing.T) {
	for name, evaluation := range evaluations {
		mustPass(t, runParties(t, link.Meshes(3), Config{Evaluation: evaluation}, func(ctx context.Context, e *Engine) error {
			tour := &tour{Engine: e}
			if err := tour.prepare(ctx); err != nil {
				return err
			}
			vecs := []auth.Vec{tour.random[0].random, tour.double[1].random, tour.inputs[0].wires[0].random, tour.plan.outputs[0].random}
			for g := range tour.plan.prepared.All {
				vecs = append(vecs, g.A, g.B, g.C)
			}
			for i, v := range vecs {
				vecs[i] = v.Slice(0, v.N) // which keeps sight of memory that is freed
			}
			erased := func(v auth.Vec) bool {
				memory := slices.Concat(v.Bits.Bytes(), block.Bytes(slices.Concat(v.MAC...)), block.Bytes(slices.Concat(v.Key...)))
				return bytes.Count(memory, []byte{0}) == len(memory)
			}
			if slices.ContainsFunc(vecs, erased) {
				t.Errorf("%s: a vector is empty before the end", name)
			}
			e.Close()
			for i, v := range vecs {
				if !erased(v) {
					t.Errorf("%s: vector %d survives", name, i)
				}
			}
			if e.key.Δ != (block.Block{}) || tour.proof.pairs != nil || e.source.Random(ctx, vecs[0]) == nil {
				t.Errorf("%s: the key, the proof or the source survives", name)
			}
			return nil
		}))
	}
}

// Any party can force garbling by reporting a long round trip. That must not make
// the evaluator hold the whole tables, which no memory estimate allows for.
func TestTablesComeInBoundedPieces(t *testing.T) {
	const n, width, lanes = 6, 12, 1500
	c := adder(n, width, lanes)
	meshes, received := link.Meshes(n), make([][]int, n) // by garbler and flight
	for from := range n - 1 {
		meshes[from] = linktest.Tamper(meshes[from], func(to, _ int, frame []byte) ([]byte, bool) {
			if to == n-1 && stepOf(frame) == stepTable {
				received[from] = append(received[from], len(frame))
			}
			return frame, true
		})
	}
	want := make([]uint32, lanes)
	for party := range uint64(n) {
		for i, x := range randomNumbers(party, width, lanes) {
			want[i] = (want[i] + x) % (1 << width)
		}
	}
	mustPass(t, runParties(t, meshes, Config{Evaluation: Garbled}, func(ctx context.Context, e *Engine) error {
		r, err := e.Reserve(ctx, width, lanes)
		if err != nil {
			return err
		}
		var wires Word
		var inputs []Assignment
		for party, p := range r {
			wires, inputs = append(wires, p.Wires()...), append(inputs, Input(p, randomNumbers(uint64(party), width, lanes)))
		}
		plans, err := e.Plan(ctx, Instance{c, wires})
		if err != nil {
			return err
		}
		if err := errors.Join(e.Assign(ctx, inputs...), e.Run(ctx, plans...)); err != nil {
			return err
		}
		opened, err := e.Open(ctx, "sum", plans[0].Outputs()...)
		if err == nil && !slices.Equal(circuit.Values(opened, lanes), want) {
			return errWrongResult
		}
		return err
	}))
	if len(received[0]) < 3 {
		t.Errorf("the tables came in %d flights", len(received[0]))
	}
	for flight := range received[0] {
		size := 0
		for _, frames := range received[:n-1] {
			size += frames[flight]
		}
		if size > maxRows+maxRows/100 { // with the decoding bits and the trailers
			t.Errorf("flight %d brings the evaluator %d bytes", flight, size)
		}
	}
}
