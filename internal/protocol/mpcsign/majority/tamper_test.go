package majority

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/link/linktest"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/mldsa/mldsatest"
	"github.com/quorate/quorate/internal/mpc/abort"
	mpc "github.com/quorate/quorate/internal/mpc/majority"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
)

// guarded are the openings that depend on the key, or that spend an attempt, in order.
var guarded = []string{labelShort, labelσ, labelW1, labelδ, labelFactors, labelH, labelVerdict, labelZ}

// A flight is known by the end of its frames: its number, its kind and its channel.
// The leader's orders end otherwise, and differ there too.
type flight [6]byte

func flightOf(frame []byte) flight { return flight(frame[len(frame)-len(flight{}):]) }
func (f flight) kind() mpc.Kind    { return mpc.KindOf(f[:len(f)-1]) }

// A step is a flight of an honest run, with what its sender had opened by then.
type step struct {
	flight
	class   string
	guarded int // how many of those
}

// A fault is what cheaters do in one flight.
type fault string

const (
	altered   fault = "altered for all"
	split     fault = "altered for one"
	splitEnd  fault = "altered at its end for one"
	overtaken fault = "overtaken by the next"
	late      fault = "later than the timeout"
	lost      fault = "lost with its sender"
)

var faults = []fault{altered, split, splitEnd, overtaken, late, lost}

// A plot is a run in which the first attempt is accepted, and a second is left over.
type plot struct {
	dealt
	c        *mldsatest.Case
	cheaters []int
}

// run passes the cheaters' frames for honest parties through edit, one at a time.
func (p plot) run(t *testing.T, edit func(tr *trial, from, to int, frame []byte) ([]byte, bool)) *trial {
	tr := caseTrial(p.dealt, p.c, 1)
	tr.pace.Batch, tr.meshes = 2, link.Meshes(len(p.signers))
	var mu sync.Mutex
	for _, from := range p.cheaters {
		tr.meshes[from] = linktest.Tamper(tr.meshes[from], func(to, _ int, frame []byte) ([]byte, bool) {
			if slices.Contains(p.cheaters, to) {
				return frame, true
			}
			mu.Lock()
			defer mu.Unlock()
			return edit(tr, from, to, frame)
		})
	}
	if tr.start(t)[0] == nil {
		_, _ = tr.runs[0].Sign(t.Context(), mpcsign.Job{Name: p.c.Mu[:], Mu: p.c.Mu})
	}
	return tr
}

// steps returns the flights in which the first cheater speaks: all, or the first and
// the last of each class.
func (p plot) steps(t *testing.T, all bool) (steps []step) {
	synctest.Test(t, func(t *testing.T) {
		tr := p.run(t, func(tr *trial, from, _ int, frame []byte) ([]byte, bool) {
			s, label := step{flight: flightOf(frame)}, ""
			if from != p.cheaters[0] || slices.ContainsFunc(steps, func(known step) bool { return known.flight == s.flight }) {
				return frame, true
			}
			if e := tr.engines[from]; e != nil {
				for _, o := range e.openings() {
					label, s.guarded = o.label, max(s.guarded, slices.Index(guarded, o.label)+1)
				}
			}
			s.class = fmt.Sprintf("kind %d on channel %d, at or after %q", s.kind(), frame[len(frame)-1], label)
			steps = append(steps, s)
			return frame, true
		})
		synctest.Wait()
		if got := tr.engines[0].signatures; len(got) != 1 || !bytes.Equal(got[0], p.c.Signature) {
			t.Fatal("the honest run did not sign")
		}
	})
	for kind := mpc.KindHello; kind <= mpc.KindPoints; kind++ {
		if !slices.ContainsFunc(steps, func(s step) bool { return s.kind() == kind }) {
			t.Fatalf("no frame of kind %d", kind)
		}
	}
	var chosen []step
	for i, s := range steps {
		alike := func(other step) bool { return other.class == s.class }
		if all || !slices.ContainsFunc(steps[:i], alike) || !slices.ContainsFunc(steps[i+1:], alike) {
			chosen = append(chosen, s)
		}
	}
	return chosen
}

// try makes one fault in one step. A party that meets it must open nothing more that
// is guarded, and after a wrong piece no honest party may.
func (p plot) try(t *testing.T, s step, f fault) {
	var victims []int
	tr := p.run(t, func(tr *trial, from, to int, frame []byte) ([]byte, bool) {
		here, known := flightOf(frame) == s.flight, slices.Contains(victims, to)
		if here && !known && (victims == nil || f == altered) {
			victims, known = append(victims, to), true
		}
		switch {
		case !known || !here && f != late:
		case f == lost:
			_ = tr.meshes[from].Close()
		case f == late || f == overtaken:
			return nil, false
		case f == splitEnd:
			frame[max(0, len(frame)-len(flight{})-8)] ^= 1
		default:
			frame[0] ^= 1
		}
		return frame, true
	})
	time.Sleep(3 * mpcsign.DefaultTimeout)
	fail := func(format string, args ...any) {
		t.Errorf("cheaters %v, flight %x (%s) %s: %s", p.cheaters, s.flight, s.class, f, fmt.Sprintf(format, args...))
	}
	var honestEnds []error
	for party, e := range tr.engines {
		if slices.Contains(p.cheaters, party) {
			continue
		}
		if r := tr.runs[party]; r != nil {
			if r.Err() == nil {
				fail("party %d goes on", party)
				continue
			}
			<-r.Done()
			honestEnds = append(honestEnds, r.Err())
		} else {
			honestEnds = append(honestEnds, tr.ends[party])
		}
		if e == nil {
			continue
		}
		hit := slices.Contains(victims, party) || s.kind() == mpc.KindPiece
		if label := e.hasOpened(guarded[s.guarded:]...); hit && label != "" {
			fail("party %d opened %q", party, label)
		}
		for _, signature := range e.signatures {
			if hit || !bytes.Equal(signature, p.c.Signature) {
				fail("party %d signed", party)
			}
		}
		if slices.ContainsFunc(e.attempts, func(a *attempt) bool { return a.shares != nil }) {
			fail("party %d keeps an attempt that could answer again", party)
		}
	}
	if _, ok := abort.As(errors.Join(honestEnds...)); !ok && (f == altered || f == split || f == splitEnd) {
		fail("no check failed: %v", honestEnds)
	}
}

// By default every class of message meets every fault from a leader at T = 2, and the
// faults take turns for other cheaters. The long run tries every fault everywhere,
// and at T = 2 in every flight.
func TestAFaultInAnyMessageEndsTheRunInTime(t *testing.T) {
	c := caseWith(t, mldsa.MLDSA44, takes(1))
	for i, cheaters := range [][]int{{0}, {2}, {0, 3}, {1, 2}} {
		if !long && i == 3 {
			continue
		}
		p := plot{dealt: deal(t, c.Key, len(cheaters)+1), c: c, cheaters: cheaters}
		steps, tried := p.steps(t, long && len(cheaters) == 1), 0
		for j, s := range steps {
			for k, f := range faults {
				if long || i == 0 || j%len(faults) == k {
					synctest.Test(t, func(t *testing.T) { p.try(t, s, f) })
					tried++
				}
			}
		}
		t.Logf("cheaters %v: %d faults in %d flights", cheaters, tried, len(steps))
	}
}
