// Package asyncsvc runs profile async: the two servers, which hold requests and
// sealed approvals and then sign together; and the signer's [Approver], through
// which a person or a policy approves. See docs/protocol/async.md and docs/approvals.md.
package asyncsvc

import (
	"context"
	"fmt"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/asyncclient"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport/rpc/asyncpb"
)

var servers = asyncclient.Servers

// New returns the service of a server or a signer of an async group.
func New(env *party.Env) (party.Service, error) {
	if env.Manifest.Profile == group.ProfileAsync && env.Party.Role == group.RoleServer {
		return newServer(env)
	}
	approver, err := NewApprover(env)
	if err != nil {
		return nil, err
	}
	return newAutoApprover(approver), nil
}

func auditEntry(env *party.Env, r *request.Request) audit.Entry {
	var name string
	if client, _ := env.Policy.Client(r.Client.Fingerprint()); client != nil {
		name = client.Name
	}
	return audit.ForRequest(r, env.Manifest.Epoch, name)
}

func refusef(format string, args ...any) error { return fault.Refused(fmt.Errorf(format, args...)) }

func failure(why error) *asyncpb.Ending {
	return &asyncpb.Ending{Outcome: asyncpb.Ending_OUTCOME_FAILED, Detail: asyncclient.Clip(why.Error())}
}

func atMost[T any](s []T, n int) []T { return s[:min(len(s), n)] }

// A changeSignal lets callers wait for the next change to something. Its owner's
// lock guards it.
type changeSignal struct {
	version uint64
	changed chan struct{}
}

// newChangeSignal starts from the clock, so that versions differ across a restart.
func newChangeSignal() changeSignal {
	return changeSignal{uint64(time.Now().UnixNano()), make(chan struct{})}
}

func (c *changeSignal) signal() {
	close(c.changed)
	*c = changeSignal{c.version + 1, make(chan struct{})}
}

// await is called on a copy, without the lock. It returns at once unless seen is
// the current version.
func (c *changeSignal) await(ctx context.Context, seen uint64) {
	if seen != c.version {
		return
	}
	select {
	case <-c.changed:
	case <-ctx.Done():
	case <-time.After(asyncclient.LongPoll):
	}
}

// nudge wakes the goroutine that reads c, which has room for one.
func nudge(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
