package awskms

import (
	"context"
	"maps"
	"net/http"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/frontdoor"
)

// SDKs give up on a call after a minute, and send it again. So a signature goes on
// without its caller, and a retry waits for it in place of asking the group anew.

const (
	// callPatience is the longest that one call waits, which is below the SDKs' minute.
	callPatience = 50 * time.Second
	// keepFor is how long a finished signature waits to be collected.
	keepFor = time.Hour
	// maxSignings bounds those of one key that are under way or not yet collected.
	maxSignings = 256
	// maxCollected bounds those that are kept in case their answer was lost.
	maxCollected = 1024
)

// content is all that a retry has in common with the call that it repeats.
type content struct {
	accessKeyID string
	key         *key
	mu          bool
	message     string
}

// A signing is one request to a group.
type signing struct {
	done      chan struct{} // closed once signature and err are set
	signature []byte
	err       error

	// These are under signings.mu.
	finished    time.Time
	collected   bool
	collectedBy string // the SDK's name for all the tries of one call, if it gave one
}

type signings struct {
	life      context.Context
	working   sync.WaitGroup
	mu        sync.Mutex
	byContent map[content]*signing
}

// await returns the result of sign, which it runs unless the call is a retry.
func (all *signings) await(ctx context.Context, what content, invocation string, sign func(context.Context) ([]byte, error)) ([]byte, error) {
	s, err := all.join(what, invocation, sign)
	if err != nil {
		return nil, err
	}
	select {
	case <-s.done:
		all.mu.Lock()
		defer all.mu.Unlock()
		s.collected, s.collectedBy = true, invocation
		return s.signature, s.err
	case <-ctx.Done():
	case <-time.After(callPatience):
	}
	return nil, &apiError{http.StatusInternalServerError, "DependencyTimeoutException",
		"the signers have not answered yet, and the request stays open; repeat this call to wait for it"}
}

// serves reports whether a call is for s, and not for a new signature.
func (s *signing) serves(invocation string) bool {
	switch {
	case s.finished.IsZero():
		return true
	case time.Since(s.finished) > keepFor, s.err != nil && worthRetrying(s.err):
		return false
	}
	return !s.collected || invocation != "" && invocation == s.collectedBy
}

func worthRetrying(err error) bool {
	return frontdoor.OutcomeOf(err) == frontdoor.NoQuorum || apiErrorOf(err).Type == "ThrottlingException"
}

func (all *signings) join(what content, invocation string, sign func(context.Context) ([]byte, error)) (*signing, error) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if s := all.byContent[what]; s != nil && s.serves(invocation) {
		return s, nil
	}
	if all.sweep(what.key) >= maxSignings {
		return nil, final("ThrottlingException", "%d signatures of this key are under way or not collected; try later", maxSignings)
	}
	s := &signing{done: make(chan struct{})}
	all.byContent[what] = s
	all.working.Go(func() {
		s.signature, s.err = sign(all.life)
		all.mu.Lock()
		defer all.mu.Unlock()
		s.finished = time.Now()
		close(s.done)
	})
	return s, nil
}

// sweep forgets what no call can need, and counts k's signings that one may still wait for.
func (all *signings) sweep(k *key) (open int) {
	collected := 0
	maps.DeleteFunc(all.byContent, func(what content, s *signing) bool {
		if s.serves("") {
			if what.key == k {
				open++
			}
			return false
		}
		collected++
		return !s.serves(s.collectedBy) || collected > maxCollected
	})
	return open
}
