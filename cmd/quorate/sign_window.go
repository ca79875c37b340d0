package main

import (
	"math"
	"os"
	"sync"
	"sync/atomic"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/service/daemon/process"
	"github.com/quorate/quorate/internal/service/feed"
)

// Requests that are under way together share each party's syncs, which cost more
// than a signature in profile coordinator. The first files go one at a time, so
// that a request that is bound to fail is made once. So do all of them through
// daemons, whose limits on open requests other commands share.
const (
	signedAlone = 16
	widestSign  = 64
	mostCalls   = 1024 // to signers, each of which holds some memory
)

// windowWidth is how many requests may be under way with that for file number i.
func windowWidth(g *groupSigner, i int, file string) int {
	s := g.Client.Session()
	if i < signedAlone || s.Local == nil || s.Manifest.Profile != group.ProfileCoordinator {
		return 1
	}
	if i == signedAlone { // the homes are unlocked by now, and little stays in memory
		process.LimitMemory(math.MaxInt64, 200)
	}
	if info, err := os.Stat(file); err != nil || !info.Mode().IsRegular() || info.Size() > feed.ChunkSize {
		return 1
	}
	return min(widestSign, mostCalls/s.Manifest.Threshold)
}

// A signWindow bounds the requests under way.
type signWindow struct {
	open   []chan struct{} // oldest first; each is closed by its release
	width  int             // that of the newest
	failed atomic.Bool
}

// enter waits for room, and reports whether no request has failed. before is
// closed once the request before this one is released.
func (w *signWindow) enter(width int) (before <-chan struct{}, release func(error), ok bool) {
	previous, own := make(chan struct{}), make(chan struct{})
	if len(w.open) == 0 {
		close(previous)
	} else {
		previous = w.open[len(w.open)-1]
	}
	if room := min(width, w.width); len(w.open) >= room { // make room for many, which then travel together
		for ; len(w.open) > room/4; w.open = w.open[1:] {
			<-w.open[0]
		}
	}
	w.open, w.width = append(w.open, own), width
	var once sync.Once
	return previous, func(err error) {
		once.Do(func() {
			if err != nil {
				w.failed.Store(true)
			}
			close(own)
		})
	}, !w.failed.Load()
}
