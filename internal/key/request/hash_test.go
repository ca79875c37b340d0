package request

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"testing"
	"testing/iotest"
)

func TestBothHashesGetEveryByteInOrder(t *testing.T) {
	for _, size := range []int64{0, 1, hashBlock, hashBlock + 1, 4 * hashBlock, 7*hashBlock + 5} {
		message := make([]byte, size)
		_, _ = rand.NewChaCha8([32]byte{}).Read(message)
		var slow, fast bytes.Buffer
		n, err := hashBoth(&slow, &fast, iotest.HalfReader(bytes.NewReader(message)), size)
		if err != nil || n != size || !bytes.Equal(slow.Bytes(), message) || !bytes.Equal(fast.Bytes(), message) {
			t.Errorf("%d bytes: read %d, with %v", size, n, err)
		}
		broken := io.MultiReader(bytes.NewReader(message), iotest.ErrReader(io.ErrUnexpectedEOF))
		if _, err := hashBoth(io.Discard, io.Discard, broken, size); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("%d bytes: a failed read gave %v", size, err)
		}
	}
}
