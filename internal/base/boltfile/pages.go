package boltfile

import (
	"bytes"
	"encoding/binary"
	"hash/fnv"
	"os"
	"slices"
	"sort"
)

// bbolt trusts every page but the first two. On a damaged one it may recurse or
// allocate without end, which no recover catches, or silently skip entries. So
// this file reads the pages that an operation will touch before bbolt does. It
// follows version 2 of bbolt's file format, which is in the machine's byte order.
const (
	headerSize  = 16 // of a page: its number (8 bytes), kind (2), count (2), further pages (4)
	elementSize = 16 // a branch's: offset (4), key size (4), child (8); a leaf's: flags, offset, key size, value size
	bucketSize  = 16 // of a bucket's value: its root page (8) and sequence (8); root 0 means that a leaf follows
	metaSize    = 64

	branchPage   = 0x01
	leafPage     = 0x02
	freelistPage = 0x10
)

var native = binary.NativeEndian

// pages is what has been checked of one commit.
type pages struct {
	file  *os.File
	size  uint64 // of a page
	count uint64 // of the pages below the high-water mark

	oldList, oldCount uint64 // the commit before: the page of its free list, and its count

	free []uint64        // in order
	list []uint64        // the pages that hold free
	used map[uint64]bool // by the nodes read so far
	root node
	buf  []byte
}

// node is a page of a tree. Its keys begin with first, and stay below limit;
// nil stands for no such bound.
type node struct {
	id           uint64
	first, limit []byte
	read, branch bool
	below        []node // a branch's children, or the roots of a leaf's buckets
}

// readPages checks the meta pages and the list of free pages.
//
// Both meta pages must be valid, since bbolt would answer damage to the newer by
// going back a commit. A crash leaves both valid: each lies within one sector.
func readPages(file *os.File, pageSize int) (*pages, error) {
	p := &pages{file: file, size: uint64(pageSize), used: map[uint64]bool{}}
	var newest, older []byte
	for id := range uint64(2) {
		page, err := p.bytes(id, headerSize+metaSize)
		if err != nil {
			return nil, err
		}
		meta, sum := page[headerSize:], fnv.New64a()
		_, _ = sum.Write(meta[:56])
		if sum.Sum64() != native.Uint64(meta[56:]) {
			return nil, ErrDamaged
		}
		if older = bytes.Clone(meta); newest == nil || native.Uint64(meta[48:]) > native.Uint64(newest[48:]) {
			newest, older = older, newest
		}
	}
	p.root.id, p.count = native.Uint64(newest[16:]), native.Uint64(newest[40:])
	p.oldList, p.oldCount = native.Uint64(older[32:]), native.Uint64(older[40:])
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	if uint64(info.Size())/p.size < p.count {
		return nil, ErrDamaged
	}
	return p, p.readFreelist(native.Uint64(newest[32:]))
}

// bytes returns n bytes from the start of a page. They last until the next call.
func (p *pages) bytes(id, n uint64) ([]byte, error) {
	p.buf = slices.Grow(p.buf[:0], int(n))[:n]
	if _, err := p.file.ReadAt(p.buf, int64(id*p.size)); err != nil {
		return nil, unreadable(err)
	}
	return p.buf, nil
}

// claim returns a page with its further pages, none of which may have another use.
func (p *pages) claim(id uint64) ([]byte, error) {
	if id < 2 || id >= p.count {
		return nil, ErrDamaged
	}
	page, err := p.bytes(id, p.size)
	if err != nil {
		return nil, err
	}
	n := 1 + uint64(native.Uint32(page[12:]))
	if native.Uint64(page) != id || id+n > p.count {
		return nil, ErrDamaged
	}
	for i := id; i < id+n; i++ {
		if _, free := slices.BinarySearch(p.free, i); free || p.used[i] {
			return nil, ErrDamaged
		}
		p.used[i] = true
	}
	if n == 1 {
		return page, nil
	}
	return p.bytes(id, n*p.size)
}

func (p *pages) readFreelist(id uint64) error {
	page, err := p.claim(id)
	if err != nil {
		return err
	}
	for i := range uint64(len(page)) / p.size {
		p.list = append(p.list, id+i)
	}
	n, ids := uint64(native.Uint16(page[10:])), page[headerSize:]
	if n == 0xffff {
		n, ids = native.Uint64(ids), ids[8:]
	}
	if native.Uint16(page[8:]) != freelistPage || n > uint64(len(ids)/8) {
		return ErrDamaged
	}
	last := uint64(1)
	for i := range n {
		free := native.Uint64(ids[8*i:])
		if free <= last || free >= p.count || p.used[free] {
			return ErrDamaged
		}
		p.free, last = append(p.free, free), free
	}
	return nil
}

func (p *pages) load(n *node) error {
	if n.read {
		return nil
	}
	page, err := p.claim(n.id)
	if err != nil {
		return err
	}
	size, err := n.parse(page)
	if err != nil || uint64(len(page))-size >= p.size {
		return ErrDamaged
	}
	n.read = true
	return nil
}

