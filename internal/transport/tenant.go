package transport

import (
	"cmp"
	"crypto/tls"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/key/group"
)

// A tenant is a Server on a socket.
type tenant struct {
	*Server
	hint string
	// gRPC sets its limits by server, so each class of peer has its own.
	members, clients, unknown *lane

	certifying   sync.Mutex
	certificates map[*group.Identity]*tls.Certificate
}

func newTenant(s *Server, addr net.Addr) *tenant {
	return &tenant{
		Server: s, certificates: map[*group.Identity]*tls.Certificate{},
		members: s.newLane(addr, MaxMemberMessage, maxMemberCalls, windowOf(s.Lean), writeBuffer),
		clients: s.newLane(addr, MaxClientMessage, 2*maxClientCalls, clientWindow, clientBuffer),
		unknown: s.newLane(addr, MaxMemberMessage, 1, strangerWindow, clientBuffer),
	}
}

func (t *tenant) hand(conn *peerConn, access Access) {
	switch {
	case access.trusted():
		t.members.hand(conn)
	case access == Strangers:
		t.unknown.hand(conn)
	default:
		t.clients.hand(conn)
	}
}

func (t *tenant) stop(grace time.Duration) {
	var wg sync.WaitGroup
	wg.Go(func() { t.members.stop(grace) })
	wg.Go(func() { t.clients.stop(grace) })
	t.unknown.stop(0)
	wg.Wait()
}

// identity returns the one with that server name, or nil.
func (t *tenant) identity(name string) *group.Identity {
	for _, id := range t.directory.Identities() {
		if serverName(id.Public()) == name {
			return id
		}
	}
	return nil
}

// certificate is for the identity with that server name, or else the current one.
func (t *tenant) certificate(name string) (*tls.Certificate, error) {
	ids := t.directory.Identities()
	if len(ids) == 0 {
		return nil, errors.New("this party has no identity")
	}
	id := cmp.Or(t.identity(name), ids[0])
	t.certifying.Lock()
	defer t.certifying.Unlock()
	if t.certificates[id] == nil {
		c, err := certificate(id.Signer())
		if err != nil {
			return nil, err
		}
		if len(t.certificates) >= len(ids) {
			clear(t.certificates) // some are retired
		}
		t.certificates[id] = c
	}
	return t.certificates[id], nil
}
