//go:build !purego

package block

// kernelSets yields the name of each set that this processor can run, with the
// package switched to it.
func kernelSets(yield func(string) bool) {
	best := kernels
	defer func() { kernels = best }()
	for kernels = portable; kernels <= best; kernels++ {
		if !yield([]string{"portable", "narrow", "wide"}[kernels]) {
			return
		}
	}
}
