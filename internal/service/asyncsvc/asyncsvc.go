// Package asyncsvc runs profile async: the two servers, which hold requests and
// sealed approvals and then sign together; the signer's [Desk], at which a
// person or a policy approves; and the [Client] through which both reach the
// servers. See docs/protocol/async.md and docs/approvals.md.
package asyncsvc

import (
	"context"
	"fmt"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/party"
)

// The limits that docs/approvals.md states.
const (
	MaxOpen          = 256 // open requests on a server
	MaxOpenPerClient = 64  // of them, from one client
	// MaxHeld bounds the bytes of their short messages, and MaxHeldLong those of
	// the ones over approval.MaxMessage, so that neither kind crowds out the other.
	MaxHeld, MaxHeldLong = 1 << 30, 16 << 30
	// KeepClosed is how long after its deadline a request's ending can be fetched.
	KeepClosed = 7 * 24 * time.Hour
)

const (
	// longPoll bounds a server's wait for news on a caller's behalf.
	longPoll = 20 * time.Second
	// callTimeout bounds a call that waits for nothing.
	callTimeout = 15 * time.Second
	// The pause before a failed call is made again doubles between these.
	minRetry, maxRetry = 20 * time.Millisecond, 2 * time.Second
)

var servers = [2]group.Party{group.Server(1), group.Server(2)}

// New returns the service of a server or a signer of an async group.
func New(env *party.Env) (party.Service, error) {
	if env.Manifest.Profile == group.ProfileAsync && env.Party.Role == group.RoleServer {
		return newServer(env)
	}
	desk, err := NewDesk(env)
	if err != nil {
		return nil, err
	}
	return newAutoApprover(desk), nil
}

func auditEntry(env *party.Env, r *request.Request) audit.Entry {
	var name string
	if client, _ := env.Policy.Client(r.Client.Fingerprint()); client != nil {
		name = client.Name
	}
	return audit.ForRequest(r, env.Manifest.Epoch, name)
}

func parseID(b []byte) (digest.Digest, error) {
	if len(b) != digest.Size {
		return digest.Digest{}, fault.Input(fmt.Errorf("a request's id has %d bytes, not %d", digest.Size, len(b)))
	}
	return digest.Digest(b), nil
}

func refusef(format string, args ...any) error { return fault.Refused(fmt.Errorf(format, args...)) }

// A backoff spaces out retries. The zero value starts at minRetry.
type backoff time.Duration

func (b *backoff) next() time.Duration {
	*b = backoff(min(max(2*time.Duration(*b), minRetry), maxRetry))
	return time.Duration(*b)
}

// sleep reports false if ctx ended first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// A beacon lets callers wait for the next change to something. Its owner's lock
// guards it.
type beacon struct {
	version uint64
	changed chan struct{}
}

// newBeacon starts from the clock, so that versions differ across a restart.
func newBeacon() beacon { return beacon{uint64(time.Now().UnixNano()), make(chan struct{})} }

func (b *beacon) signal() {
	close(b.changed)
	*b = beacon{b.version + 1, make(chan struct{})}
}

// await is called on a copy, without the lock. It returns at once unless seen is
// the current version.
func (b *beacon) await(ctx context.Context, seen uint64) {
	if seen != b.version {
		return
	}
	select {
	case <-b.changed:
	case <-ctx.Done():
	case <-time.After(longPoll):
	}
}

// nudge wakes the goroutine that reads c, which has room for one.
func nudge(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
