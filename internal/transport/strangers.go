package transport

import (
	"crypto/tls"
	"net"
	"slices"
	"sync"
)

// strangerName is the TLS server name by which a caller claims no standing.
const strangerName = "stranger.quorate"

// Identities cost nothing to make, so these limits are for all strangers together.
const (
	maxStrangerConns = 32
	maxStrangerCalls = 4  // open at once
	strangerCallRate = 10 // a second
	// callsPerHandshake keeps even refused calls under the limit on handshakes.
	callsPerHandshake = 8
	strangerWindow    = 256 << 10
)

// strangers have connections, a lane and a quota of their own, so that no number
// of them takes anything from a peer that is known.
type strangers struct {
	quota *quota

	mu    sync.Mutex
	conns []*strangerConn // oldest first
}

type strangerConn struct {
	*peerConn
	raw   net.Conn
	calls int
}

// admit greets a stranger. When there is no room it drops the oldest, since to
// refuse the newest would let idle connections keep all others out.
func (s *strangers) admit(conn *tls.Conn, raw net.Conn) (*peerConn, error) {
	if _, err := conn.Write([]byte{greetWelcome}); err != nil {
		return nil, err
	}
	pc := &peerConn{Conn: conn}
	pc.closed = func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.conns = slices.DeleteFunc(s.conns, func(c *strangerConn) bool { return c.peerConn == pc })
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.conns) >= maxStrangerConns {
		_ = s.conns[0].raw.Close()
		s.conns = slices.Delete(s.conns, 0, 1)
	}
	s.conns = append(s.conns, &strangerConn{peerConn: pc, raw: raw})
	return pc, nil
}

// countCall reports whether a connection may make another call, or else drops it.
func (s *strangers) countCall(pc *peerConn) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	i := slices.IndexFunc(s.conns, func(c *strangerConn) bool { return c.peerConn == pc })
	if i < 0 {
		return false
	}
	c := s.conns[i]
	if c.calls++; c.calls > callsPerHandshake {
		_ = c.raw.Close()
	}
	return c.calls <= callsPerHandshake
}
