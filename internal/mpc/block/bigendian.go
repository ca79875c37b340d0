//go:build mips || mips64 || ppc64 || s390x

package block

// Blocks and bit vectors go on the wire as they lie in memory.
const _ int = "this package needs a little-endian processor"
