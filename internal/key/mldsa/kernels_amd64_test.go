//go:build !purego

package mldsa

import "testing"

// The other tests run the widest kernels that the processor has.
func TestNarrowerKeystreams(t *testing.T) {
	defer func(vaes, aes bool) { useVAES, useAES = vaes, aes }(useVAES, useAES)
	useVAES = false
	t.Run("AES-NI", TestMaskerFollowsItsDefinition)
	useAES = false
	t.Run("portable", TestMaskerFollowsItsDefinition)
}
