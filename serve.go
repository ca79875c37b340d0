package quorate

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"

	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/daemon"
	"github.com/quorate/quorate/internal/service/node"
	"github.com/quorate/quorate/internal/transport"
)

// ServeOptions adjust [Serve]. The zero value serves a home with no passphrase as
// its files say.
type ServeOptions struct {
	Passphrase []byte
	// Listener, if set, replaces listen in config.toml. Serve closes it.
	Listener net.Listener
	// Logger defaults to [slog.Default].
	Logger *slog.Logger
	// Decide, if set, is asked about each request within the limits of policy.toml,
	// which still names the clients. An error refuses, and its text goes to the
	// client and the audit log. A panic refuses too.
	//
	// It may be called concurrently, and more than once for one ID. ctx ends when the
	// answer is no longer needed, which is no sign that nothing was signed.
	Decide func(ctx context.Context, r *Request) error
}

// A Request is what a client has asked to have signed.
type Request struct {
	// ID is the one that [Group.File] returns.
	ID string
	// Client is its name in policy.toml.
	Client string
	// Context is the FIPS 204 context string. Reason is only the client's word.
	Context, Reason string
	// PreHash names the function of HashML-DSA, and is empty for pure ML-DSA.
	PreHash string
	// ExternalMu says that the message and its context are hidden, and so empty here.
	ExternalMu bool
	Size       int64
	// Message can be read until Decide returns, and need not be. Its bytes are proved
	// to be the request's only at io.EOF, but a yes to any others counts for nothing.
	Message io.Reader
}

// Serve runs the signer, coordinator or server of a home in this process until ctx
// ends, as "quorate serve" does. It then gives open calls 5 seconds, wipes the share
// and returns nil. opts may be nil.
//
// It changes nothing in the process: it handles no signal, opens no monitor, and
// leaves the collector alone. To keep the share out of core dumps and swap is the
// caller's task.
func Serve(ctx context.Context, home string, opts *ServeOptions) (err error) {
	o := *cmp.Or(opts, new(ServeOptions))
	if o.Listener != nil {
		defer func() { _ = o.Listener.Close() }()
	}
	h, err := unlock(home, o.Passphrase)
	if err != nil {
		return err
	}
	options := node.Options{Log: cmp.Or(o.Logger, slog.Default()), Network: transport.TCP{}}
	if o.Decide != nil {
		options.Decider = func(ctx context.Context, client string, r *request.Request, message io.Reader) error {
			asked := &Request{
				ID: r.Hash().String(), Client: client, Context: r.Context, Reason: r.Reason,
				ExternalMu: r.External, Size: r.Size, Message: message,
			}
			if r.PreHash != mldsa.Pure {
				asked.PreHash = r.PreHash.String()
			}
			return o.Decide(ctx, asked)
		}
	}
	n, closeNode, err := daemon.Open(h, options)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, closeNode()) }()
	ln := o.Listener
	if ln == nil {
		if ln, err = daemon.Listen(ctx, h, "listen", n.Config().Listen); err != nil {
			return err
		}
	}
	options.Log.Info("serving", "home", home, "epoch", n.Manifest().Epoch, "listen", ln.Addr().String())
	return n.Serve(ctx, transport.ListenOn(ln))
}
