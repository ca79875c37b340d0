package enginetest

import (
	"testing"

	"github.com/quorate/quorate/internal/mpc/circuit"
)

func TestSafeToOpen(t *testing.T) {
	var b circuit.Builder
	in := b.InputWord(3, 8)
	x, y, linear := b.And(in[0], in[1]), b.And(in[1], in[2]), b.Xor(in[0], in[2])
	for name, test := range map[string]struct {
		outputs []circuit.Wire
		safe    bool
	}{
		"independent gates":   {[]circuit.Wire{b.Not(x), b.Xor(b.Xor(x, y), linear)}, true},
		"all lanes":           {[]circuit.Wire{b.AllLanes(linear)}, true},
		"a sum of inputs":     {[]circuit.Wire{x, linear}, false},
		"gates that drop out": {[]circuit.Wire{x, y, b.Xor(b.Xor(x, y), linear)}, false},
	} {
		if c := b.Build(test.outputs...); SafeToOpen(c, c.Outputs) != test.safe {
			t.Errorf("%s: want safe = %v", name, test.safe)
		}
	}
}
