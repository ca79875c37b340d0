//go:build !purego

package gf

// kernelWidths yields each width that this processor can run, with the package switched to it.
func kernelWidths(yield func(int) bool) {
	best := vectorBits
	defer func() { vectorBits = best }()
	for _, vectorBits = range []int{0, 128, 256, 512} {
		if vectorBits > best || !yield(vectorBits) {
			return
		}
	}
}
