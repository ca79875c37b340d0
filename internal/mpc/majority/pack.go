package majority

import "encoding/binary"

// pack writes the low width bits of each value to dst, one after the other.
func pack(dst []uint64, values []uint32, width int) {
	var word uint64
	mask, filled := uint64(1)<<width-1, 0
	for _, v := range values {
		x := uint64(v) & mask
		word |= x << (filled & 63)
		if filled += width; filled >= 64 {
			filled -= 64
			dst[0], dst, word = word, dst[1:], x>>((width-filled)&63)
		}
	}
	if filled > 0 {
		dst[0] = word
	}
}

// addPacked adds to sums the values that pack wrote.
func addPacked(sums []uint32, packed []byte, width int) {
	var word uint64
	mask, left := uint64(1)<<width-1, 0
	for i := range sums {
		if left < width {
			word |= uint64(binary.LittleEndian.Uint32(packed)) << (left & 63)
			packed, left = packed[4:], left+32
		}
		sums[i] += uint32(word & mask)
		word, left = word>>(width&63), left-width
	}
}
