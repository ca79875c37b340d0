// Package asyncclient calls the two servers of profile async, for a client or a
// signer. It also holds the limits and words that the servers share with their
// callers. See docs/protocol/async.md.
package asyncclient

import (
	"fmt"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/transport"
)

const (
	// LongPoll bounds a server's wait for news on a caller's behalf.
	LongPoll = 20 * time.Second
	// CallTimeout bounds a call that waits for nothing.
	CallTimeout = 15 * time.Second
	// The pause before a failed call is made again doubles between these.
	minRetry, maxRetry = 20 * time.Millisecond, 2 * time.Second
)

// Servers are the two that hold the requests.
var Servers = [2]group.Party{group.Server(1), group.Server(2)}

// ErrUnpaired reports a request that has only one server's offer so far.
var ErrUnpaired = transport.Unavailable("the request has not reached the other server yet")

// IsLong reports whether r's message is streamed, and never held in memory.
func IsLong(r *request.Request) bool { return r.Size > async.MaxMessage }

func refusef(format string, args ...any) error { return fault.Refused(fmt.Errorf(format, args...)) }

// A Backoff spaces out retries. The zero value starts at minRetry.
type Backoff time.Duration

// Next returns the pause before the next try.
func (b *Backoff) Next() time.Duration {
	*b = Backoff(min(max(2*time.Duration(*b), minRetry), maxRetry))
	return time.Duration(*b)
}
