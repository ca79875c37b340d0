package transport

import (
	"context"
	"crypto/tls"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/experimental"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"

	"github.com/quorate/quorate/internal/base/digest"
)

// manifestHeader carries the hash of the caller's manifest, in hex.
const manifestHeader = "quorate-manifest"

// Flow-control windows: what a peer may send before the handler has read it.
const (
	memberWindow = 32 << 20 // for preprocessing across continents
	leanWindow   = 4 << 20
	clientWindow = 512 << 10
)

func windowOf(lean bool) int32 {
	if lean {
		return leanWindow
	}
	return memberWindow
}

// Serve answers connections on ln until ctx ends. It then gives the calls under
// way the time grace to finish, and closes everything.
func (s *Server) Serve(ctx context.Context, ln net.Listener, grace time.Duration) error {
	p := NewPort(ln, s) // with no tenant, everyone stays in the lobby
	defer p.lobby.stop(grace)
	return p.accept(ctx)
}

var errUnknownIdentity = errors.New("unknown or revoked identity")

func refusalOf(handshake error) Refusal {
	switch {
	case errors.Is(handshake, errUnknownIdentity):
		return RefusedIdentity
	case errors.Is(handshake, ErrBusy):
		return RefusedLimit
	}
	return RefusedHandshake
}

// greet takes a connection whose handshake is complete, if there is room for it.
func (s *Server) greet(conn *tls.Conn, raw net.Conn) (*peerConn, Access, error) {
	id, err := peerIdentity(conn.ConnectionState())
	if err != nil {
		return nil, 0, err
	}
	if conn.ConnectionState().ServerName == strangerName {
		pc, err := s.strangers.admit(conn, raw)
		return pc, Strangers, err
	}
	peer, _ := s.directory.Lookup(id)
	pc := &peerConn{Conn: conn, identity: id}
	pc.closed = func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.conns, pc)
	}
	if !s.track(pc) {
		_, _ = conn.Write([]byte{greetTooManyConns})
		return nil, 0, Busy("%s is over the limit of %d connections", peer.Name, maxConnsPerPeer)
	}
	if _, err = conn.Write([]byte{greetWelcome}); err == nil {
		err = raw.SetDeadline(time.Time{})
	}
	if err != nil {
		pc.closed()
		return nil, 0, err
	}
	return pc, peer.Access, nil
}

// track records a connection, unless its identity has too many.
func (s *Server) track(pc *peerConn) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	count, fingerprint := 0, pc.identity.Fingerprint()
	for other := range s.conns {
		if other.identity.Fingerprint() == fingerprint {
			count++
		}
	}
	if count >= maxConnsPerPeer {
		return false
	}
	s.conns[pc] = struct{}{}
	return true
}

// DropRevoked closes every connection whose identity the directory no longer
// knows, and with it the calls under way. New calls are refused without it.
func (s *Server) DropRevoked() {
	s.mu.Lock()
	conns := make([]*peerConn, 0, len(s.conns))
	for pc := range s.conns {
		conns = append(conns, pc)
	}
	s.mu.Unlock()
	for _, pc := range conns {
		if _, ok := s.directory.Lookup(pc.identity); !ok {
			s.refused(RefusedIdentity, fmt.Errorf("%s: %w %s", pc.RemoteAddr(), errUnknownIdentity, pc.identity))
			_ = pc.Close()
		}
	}
}

// serveStream is gRPC's handler for every method.
func (s *Server) serveStream(_ any, stream grpc.ServerStream) error {
	ctx := stream.Context()
	method, _ := grpc.MethodFromServerStream(stream)
	conn := connOf(ctx)
	if conn == nil {
		return newCallError(codes.Unauthenticated, "call without a handshake")
	}
	if conn.identity == nil && !s.strangers.countCall(conn) {
		return ErrConnectionLost
	}
	conn.calls.Add(1)
	defer conn.calls.Add(-1)
	var manifest digest.Digest
	if values := metadata.ValueFromIncomingContext(ctx, manifestHeader); len(values) == 1 {
		if b, err := hex.DecodeString(values[0]); err == nil && len(b) == len(manifest) {
			manifest = digest.Digest(b)
		}
	}
	return s.dispatch(conn.identity, manifest, method, stream)
}

// A lane is a gRPC server, and the listener by which connections reach it.
type lane struct {
	server *grpc.Server
	addr   net.Addr
	conns  chan net.Conn
	done   chan struct{}
	once   sync.Once
}

func (s *Server) newLane(addr net.Addr, maxMessage int, maxStreams uint32, window int32, buffer int) *lane {
	l := &lane{addr: addr, conns: make(chan net.Conn), done: make(chan struct{})}
	l.server = grpc.NewServer(
		grpc.Creds(established{}),
		grpc.UnknownServiceHandler(s.serveStream),
		grpc.ForceServerCodecV2(codec{}),
		experimental.BufferPool(buffers),
		grpc.WriteBufferSize(buffer),
		grpc.ReadBufferSize(0), // TLS has a buffer of its own
		grpc.MaxRecvMsgSize(maxMessage),
		grpc.MaxConcurrentStreams(maxStreams),
		grpc.MaxHeaderListSize(maxHeaderBytes),
		grpc.StaticStreamWindowSize(window),
		grpc.StaticConnWindowSize(4*window),
		grpc.ConnectionTimeout(s.patience),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: 2 * Patience, Timeout: 2 * Patience}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: Patience / 2, PermitWithoutStream: true}),
	)
	go func() { _ = l.server.Serve(l) }() // it fails only when the lane is closed
	return l
}

func (l *lane) hand(c net.Conn) {
	select {
	case l.conns <- c:
	case <-l.done:
		_ = c.Close()
	}
}

func (l *lane) stop(grace time.Duration) {
	defer time.AfterFunc(grace, l.server.Stop).Stop()
	l.server.GracefulStop()
	_ = l.Close()
}

func (l *lane) Accept() (net.Conn, error) {
	select {
	case c := <-l.conns:
		return c, nil
	case <-l.done:
		return nil, net.ErrClosed
	}
}

func (l *lane) Close() error {
	l.once.Do(func() { close(l.done) })
	return nil
}

func (l *lane) Addr() net.Addr { return l.addr }
