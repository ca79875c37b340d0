package transport

import (
	"context"
	"net"
	"time"

	"google.golang.org/grpc"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/group"
)

// A Network is a way to reach other parties and be reached: TCP or a Memory.
type Network interface {
	// Dialer calls as id, which holds the manifest with the given hash.
	Dialer(id *group.Identity, manifest digest.Digest) Dialer
	// Listen takes an address. ctx bounds only the taking.
	Listen(ctx context.Context, address string) (Listener, error)
}

// A Dialer makes calls under one identity. It is safe for concurrent use.
type Dialer interface {
	// Dial returns what a generated client needs. It connects at the first call
	// and again after a loss, so every failure shows as the error of a call.
	Dial(t Target) grpc.ClientConnInterface
	// Join opens a link that t claims with the same session. It is for [Server.Mesh].
	Join(ctx context.Context, t Target, session digest.Digest) (link.Conn, error)
	// Close ends every call made through the Dialer. Links that were closed
	// already get a moment to deliver their last frames.
	Close()
}

// A Listener holds an address of a Network.
type Listener interface {
	Address() string
	// Serve has s answer until ctx ends. It then gives the calls under way the
	// time grace to finish, and closes everything.
	Serve(ctx context.Context, s *Server, grace time.Duration) error
	// Close gives up an address that will not be served.
	Close() error
}

// TCP is the real network.
type TCP struct {
	// Lean is [Server.Lean] for the replies and links of its dialers.
	Lean bool
}

// Listen implements Network.
func (TCP) Listen(ctx context.Context, address string) (Listener, error) {
	ln, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	return ListenOn(ln), nil
}

// ListenOn returns the Listener of a socket that is open.
func ListenOn(ln net.Listener) Listener { return tcpListener{ln} }

type tcpListener struct{ net.Listener }

func (l tcpListener) Address() string { return l.Addr().String() }

func (l tcpListener) Serve(ctx context.Context, s *Server, grace time.Duration) error {
	return s.Serve(ctx, l.Listener, grace)
}
