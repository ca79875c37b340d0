package block

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

const hugePage = 2 << 20

func adviseHugePages(b []byte) {
	if len(b) < 2*hugePage {
		return
	}
	b = b[-uintptr(unsafe.Pointer(&b[0]))%hugePage:]
	// A kernel without huge pages refuses, and the memory works as before.
	_ = unix.Madvise(b[:len(b)/hugePage*hugePage], unix.MADV_HUGEPAGE)
}
