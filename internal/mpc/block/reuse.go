package block

import (
	"sync"
	"unsafe"
)

// spare holds wiped memory: for each length, a sync.Pool of first blocks. The
// lengths are those of a few circuits' wires, and what lies unused is collected.
var spare sync.Map

// minSpare is the least length that is worth keeping.
const minSpare = 256

// Make returns n zero blocks, in memory from [Free] if there is some. It asks for
// huge pages where they pay, since first touching memory can cost more than the
// work done on it.
func Make(n int) []Block {
	if pool, ok := spare.Load(n); ok {
		if first, ok := pool.(*sync.Pool).Get().(*Block); ok {
			return unsafe.Slice(first, n)
		}
	}
	v := make([]Block, n)
	adviseHugePages(Bytes(v))
	return v
}

// Free erases *v, gives its memory to a later [Make], and sets *v to nil. No other
// slice of that memory may be used again.
func Free(v *[]Block) {
	clear(*v)
	if n := len(*v); n >= minSpare {
		pool, ok := spare.Load(n)
		if !ok {
			pool, _ = spare.LoadOrStore(n, new(sync.Pool))
		}
		pool.(*sync.Pool).Put(&(*v)[0])
	}
	*v = nil
}
