package audit

import (
	"context"
	"math/bits"

	"golang.org/x/mod/sumdb/tlog"
)

// keptLevel is the lowest level of the tree whose nodes stay in memory. Lower ones
// are computed from one query.
const keptLevel = 10

// A Checkpoint is the root of RFC 6962's Merkle tree over the hashes of a log's
// first Size entries. Unlike a Head, it can be shown to extend an earlier one
// without the entries between.
type Checkpoint struct {
	Size uint64
	Root [hashSize]byte
}

// Checkpoint returns that of the whole log. The first call reads every entry.
func (l *Log) Checkpoint(ctx context.Context) (c Checkpoint, err error) {
	if c.Size, err = l.Size(ctx); err == nil && c.Size > 0 {
		c.Root, err = tlog.TreeHash(int64(c.Size), l.tree(ctx))
	}
	return c, err
}

// Prove shows that c, one of the log's checkpoints, extends that of its first
// from entries. It returns nil if there is nothing to prove, or c is shorter.
func (l *Log) Prove(ctx context.Context, c Checkpoint, from uint64) (proof [][]byte, err error) {
	if from == 0 || from > c.Size {
		return nil, nil
	}
	hashes, err := tlog.ProveTree(int64(c.Size), int64(from), l.tree(ctx))
	for _, h := range hashes {
		proof = append(proof, h[:])
	}
	return proof, err
}

// Extends checks a proof that c's log begins with all of old's.
func (c Checkpoint) Extends(old Checkpoint, proof [][]byte) bool {
	var hashes tlog.TreeProof
	for _, h := range proof {
		if len(h) != hashSize {
			return false
		}
		hashes = append(hashes, tlog.Hash(h))
	}
	// No log is so long, and tlog counts in an int64.
	return old.Size == 0 || c.Size < 1<<60 && tlog.CheckTree(hashes, int64(c.Size), c.Root, int64(old.Size), old.Root) == nil
}

func (l *Log) tree(ctx context.Context) tlog.HashReaderFunc {
	return func(indexes []int64) (hashes []tlog.Hash, err error) {
		hashes = make([]tlog.Hash, len(indexes))
		for i, index := range indexes {
			level, n := tlog.SplitStoredHashIndex(index)
			if hashes[i], err = l.node(ctx, level, n); err != nil {
				return nil, err
			}
		}
		return hashes, nil
	}
}

// node returns the root of the nth run of 2^level entries.
func (l *Log) node(ctx context.Context, level int, n int64) (root tlog.Hash, err error) {
	index := tlog.StoredHashIndex(level, n)
	if kept, ok := l.nodes.Load(index); ok {
		root, _ = kept.(tlog.Hash)
		return root, nil
	}
	if level <= keptLevel {
		var f forest
		err = l.each(ctx, uint64(n<<level)+1, uint64((n+1)<<level), func(value []byte) { f.add(value[:hashSize]) })
		root = f.checkpoint().Root
	} else if root, err = l.node(ctx, level-1, 2*n); err == nil {
		var right tlog.Hash
		right, err = l.node(ctx, level-1, 2*n+1)
		root = tlog.NodeHash(root, right)
	}
	if err == nil && level >= keptLevel {
		l.nodes.Store(index, root)
	}
	return root, err
}

// A forest has the roots of the full subtrees over the hashes added, largest first.
type forest struct {
	size  uint64
	roots []tlog.Hash
}

func (f *forest) add(hash []byte) {
	node := tlog.RecordHash(hash)
	f.size++
	for range bits.TrailingZeros64(f.size) {
		last := len(f.roots) - 1
		node, f.roots = tlog.NodeHash(f.roots[last], node), f.roots[:last]
	}
	f.roots = append(f.roots, node)
}

func (f *forest) checkpoint() Checkpoint {
	c := Checkpoint{Size: f.size}
	for i := len(f.roots) - 1; i >= 0; i-- {
		if i == len(f.roots)-1 {
			c.Root = f.roots[i]
		} else {
			c.Root = tlog.NodeHash(f.roots[i], c.Root)
		}
	}
	return c
}

// Passing returns records, and as they are read deletes from open each
// checkpoint that the log passes through.
func Passing(records Records, open map[Checkpoint]bool) Records {
	sizes := map[uint64]bool{}
	for c := range open {
		sizes[c.Size] = true
	}
	return func(yield func(Record, error) bool) {
		var f forest
		for r, err := range records {
			if err == nil && len(open) > 0 {
				if f.add(r.Head.Hash[:]); sizes[f.size] {
					delete(open, f.checkpoint())
				}
			}
			if !yield(r, err) {
				return
			}
		}
	}
}
