package garble

import (
	"slices"
	"testing"

	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/circuit"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth/authtest"
	"github.com/quorate/quorate/internal/mpc/pairwise/gates"
)

const lanes = 128

// oneGate deals every party the gate "input 0 AND input y". Its masks are the
// triple's a and b and zero, so it must map the masked values x and y to
// (x ⊕ a)·(y ⊕ b).
func oneGate(t *testing.T, parties int, y circuit.Wire) (garblings []Garbling, a, b block.Bits) {
	c := &circuit.Circuit{
		Lanes: []int{lanes, lanes, lanes}, Inputs: 2, Outputs: []circuit.Wire{2},
		Layers: []circuit.Layer{{And: []circuit.Gate{{Op: circuit.And, Out: 2, A: 0, B: y}}}, {}},
	}
	a, b = block.NewBits(lanes), block.NewBits(lanes)
	for _, source := range authtest.Sources(parties, 1) {
		key := source.Key()
		and := gates.And{A: key.NewVec(lanes), B: key.NewVec(lanes), C: key.NewVec(lanes), D: block.NewBits(lanes), E: block.NewBits(lanes)}
		if err := source.Triples(t.Context(), and.A, and.B, and.C); err != nil {
			t.Fatal(err)
		}
		a.XOR(a, and.A.Bits)
		b.XOR(b, and.B.Bits)
		garblings = append(garblings, Garbling{
			Key: &key, Prepared: &gates.Prepared{Circuit: c, Layers: [][]gates.And{{and}, nil}},
			Late: []bool{true, false}, Rows: gates.Tweak{Serial: 1}, Labels: gates.Tweak{Serial: 2},
		})
	}
	return garblings, a, b
}

func gateOf(garbling Garbling) *gates.And { return &garbling.Prepared.Layers[0][0] }

// garbleWhole garbles in one piece.
func garbleWhole(garbling Garbling) (*Garbler, []byte) {
	g := NewGarbler(garbling, inputs)
	return g, g.Garble(nil, Piece{gateOf(garbling)})
}

var inputs = []block.Bits{{0xaaaaaaaaaaaaaaaa, 0xf0f0f0f0f0f0f0f0}, {0xcccccccccccccccc, 0x00ff00ff00ff00ff}}

func TestEvaluatorFindsEveryGarblersLabel(t *testing.T) {
	for parties := 2; parties <= 5; parties++ {
		garblings, a, b := oneGate(t, parties, 1)
		last := EvaluatorOf(parties)
		piece := garblings[last].Pieces(1)[0]
		garblers, tables, labels := make([]*Garbler, last), make([][]byte, last), make([][]byte, last)
		for i := range garblers {
			garblers[i], tables[i] = garbleWhole(garblings[i])
			labels[i] = garblers[i].AppendLabels(nil, inputs)
			if len(tables[i]) != garblings[last].TableSize(piece, i) || len(labels[i]) != garblings[last].LabelsSize() {
				t.Fatalf("%d parties: garbler %d sends %d and %d bytes", parties, i, len(tables[i]), len(labels[i]))
			}
		}
		evaluator := NewEvaluator(garblings[last])
		evaluator.Take(piece, tables)
		tags := evaluator.Evaluate(garblings[last].Prepared.Start(inputs), labels)
		out := gateOf(garblings[last]).Out
		for w := range out {
			if out[w] != (inputs[0][w]^a[w])&(inputs[1][w]^b[w]) {
				t.Errorf("%d parties: wrong masked value", parties)
			}
		}
		for i, g := range garblers {
			// The last garbler of several is told a lie about one lane.
			lie := i > 0 && i == last-1
			if gateOf(garblings[i]).Out = slices.Clone(out); lie {
				gateOf(garblings[i]).Out[1] ^= 4
			}
			if g.LabelTag().Equal(tags[i]) == lie {
				t.Errorf("%d parties, garbler %d: told a lie: %v, but the tag says otherwise", parties, i, lie)
			}
		}
	}
}

// If both halves of a gate with equal inputs were hashed under one tweak, the sum
// of the two rows, the evaluator's MACs and its label would be 0 or Δ.
func TestEqualInputsKeepΔSecret(t *testing.T) {
	garblings, _, _ := oneGate(t, 2, 0)
	garbler, table := garbleWhole(garblings[0])
	rows, label, own := block.View(table), block.View(garbler.AppendLabels(nil, inputs)), gateOf(garblings[1])
	for i := range lanes {
		sum := rows[i].XOR(rows[lanes+i]).XOR(own.A.MAC[0][i]).XOR(own.B.MAC[0][i]).XOR(label[i])
		if sum == (block.Block{}) || sum == garblings[0].Key.Δ {
			t.Fatalf("the pads of lane %d cancel", i)
		}
	}
}

func TestNoTweakServesTwice(t *testing.T) {
	garbling, seen := Garbling{Key: &auth.Key{Parties: 4}}, make(map[block.Block]bool)
	for from := range 3 {
		for to := range 3 {
			done := 0
			for _, n := range []int{5, 1, 64, 3} {
				x, y := garbling.tweaks(from, to, done, n)
				for i := range uint64(n) {
					seen[block.Block{Lo: x.Lo + i, Hi: x.Hi}], seen[block.Block{Lo: y.Lo + i, Hi: y.Hi}] = true, true
				}
				done += n
			}
		}
	}
	if want := 3 * 3 * 2 * (5 + 1 + 64 + 3); len(seen) != want {
		t.Errorf("%d tweaks for %d hashes", len(seen), want)
	}
}

func TestLabelsAreGivenOutOnce(t *testing.T) {
	garblings, _, _ := oneGate(t, 2, 1)
	garbler, _ := garbleWhole(garblings[0])
	garbler.AppendLabels(nil, inputs)
	defer func() {
		if recover() == nil {
			t.Error("a garbler gave out its labels twice")
		}
	}()
	garbler.AppendLabels(nil, inputs)
}

// Equal seeds show whether two inputs' labels have a counter in common.
func TestInputLabelsShareNoCounter(t *testing.T) {
	seen := make(map[block.Block]bool)
	for _, garbling := range []Garbling{
		{Key: new(auth.Key)}, {Key: &auth.Key{Self: 1}},
		{Key: new(auth.Key), Labels: gates.Tweak{Serial: 1}}, {Key: new(auth.Key), Labels: gates.Tweak{Salt: 1 << 60}},
	} {
		g, labels := Garbler{garbling: garbling, late: block.NewPRG(block.Block{})}, make([]block.Block, lanes)
		for input := range 3 {
			g.inputLabels(labels, input)
			for _, label := range labels {
				seen[label] = true
			}
		}
	}
	if want := 4 * 3 * lanes; len(seen) != want {
		t.Errorf("%d counters for %d labels", len(seen), want)
	}
}

// An evaluator that knew the seed would have both labels of a wire, and so Δ.
func TestEachGarblerDrawsItsOwnLabels(t *testing.T) {
	garblings, _, _ := oneGate(t, 2, 1)
	seen := make(map[block.Block]bool)
	for range 2 {
		for _, label := range block.View(NewGarbler(garblings[0], inputs).AppendLabels(nil, inputs)) {
			seen[label] = true
		}
	}
	if len(seen) != 2*lanes {
		t.Errorf("%d different labels, want %d", len(seen), 2*lanes)
	}
}
