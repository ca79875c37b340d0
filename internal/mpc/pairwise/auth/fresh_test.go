package auth_test

import (
	"bytes"
	"slices"
	"sync"
	"testing"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/link/linktest"
	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
)

// A key, seed, coin or mask that is fixed still gives good triples. But then two
// runs have something in common.
func TestTwoRunsShareNothing(t *testing.T) {
	const parties = 3
	var mu sync.Mutex
	sentIn, keyHalves := map[block.Block]byte{}, map[uint64]bool{}
	for run := range byte(2) {
		repeats := map[string]int{}
		g := &group{link.Meshes(parties), make([]auth.Source, parties)}
		for i := range g.meshes {
			g.meshes[i] = linktest.Tamper(g.meshes[i], func(_, _ int, frame []byte) ([]byte, bool) {
				mu.Lock()
				defer mu.Unlock()
				body := bytes.TrimRightFunc(frame, func(r rune) bool { return r >= ' ' && r <= '~' }) // without the step
				for i, b := range block.View(slices.Clone(body)) {
					if i > 256 && i < len(body)/block.Size-256 {
						continue // the ends of a long frame tell enough
					}
					if earlier, ok := sentIn[b]; ok && earlier != run {
						repeats[string(frame[len(body):])]++
					}
					sentIn[b] = run
				}
				return frame, true
			})
		}
		g.must(t, func(i int) (err error) {
			g.sources[i], err = auth.Start(t.Context(), g.meshes[i], digest.Of("run", []byte{run}))
			return err
		})
		g.checkTriples(t, 1)
		if len(repeats) > 0 {
			t.Errorf("blocks that both runs sent, by step: %v", repeats)
		}
		for _, s := range g.sources {
			keyHalves[s.Key().Δ.Lo>>1], keyHalves[s.Key().Δ.Hi] = true, true
		}
	}
	if len(keyHalves) != 2*2*parties {
		t.Error("a part of Δ repeats")
	}
}
