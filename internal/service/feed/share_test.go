package feed

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/transport/rpc/commonpb"
)

type countedSource struct {
	data []byte
	read atomic.Int64
}

func (c *countedSource) ReadAt(p []byte, offset int64) (int, error) {
	c.read.Add(int64(len(p)))
	return bytes.NewReader(c.data).ReadAt(p, offset)
}

func TestReadersShareOneReadingAndOneThatStallsCostsOneWait(t *testing.T) {
	data := make([]byte, 3*sharedBlocks*ReadSize+7)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	for stall, readings := range map[time.Duration]int{0: 1, time.Hour: 2} {
		synctest.Test(t, func(t *testing.T) {
			source, began := &countedSource{data: data}, time.Now()
			m := Share(request.At(source, int64(len(data))), 3)
			var readers sync.WaitGroup
			for _, delay := range []time.Duration{0, time.Millisecond, stall} {
				readers.Go(func() {
					time.Sleep(delay)
					var got []byte
					err := Send(m, func(c *commonpb.Chunk) error { got = append(got, c.GetData()...); return nil })
					if err != nil || !bytes.Equal(got, data) {
						t.Errorf("a reader got other bytes: %v", err)
					}
					if took := time.Since(began); took > delay+lagPatience+time.Millisecond {
						t.Errorf("a reader took %v", took)
					}
				})
			}
			readers.Wait()
			if got := source.read.Load(); got != int64(readings*len(data)) {
				t.Errorf("with a stall of %v, %d bytes of %d were read", stall, got, len(data))
			}
		})
	}
}

func TestEveryReaderLearnsThatTheSourceFailed(t *testing.T) {
	m := Share(request.At(bytes.NewReader(make([]byte, ReadSize+1)), 2*ReadSize), 2)
	for range 2 {
		if err := Send(m, func(*commonpb.Chunk) error { return nil }); !errors.Is(err, ErrSource) {
			t.Errorf("got %v", err)
		}
	}
}
