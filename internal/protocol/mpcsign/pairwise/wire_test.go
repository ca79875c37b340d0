package pairwise

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/circuit"
)

// Parties with different circuits would take each other for cheaters. So a change
// to a circuit needs a new version, and a new file here.
func TestVersionPinsCircuits(t *testing.T) {
	var got strings.Builder
	for _, p := range mldsa.AllParams() {
		for _, parties := range []int{2, 3, 5} {
			c, h := newCircuits(p, parties), digest.New("circuits")
			for _, one := range []*circuit.Circuit{c.load, c.nonce, c.decompose, c.respond} {
				h.String(fmt.Sprint(one.Lanes, one.Outputs))
				for _, layer := range one.Layers {
					h.String(fmt.Sprint(layer.Linear, layer.And))
				}
			}
			fmt.Fprintf(&got, "%s, %d parties: %s\n", p, parties, h.Sum())
		}
	}
	want, err := os.ReadFile(fmt.Sprintf("testdata/wire-v%d.txt", version))
	if err != nil || got.String() != strings.ReplaceAll(string(want), "\r\n", "\n") {
		t.Errorf("%v; this build has\n%s", err, &got)
	}
}
