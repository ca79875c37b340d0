package transport

import (
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// WireVersion is the ALPN protocol name. It changes with any change to the
// schema or the protocols that an older party would misread.
const WireVersion = "quorate/1"

// The limits that docs/service.md states.
const (
	// Patience bounds a TLS handshake, the wait for a call's first message, and
	// the wait for each chunk of a streamed message.
	Patience = 10 * time.Second
	// MaxMemberMessage bounds one message from a member or guest, and any reply.
	MaxMemberMessage = 8 << 20
	// MaxClientMessage bounds one message from a client or a retired identity.
	MaxClientMessage = 256 << 10
	// MaxFrame bounds one frame of a link. A party reads at most two ahead.
	MaxFrame = 256 << 20
	// MaxRunFrame bounds it in an MPC run, of which a member can start many. It is
	// above the limit of package mpcsign.
	MaxRunFrame = 4<<20 + 1<<10
	// RunLinkMemory is what a Lean party holds for one link of a run, unasked.
	RunLinkMemory = leanWindow + 2*MaxRunFrame

	maxHeaderBytes     = 4 << 10
	maxHandshakes      = 256 // unfinished, from all addresses
	handshakeRate      = 100 // a second, from one address
	handshakeBurst     = 600
	keysPerLimit       = 64 // a port gets those three limits again for so many keys
	maxConnsPerPeer    = 128
	maxMemberCalls     = 2048 // open at once, for one identity
	maxClientCalls     = 128
	clientCallRate     = 2000 // a second, for one identity
	maxWaitingLinks    = 64   // for one identity
	linkRendezvousTime = time.Minute
	drainTime          = 2 * time.Second

	// maxUnsentFrames is for one link. The longest flights are the pairwise engine's,
	// and so many of its frames are 4 GiB.
	maxUnsentFrames = 1 << 15
)

// trusted reports whether a standing gets the larger limits.
func (a Access) trusted() bool { return a&(Members|Guests) != 0 }

// A quota counts one identity's calls, over all its connections.
type quota struct {
	mu   sync.Mutex
	open int
	rate *rate.Limiter
}

func newQuota(perSecond int) *quota {
	return &quota{rate: rate.NewLimiter(rate.Limit(perSecond), perSecond)}
}

// take reserves one call, which the caller must release.
func (q *quota) take(a Access) error {
	limit, who := maxMemberCalls, "one identity"
	switch {
	case a == Strangers:
		limit, who = maxStrangerCalls, "all strangers"
		if !q.rate.Allow() {
			return Busy("over the limit of %d calls a second for all strangers", strangerCallRate)
		}
	case !a.trusted():
		limit = maxClientCalls
		if !q.rate.Allow() {
			return Busy("over the limit of %d calls a second for one client", clientCallRate)
		}
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.open >= limit {
		return Busy("over the limit of %d open calls for %s", limit, who)
	}
	q.open++
	return nil
}

func (q *quota) release() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.open--
}
