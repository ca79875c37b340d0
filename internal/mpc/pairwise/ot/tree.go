package ot

import (
	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/mpc/block"
)

// SoftSpokenOT (Roy, 2022) cuts Δ into pieces δ of four bits. For each, the
// receiver grows a GGM tree of 16 leaves, and four base OTs give the sender
// every leaf but number δ. Level l of a tree sets bit l of a leaf's number.
const (
	depth  = block.SubspaceBits
	leaves = block.SubspaceSeeds
	trees  = BaseOTs / depth

	// For each tree: both sums of each level, then the sum of the leaves' proofs.
	treeBlocks = 2*depth + 2

	// TreesSize is the length of the receiver's first message: the trees, the
	// salt and the digest of the proofs.
	TreesSize = (trees*treeBlocks+1)*block.Size + digest.Size
)

type (
	leafSeeds = [leaves]block.Block
	// leafProofs holds 256 bits that each leaf's seed determines and that, being
	// so long, determine the seed.
	leafProofs = [leaves][2]block.Block
)

// A salt gives a tree AES counters of its own. With common counters, one guess at
// a seed could be tested against every tree of every run.
type salt block.Block

func (s salt) forTree(t int) salt { return salt{Lo: s.Lo + uint64(t)<<56, Hi: s.Hi} }

// stream returns the counter at which a leaf's column for a tile starts.
func (s salt) stream(position uint64) uint64 { return s.Lo + position*block.ColumnBlocks }

// offspring returns a node's two children, or a leaf's proof. They lie apart
// from the stream that a leaf gives to the extension, whose high word is 0.
func (s salt) offspring(seed block.Block) [2]block.Block {
	g := block.NewPRG(seed)
	defer g.Wipe()
	var children [2]block.Block
	defer clear(children[:])
	g.At(children[:], block.Block{Lo: s.Lo, Hi: s.Hi | 1})
	return children
}

// growTree fills nodes with the leaves under root, and out with the message.
// Base OT l unlocks the sum of level l's children on the side not chosen.
func (s salt) growTree(nodes *leafSeeds, proofs *leafProofs, root block.Block, base [][2]block.Block, out []block.Block) {
	nodes[0] = root
	for l := range depth {
		sums := base[l]
		for y := range 1 << l {
			c := s.offspring(nodes[y])
			nodes[y], nodes[y+1<<l] = c[0], c[1]
			sums[0], sums[1] = sums[0].XOR(c[1]), sums[1].XOR(c[0])
		}
		copy(out[2*l:], sums[:])
	}
	total := out[2*depth : treeBlocks]
	for y := range nodes {
		proofs[y] = s.offspring(nodes[y])
		block.XOR(total, total, proofs[y][:])
	}
}

// regrowTree is the sender's side of growTree. It stores leaf y at y ⊕ δ, so
// that the missing one is at 0 and no index depends on δ. The proofs come out
// complete and in the receiver's order.
func (s salt) regrowTree(nodes *leafSeeds, proofs *leafProofs, δ uint64, base, in []block.Block) {
	nodes[0] = block.Block{}
	for l := range depth {
		sum, unchosen := in[2*l], in[2*l+1]
		swapIf(&sum, &unchosen, δ>>l)
		sum = sum.XOR(base[l])
		for y := 1; y < 1<<l; y++ {
			c := s.offspring(nodes[y])
			swapIf(&c[0], &c[1], δ>>l)
			nodes[y], nodes[y+1<<l] = c[0], c[1]
			sum = sum.XOR(c[1])
		}
		nodes[1<<l] = sum
	}
	copy(proofs[0][:], in[2*depth:])
	for y := 1; y < leaves; y++ {
		proofs[y] = s.offspring(nodes[y])
		block.XOR(proofs[0][:], proofs[0][:], proofs[y][:])
	}
	for l := range depth {
		for y := range proofs {
			if y>>l&1 == 0 {
				swapIf(&proofs[y][0], &proofs[y+1<<l][0], δ>>l)
				swapIf(&proofs[y][1], &proofs[y+1<<l][1], δ>>l)
			}
		}
	}
}

// hashProofs is the punctured-PRF consistency check's digest. It commits the
// receiver to one set of leaves, whatever Δ is.
func (s Session) hashProofs(proofs *[trees]leafProofs) digest.Digest {
	h := digest.New("ot/trees").Digest(s.ID)
	for t := range proofs {
		for y := range leaves {
			h.Bytes(block.Bytes(proofs[t][y][:]))
		}
	}
	return h.Sum()
}
