package pairwise

import (
	"errors"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/link/linktest"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/mldsa/mldsatest"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/pairwise/engine"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
)

// tampered runs one signature in which sender's frames to the next party pass
// through edit. Time is simulated, so a party that waits for ever times out at once.
func tampered(t *testing.T, c *mldsatest.Case, tr *trial, sender int, edit func(seq int, frame []byte) ([]byte, bool)) (errs []error) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		tr.meshes, tr.config.Timeout = link.Meshes(tr.parties), time.Minute
		tr.meshes[sender] = linktest.Tamper(tr.meshes[sender], func(to, seq int, frame []byte) ([]byte, bool) {
			if to != (sender+1)%tr.parties {
				return frame, true
			}
			return edit(seq, frame)
		})
		defer tr.stop()
		if errs = tr.start(t); errors.Join(errs...) != nil {
			return
		}
		for party, got := range tr.try(t, c.Mu) {
			errs[party] = got.err
			if got.err == nil && party != sender && !slices.Equal(got.signature, c.Signature) {
				t.Errorf("party %d has accepted another signature", party)
			}
		}
	})
	return errs
}

// TestAlterEachMessage alters the frames of a run one by one. The default run
// takes a sample of them, and the long one every frame, on the real stack too.
func TestAlterEachMessage(t *testing.T) {
	c := firstTryCase(t, mldsa.MLDSA44)
	type setting struct {
		name            string
		parties, sender int
		real            bool
		evaluation      engine.Evaluation
	}
	settings, stride := []setting{{"garbler", 2, 0, false, engine.Garbled}, {"layered", 2, 1, false, engine.Layered}}, 37
	if long {
		settings, stride = append(settings, setting{"real evaluator", 2, 1, true, engine.Garbled}, setting{"three parties", 3, 0, false, engine.Garbled}), 1
	}
	for _, s := range settings {
		t.Run(s.name, func(t *testing.T) {
			newTrial := func() *trial {
				tr := caseTrial(c, s.parties)
				tr.real, tr.evaluation = s.real, s.evaluation
				return tr
			}
			var frames atomic.Int64
			must(t, errors.Join(tampered(t, c, newTrial(), s.sender, func(_ int, frame []byte) ([]byte, bool) {
				frames.Add(1)
				return frame, true
			})...))

			rng, outcomes := rand.New(rand.NewPCG(4, uint64(s.sender))), map[string]int{}
			for target := range int(frames.Load()) {
				// The sample has all of the last frames, each of which is unlike the others.
				if target%stride != 0 && target < int(frames.Load())-6 {
					continue
				}
				t.Run(strconv.Itoa(target), func(t *testing.T) {
					errs := tampered(t, c, newTrial(), s.sender, func(seq int, frame []byte) ([]byte, bool) {
						if seq == target {
							frame = spoil(rng, frame)
						}
						return frame, true
					})
					for party, err := range errs {
						if outcomeOf(err) == "" {
							t.Errorf("party %d ends with %v", party, err)
						}
					}
					outcomes[outcomeOf(errs[(s.sender+1)%s.parties])]++
				})
			}
			t.Logf("of %d frames: %v", frames.Load(), outcomes)
			if outcomes["failed check"] == 0 {
				t.Error("no check has failed")
			}
		})
	}
}

// spoil mostly flips a bit, and sometimes changes the length.
func spoil(rng *rand.Rand, frame []byte) []byte {
	switch rng.IntN(8) {
	case 0:
		return frame[:rng.IntN(len(frame))]
	case 1:
		return append(frame, 0)
	}
	frame[rng.IntN(len(frame))] ^= 1 << rng.IntN(8)
	return frame
}

func outcomeOf(err error) string {
	_, failed := abort.As(err)
	_, lost := errors.AsType[*link.PeerError](err)
	switch {
	case err == nil:
		return "signature"
	case failed:
		return "failed check"
	case errors.Is(err, mpcsign.ErrStalled):
		return "timeout"
	case lost:
		return "peer hung up"
	case errors.Is(err, mpcsign.ErrDeclined), errors.Is(err, mpcsign.ErrLoadRefused):
		return "refused"
	}
	return ""
}

// A timeout is no failed check, though it too ends the run.
func TestStalledPeerEndsTheRun(t *testing.T) {
	c := firstTryCase(t, mldsa.MLDSA44)
	for _, from := range []int{0, 30, 150} {
		errs := tampered(t, c, caseTrial(c, 2), 1, func(seq int, frame []byte) ([]byte, bool) { return frame, seq < from })
		if peer, ok := errors.AsType[*link.PeerError](errs[0]); !ok || peer.Peer != 1 || outcomeOf(errs[0]) == "failed check" {
			t.Errorf("silence from frame %d: %v", from, errs[0])
		}
		if !errors.Is(errors.Join(errs...), mpcsign.ErrStalled) {
			t.Errorf("silence from frame %d: nobody has timed out: %v", from, errs)
		}
	}
}
