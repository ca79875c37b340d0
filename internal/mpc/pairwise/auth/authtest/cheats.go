package authtest

import (
	"bytes"
	"crypto/mlkem"

	"github.com/quorate/quorate/internal/base/link/linktest"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
	"github.com/quorate/quorate/internal/mpc/pairwise/ot"
)

// A Cheat is a change to one party's frames that trips a check of the real
// preprocessing. It finds its frames by their step, so it works inside any run
// that makes triples.
type Cheat struct {
	Name       string
	MinParties int
	Check      abort.Check // what the victim reports

	pairwise bool // the check shows who failed it
	everyone bool // all peers get the change, and not only the victim
	changes  map[auth.Step]func(frame []byte) []byte
}

// Edit returns the cheat for [linktest.Tamper]. It changes the first frame of
// each of its steps.
func (c Cheat) Edit(victim int) linktest.Edit {
	type target struct {
		to   int
		step auth.Step
	}
	done := map[target]bool{}
	return func(to, _ int, frame []byte) ([]byte, bool) {
		for step, change := range c.changes {
			if (c.everyone || to == victim) && !done[target{to, step}] && bytes.HasSuffix(frame, []byte(step)) {
				done[target{to, step}] = true
				return change(frame), true
			}
		}
		return frame, true
	}
}

// Blamed returns the peer that the victim names.
func (c Cheat) Blamed(parties, cheater int) int {
	if c.pairwise || parties == 2 {
		return cheater
	}
	return abort.Unknown
}

// flip flips count bits, stride bytes apart, from bit first on.
func flip(first, count, stride int) func([]byte) []byte {
	return func(frame []byte) []byte {
		for i := range count {
			frame[first/8+i*stride] ^= 1 << (first % 8)
		}
		return frame
	}
}

// Cheats lists at least one cheat for every check of packages ot and auth.
func Cheats() []Cheat {
	type changes = map[auth.Step]func([]byte) []byte
	const (
		column  = block.ColumnBlocks * block.Size
		trees   = ot.CorrectionBlocks / block.ColumnBlocks
		lane    = ot.PadBits + 5
		opening = 2 * block.Size // a block and its salt
	)
	first := flip(0, 1, 0)
	pairwise := func(name string, check abort.Check, step auth.Step, change func([]byte) []byte) Cheat {
		return Cheat{Name: name, MinParties: 2, Check: check, pairwise: true, changes: changes{step: change}}
	}
	return []Cheat{
		pairwise("short frame", abort.Malformed, auth.StepCorrections, func(f []byte) []byte { return f[1:] }),
		pairwise("key coefficient of 3329", ot.CheckBaseKey, auth.StepBaseRequest, func(f []byte) []byte {
			f[0], f[1] = 3329&0xff, f[1]&0xf0|3329>>8
			return f
		}),
		pairwise("wrong ciphertexts", ot.CheckTree, auth.StepBaseAnswer, flip(0, 2, mlkem.CiphertextSize768)),
		pairwise("wrong tree level", ot.CheckTree, auth.StepBaseAnswer, flip(8*ot.BaseAnswerSize, 2, block.Size)),
		// One flipped column passes if its four bits of Δ are zero, so flip many.
		pairwise("flipped OT columns", ot.CheckColumns, auth.StepCorrections, flip(lane, trees/2, column)),
		pairwise("another bit toward one peer", ot.CheckColumns, auth.StepCorrections, flip(lane, trees, column)),
		pairwise("another coin than promised", auth.CheckCommitment, auth.StepCoinOpen, first),
		pairwise("another d than promised", auth.CheckCommitment, auth.StepFixOpen, first),
		pairwise("another product than promised", auth.CheckCommitment, auth.StepZeroOpen, first),
		pairwise("false share in a bucket", auth.CheckBucketMAC, auth.StepZeroOpen, flip(8*opening, 1, 0)),
		// A wrong half gate has an effect only if the victim's bit is set.
		{Name: "wrong products", MinParties: 2, Check: auth.CheckTriple, changes: changes{auth.StepHalfGates: flip(0, 128, block.Size)}},
		{Name: "wrong MACs on products", MinParties: 2, Check: auth.CheckTriple, changes: changes{auth.StepHalfGates: flip(77, 128, block.Size)}},
		{Name: "wrong blinding of the triple test", MinParties: 2, Check: auth.CheckTriple, changes: changes{auth.StepZeroBlind: flip(0, 128, block.Size)}},
		{Name: "split broadcast", MinParties: 3, Check: auth.CheckBroadcast, changes: changes{auth.StepCoinPromise: first}},
		{
			Name: "another bit toward one peer, with a hash to match", MinParties: 3, Check: auth.CheckBroadcast,
			changes: changes{auth.StepCorrections: flip(0, trees, column), auth.StepColumns: first},
		},
		{Name: "false share in the global key check", MinParties: 3, Check: auth.CheckOneΔ, everyone: true, changes: changes{auth.StepKeySum: first}},
	}
}
