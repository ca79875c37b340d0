package party

import (
	"context"
	"errors"
	"fmt"
	"time"

	"google.golang.org/grpc"

	"github.com/quorate/quorate/internal/transport/rpc/nodepb"
)

// ErrSilent is a party that is paused, cut off or badly overloaded.
var ErrSilent = errors.New("it does not answer")

// watchEvery is the time between pings. A call that ends sooner costs none.
const watchEvery = 400 * time.Millisecond

// Ping returns ErrSilent if the party on conn does not answer in time, or the
// reason why it cannot be called.
func Ping(ctx context.Context, conn grpc.ClientConnInterface, patience time.Duration) error {
	call, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	began := time.Now()
	_, err := nodepb.NewNodeClient(conn).Ping(call, &nodepb.PingRequest{})
	if err != nil && ctx.Err() == nil && time.Since(began) >= patience*9/10 {
		return fmt.Errorf("%w within %v", ErrSilent, patience)
	}
	return err
}

// Watch pings the party on conn until ctx ends, and calls silent if a ping gets
// ErrSilent. It lets a caller wait long for a party that is working, and
// briefly for one that is gone. Watch returns at once.
func Watch(ctx context.Context, conn grpc.ClientConnInterface, patience time.Duration, silent func(error)) {
	go func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-time.After(watchEvery):
			}
			if err := Ping(ctx, conn, patience); errors.Is(err, ErrSilent) {
				silent(err)
				return
			}
		}
	}()
}
