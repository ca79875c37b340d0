package majority

import (
	"bytes"
	"fmt"
	"math/bits"
	"os"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/quorate/quorate/internal/mpc/abort"
)

// coalitions lists the sets of T − 1 parties.
func coalitions(threshold int) (all []Set) {
	for s := range Set(1 << parties(threshold)) {
		if bits.OnesCount8(uint8(s)) == threshold-1 {
			all = append(all, s)
		}
	}
	return all
}

// caught lists the checks that failed at honest parties.
func caught(errs []error, cheaters Set) (checks []abort.Check) {
	for party, err := range errs {
		if failed, ok := abort.As(err); ok && !cheaters.Has(party) {
			checks = append(checks, failed.Check)
		}
	}
	return checks
}

func flip(bit func(m message) int) func(m message) [][]byte {
	return func(m message) [][]byte {
		m.frame[bit(m)/8] ^= 1 << (bit(m) % 8)
		return [][]byte{m.frame}
	}
}

// tamperings are what cheaters do to their messages of one flight: to those for one
// honest party, or for all.
var tamperings = []struct {
	name   string
	toAll  bool
	silent bool // the victim can only wait
	edit   func(m message) [][]byte
}{
	{name: "altered", toAll: true, edit: flip(func(m message) int { return m.from })},
	{name: "split at the start", edit: flip(func(m message) int { return m.from })},
	{name: "split at the end", edit: flip(func(m message) int { return 8*len(m.payload()) - 1 - m.from })},
	{name: "of another flight", edit: flip(func(m message) int { return 8 * (len(m.frame) - 2) })},
	{name: "of another kind", edit: flip(func(m message) int { return 8 * (len(m.frame) - 1) })},
	{name: "short", edit: func(m message) [][]byte { return [][]byte{m.frame[1:]} }},
	{name: "twice", edit: func(m message) [][]byte { return [][]byte{m.frame, bytes.Clone(m.frame)} }},
	{name: "late", silent: true, edit: func(message) [][]byte { return nil }},
}

func TestEveryTamperedMessageEndsTheRun(t *testing.T) {
	eachThreshold(t, 3, func(t *testing.T, threshold int) {
		honest, all, kinds := honestScript(t, threshold), coalitions(threshold), map[Kind]bool{}
		// The last flight opens the output. One who is sent it as it should be rightly gets that.
		for flight := 1; flight < honest[len(honest)-1].flight; flight++ {
			chosen := all
			if os.Getenv("QUORATE_LONG") == "" {
				chosen = all[flight%len(all):][:1]
			}
			for _, cheaters := range chosen {
				targets := slices.DeleteFunc(slices.Clone(honest), func(m message) bool {
					return m.flight != flight || !cheaters.Has(m.from) || cheaters.Has(m.to)
				})
				kinds[targets[0].kind] = true
				for i := range tamperings {
					synctest.Test(t, func(t *testing.T) { tamper(t, threshold, cheaters, targets[(flight+i)%len(targets)], i) })
				}
			}
		}
		if len(kinds) != int(KindPoints) {
			t.Errorf("only these kinds were tampered with: %v", kinds)
		}
	})
}

func tamper(t *testing.T, threshold int, cheaters Set, target message, tampering int) {
	how := tamperings[tampering]
	what := fmt.Sprintf("flight %d of kind %d from %b to %d %s", target.flight, target.kind, cheaters, target.to, how.name)
	held := map[int][]byte{} // by sender: a late frame, which follows its next one
	tap := newWiretap(parties(threshold), func(m message) [][]byte {
		switch {
		case !cheaters.Has(m.from) || m.to != target.to && !how.toAll:
		case m.flight == target.flight:
			if how.silent {
				held[m.from] = m.frame
			}
			return how.edit(m)
		case held[m.from] != nil:
			defer delete(held, m.from)
			return [][]byte{m.frame, held[m.from]}
		}
		return [][]byte{m.frame}
	})
	stages, errs := playScript(t.Context(), tap.meshes, nil)
	limit := finished
	switch {
	case how.name == "twice": // noticed with the next frame, which may be the last
		if stages[target.to] == finished {
			t.Errorf("%s: the victim finished", what)
		}
		return
	case target.kind == KindHello:
		limit = started
	case target.kind == KindPiece:
		limit = checked
	}
	for party, stage := range stages {
		if !cheaters.Has(party) && stage >= limit && (limit != started || party == target.to) {
			t.Errorf("%s: party %d reached stage %d", what, party, stage)
		}
	}
	if !how.silent && len(caught(errs, cheaters)) == 0 {
		t.Errorf("%s: no honest party's check failed: %v", what, errs)
	}
}

func FuzzParseFrame(f *testing.F) {
	f.Add(appendTrailer([]byte("payload"), 3, KindOpen), uint64(3), uint8(KindOpen), uint16(7))
	f.Add([]byte{}, uint64(0), uint8(0), uint16(0))
	f.Fuzz(func(t *testing.T, frame []byte, flight uint64, kind uint8, size uint16) {
		payload, ok := parseFrame(frame, flight, Kind(kind), int(size))
		want := len(frame) >= int(size) && bytes.Equal(frame, appendTrailer(bytes.Clone(frame[:size]), flight, Kind(kind)))
		if ok != want || ok && !bytes.Equal(payload, frame[:size]) {
			t.Errorf("got %x, %v", payload, ok)
		}
	})
}

// FuzzPayload changes the content of one frame, so that it gets past the parser.
func FuzzPayload(f *testing.F) {
	honest := honestScript(f, 2)
	for i := 0; i < len(honest); i += 7 {
		f.Add(uint16(i), bytes.Repeat([]byte{0xff}, 100))
	}
	f.Fuzz(func(t *testing.T, which uint16, change []byte) {
		target := honest[int(which)%len(honest)]
		synctest.Test(t, func(t *testing.T) {
			changed := false
			stages, _ := playScript(t.Context(), newWiretap(3, func(m message) [][]byte {
				if m.from == target.from && m.to == target.to && m.flight == target.flight {
					for i := range min(len(change), len(m.payload())) {
						m.frame[i] ^= change[i]
						changed = changed || change[i] != 0
					}
				}
				return [][]byte{m.frame}
			}).meshes, nil)
			if (stages[target.to] == finished) == changed {
				t.Errorf("changed: %v, and the victim reached stage %d", changed, stages[target.to])
			}
		})
	})
}
