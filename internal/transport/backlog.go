package transport

import (
	"fmt"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
)

// A Backlog is the most that one caller's messages can be taking up in a Server. gRPC
// bounds that for each call, but neither bounds nor tells the sum.
type Backlog struct {
	Bytes int64

	server *Server
	caller *group.PublicIdentity
	conns  []*peerConn
}

// LargestBacklog returns that of the caller whose is largest. A connection holds no more
// than it has received, nor than a window and a message for each of its open calls.
func (s *Server) LargestBacklog() (largest Backlog) {
	perCall := int64(windowOf(s.Lean)) + MaxMemberMessage
	callers := map[digest.Digest]Backlog{}
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.conns {
		b := callers[c.identity.Fingerprint()]
		b = Backlog{b.Bytes + min(c.received.Load(), c.calls.Load()*perCall), s, c.identity, append(b.conns, c)}
		if callers[c.identity.Fingerprint()] = b; b.Bytes > largest.Bytes {
			largest = b
		}
	}
	return largest
}

// Drop closes the caller's connections, which ends its calls and frees what they hold.
func (b Backlog) Drop() {
	peer, _ := b.server.directory.Lookup(b.caller)
	b.server.refused(RefusedLimit, fmt.Errorf("%s: memory is short and its calls may hold %d MiB, so its connections were closed", peer.Name, b.Bytes>>20))
	for _, c := range b.conns {
		_ = c.Close()
	}
}