// visit checks the pages below n that hold the keys from lo to hi in any bucket,
// and margin more on each side, to which a cursor may step. A nil hi is the end.
func (p *pages) visit(n *node, lo, hi []byte, margin int) error {
	if err := p.load(n); err != nil {
		return err
	}
	below := n.below
	if n.branch {
		after := func(key []byte) int {
			return sort.Search(len(below), func(i int) bool { return bytes.Compare(below[i].first, key) > 0 })
		}
		if hi != nil {
			below = below[:min(after(hi)+margin, len(below))]
		}
		below = below[max(after(lo)-1-margin, 0):]
	}
	for i := range below {
		if err := p.visit(&below[i], lo, hi, margin); err != nil {
			return err
		}
	}
	return nil
}

// parse checks that page is laid out as bbolt writes it, with no gap and its
// keys in order, and returns how many of its bytes are in use.
func (n *node) parse(page []byte) (uint64, error) {
	kind, count := native.Uint16(page[8:]), uint64(native.Uint16(page[10:]))
	n.branch = kind == branchPage
	end := headerSize + count*elementSize
	if !n.branch && kind != leafPage || end > uint64(len(page)) {
		return 0, ErrDamaged
	}
	if count == 0 && (n.branch || n.first != nil || len(bytes.Trim(page[end:], "\x00")) > 0) {
		return 0, ErrDamaged
	}
	if n.branch {
		page, n.below = bytes.Clone(page), make([]node, 0, count) // its children keep their keys
	}
	var last []byte
	for i := range count {
		at := headerSize + i*elementSize
		word := func(j uint64) uint64 { return uint64(native.Uint32(page[at+4*j:])) }
		flags, offset, keySize, valueSize := word(0), word(1), word(2), word(3)
		if n.branch {
			flags, offset, keySize, valueSize = 0, word(0), word(1), 0
		}
		if flags > 1 || at+offset != end || end+keySize+valueSize > uint64(len(page)) {
			return 0, ErrDamaged
		}
		key, value := page[end:][:keySize], page[end+keySize:][:valueSize]
		if bytes.Compare(key, last) <= 0 || i == 0 && n.first != nil && !bytes.Equal(key, n.first) ||
			n.limit != nil && bytes.Compare(key, n.limit) >= 0 {
			return 0, ErrDamaged
		}
		last, end = key, end+keySize+valueSize
		if n.branch {
			n.below = append(n.below, node{id: native.Uint64(page[at+8:]), first: key, limit: n.limit})
			if i > 0 {
				n.below[i-1].limit = n.below[i].first
			}
		} else if flags == 1 {
			if err := n.addBucket(value); err != nil {
				return 0, err
			}
		}
	}
	return end, nil
}

func (n *node) addBucket(value []byte) error {
	if len(value) == bucketSize {
		n.below = append(n.below, node{id: native.Uint64(value)})
		return nil
	}
	if len(value) < bucketSize+headerSize || native.Uint64(value) != 0 {
		return ErrDamaged
	}
	var inline node
	size, err := inline.parse(value[bucketSize:])
	if err != nil || len(inline.below) > 0 || bucketSize+size != uint64(len(value)) {
		return ErrDamaged
	}
	return nil
}

// visitAll checks every page, and that each is either in use or free.
func (p *pages) visitAll() error {
	if err := p.visit(&p.root, nil, nil, 0); err != nil {
		return err
	}
	if uint64(2+len(p.used)+len(p.free)) != p.count {
		return ErrDamaged
	}
	return nil
}

// checkFree shows that no page which a commit may overwrite is in use, without
// reading the whole file: a node that is in use lies on the path to its first
// key, where claim finds it. The list is in order, so a number between its two
// neighbours needs no search. Nor does one that was free a commit ago, once the
// nodes of the last commit have been claimed.
func (p *pages) checkFree() error {
	suspects := slices.Clone(p.list[1:])
	old := pages{file: p.file, size: p.size, count: p.oldCount, used: map[uint64]bool{}}
	if old.readFreelist(p.oldList) != nil {
		old.free = nil // a commit that a crash cut short may have overwritten it
	}
	if err := p.visitNew(&p.root, &old); err != nil {
		return err
	}
	for i, id := range p.free {
		_, known := slices.BinarySearch(old.free, id)
		if !known && (i == 0 || i == len(p.free)-1 || p.free[i+1]-p.free[i-1] != 2) {
			suspects = append(suspects, id)
		}
	}
	for _, id := range suspects {
		key, err := p.firstKey(id)
		if err == nil && key != nil {
			err = p.visit(&p.root, key, key, 0)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// visitNew checks the nodes written since old. A commit that writes a node also
// writes its parent.
func (p *pages) visitNew(n *node, old *pages) error {
	if _, wasFree := slices.BinarySearch(old.free, n.id); !wasFree && n.id < old.count {
		return nil
	}
	err := p.load(n)
	for i := 0; i < len(n.below) && err == nil; i++ {
		err = p.visitNew(&n.below[i], old)
	}
	return err
}

// firstKey returns the first key of the node that page id is or was part of, or
// nil if there is no such node.
func (p *pages) firstKey(id uint64) ([]byte, error) {
	for ; id >= 2; id-- {
		page, err := p.bytes(id, p.size)
		if err != nil {
			return nil, err
		}
		if native.Uint64(page) != id {
			continue
		}
		element := page[headerSize:]
		if native.Uint16(page[8:]) == leafPage {
			element = element[4:]
		}
		start, size := headerSize+uint64(native.Uint32(element)), uint64(native.Uint32(element[4:]))
		if native.Uint16(page[8:]) == freelistPage || start+size > p.size {
			break
		}
		return bytes.Clone(page[start:][:size]), nil
	}
	return nil, nil
}
