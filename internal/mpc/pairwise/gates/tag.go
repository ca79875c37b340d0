package gates

import "github.com/quorate/quorate/internal/mpc/block"

// A Tweak is a range of tweaks of the correlation-robust hash, for one use in
// one run. No two uses overlap: the high word of a tweak is a constant byte,
// two parties and the use's serial number, and its low word counts blocks.
type Tweak struct {
	// Salt is where the count starts. It is random for each run, so that work
	// spent on the hash against one run is of no use against another.
	Salt uint64
	// Serial numbers the uses within a run, below MaxSerial.
	Serial uint64
}

// MaxSerial bounds [Tweak.Serial].
const MaxSerial = 1 << 40

// tweakDomain keeps these tweaks apart from those of the preprocessing.
const tweakDomain = 0x10

// Pair returns the first tweak of the range that belongs to an ordered pair of
// parties, each below 256.
func (t Tweak) Pair(from, to int) block.Block {
	return block.Block{Lo: t.Salt, Hi: tweakDomain<<56 | uint64(from)<<48 | uint64(to)<<40 | t.Serial}
}

// A Tag stands for a list of MACs or labels x_k, as Σ H(k, x_k).
//
// The verifier knows both x_k and x_k ⊕ Δ, and the sender only one of them. To
// claim the other for some k, the sender needs H(k, x_k ⊕ Δ), which is
// pseudorandom to it and independent for each k. So the check needs no
// challenge, and the tag travels with what it authenticates.
type Tag struct {
	Sum  block.Block
	next block.Block
}

// Tag starts the tag that party from sends to party to.
func (t Tweak) Tag(from, to int) Tag { return Tag{next: t.Pair(from, to)} }

// Add appends x to the list.
func (t *Tag) Add(x []block.Block) {
	t.Sum = t.Sum.XOR(block.HashSum(x, t.next))
	t.next.Lo += uint64(len(x))
}
