package request

import (
	"io"
	"sync"
)

// hashBlock is how much of a long message is read and hashed at a time.
const hashBlock = 256 << 10

// hashBoth writes all of message, which should have size bytes, to two hashes.
// If it is long, slow runs beside the reading and the other hash.
func hashBoth(slow, fast io.Writer, message io.Reader, size int64) (n int64, err error) {
	if size <= hashBlock {
		return io.CopyBuffer(io.MultiWriter(slow, fast), message, make([]byte, min(max(size, 0)+1, 32<<10)))
	}
	const blocks = 3
	full, free := make(chan []byte, blocks), make(chan []byte, blocks)
	for range blocks {
		free <- make([]byte, hashBlock)
	}
	var hashing sync.WaitGroup
	defer hashing.Wait()
	defer close(full)
	hashing.Go(func() {
		for block := range full {
			_, _ = slow.Write(block) // a hash never fails
			free <- block
		}
	})
	for err == nil {
		block, filled := <-free, 0
		for filled < len(block) && err == nil { // io.ReadFull would hide a reader's own ErrUnexpectedEOF
			var k int
			k, err = message.Read(block[filled:])
			filled += k
		}
		full <- block[:filled]
		_, _ = fast.Write(block[:filled])
		n += int64(filled)
	}
	if err == io.EOF { // a wrapped one is a failure
		return n, nil
	}
	return n, err
}
