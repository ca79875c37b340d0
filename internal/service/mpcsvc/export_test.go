package mpcsvc

import (
	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
)

// Session lets a test lead a run in place of a signer.
func Session(m *group.Manifest, signers []int, nonce []byte) digest.Digest {
	return sessionOf(m, signers, nonce)
}
