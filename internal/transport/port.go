package transport

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"encoding/hex"
	"errors"
	"fmt"
	"math/big"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
)

// keyPrefix begins the ALPN name by which a caller that pins nobody says which key
// it means. It is never chosen, so a released party ignores it. The server name
// cannot carry it, since a stranger's is fixed.
const keyPrefix = "quorate-key/"

func keyHint(key digest.Digest) string { return keyPrefix + hex.EncodeToString(key[:16]) }

// KeyOf names a group's key, which is the same in all its epochs.
func KeyOf(m *group.Manifest) digest.Digest { return digest.Of("transport/key", m.Key.Std().Bytes()) }

// A Port is one socket for the Servers of many keys. It only chooses among them:
// each still proves its own identity, and checks the caller's for itself.
type Port struct {
	ln net.Listener
	// lobby takes strangers, and the handshakes that name no tenant.
	lobby *tenant

	mu      sync.Mutex
	tenants []*tenant // replaced, and never changed in place
}

// NewPort shares ln. lobby gets every stranger, so that their limits hold for the
// port as a whole. It needs an identity, and should know nobody.
func NewPort(ln net.Listener, lobby *Server) *Port {
	return &Port{ln: ln, lobby: newTenant(lobby, ln.Addr())}
}

// Serve takes connections until ctx ends. A tenant's last until its own Serve returns.
func (p *Port) Serve(ctx context.Context) error {
	defer p.lobby.stop(0)
	return p.accept(ctx)
}

// Listener returns the port as the party of one key sees it.
func (p *Port) Listener(key digest.Digest) Listener { return portListener{p, keyHint(key)} }

type portListener struct {
	*Port
	hint string
}

func (l portListener) Address() string { return l.ln.Addr().String() }
func (portListener) Close() error      { return nil }

func (l portListener) Serve(ctx context.Context, s *Server, grace time.Duration) error {
	t := newTenant(s, l.ln.Addr())
	t.hint = l.hint
	l.mu.Lock()
	l.tenants = append(slices.Clone(l.tenants), t)
	l.mu.Unlock()
	<-ctx.Done()
	l.mu.Lock()
	l.tenants = slices.DeleteFunc(slices.Clone(l.tenants), func(other *tenant) bool { return other == t })
	l.mu.Unlock()
	t.stop(grace)
	return nil
}

func (p *Port) all() []*tenant {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.tenants
}

func (p *Port) accept(ctx context.Context) error {
	defer context.AfterFunc(ctx, func() { _ = p.ln.Close() })()
	handshakes := newHandshakeLimiter()
	var wg sync.WaitGroup
	defer wg.Wait()
	for {
		raw, err := p.ln.Accept()
		if errors.Is(err, net.ErrClosed) {
			if ctx.Err() != nil {
				return nil
			}
			return err
		}
		if err != nil { // most likely out of descriptors, which passes
			p.lobby.refused(RefusedLimit, err)
			time.Sleep(50 * time.Millisecond)
			continue
		}
		handshakes.keys = len(p.all())
		if err := handshakes.enter(raw); err != nil {
			p.lobby.refused(RefusedLimit, err)
			_ = raw.Close()
			continue
		}
		wg.Go(func() {
			t := p.lobby
			conn, access, err := p.handshake(ctx, raw, &t)
			handshakes.leave(raw)
			if err != nil {
				t.refused(refusalOf(err), fmt.Errorf("%s: %w", raw.RemoteAddr(), err))
				_ = raw.Close()
				return
			}
			t.hand(conn, access)
		})
	}
}

// handshake moves *t from the lobby to the tenant that the caller means.
func (p *Port) handshake(ctx context.Context, raw net.Conn, t **tenant) (_ *peerConn, _ Access, err error) {
	defer func() {
		// crypto/tls panics on an identity that was retired and wiped meanwhile.
		if recover() != nil {
			err = errors.New("the handshake failed within this party")
		}
	}()
	var unnamed bool
	config := baseConfig()
	config.ClientAuth = tls.RequireAnyClientCert
	config.GetCertificate = func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
		var hint string
		if i := slices.IndexFunc(hello.SupportedProtos, func(name string) bool { return strings.HasPrefix(name, keyPrefix) }); i >= 0 {
			hint = hello.SupportedProtos[i]
		}
		*t, unnamed = p.named(hello.ServerName, hint), hello.ServerName == "" && hint == ""
		return (*t).certificate(hello.ServerName)
	}
	config.VerifyConnection = func(state tls.ConnectionState) error {
		id, err := peerIdentity(state)
		if err != nil || state.ServerName == strangerName {
			return err
		}
		if unnamed {
			*t = p.knowing(id)
		}
		if _, ok := (*t).directory.Lookup(id); !ok {
			return fmt.Errorf("%w %s", errUnknownIdentity, id)
		}
		return nil
	}
	if err := raw.SetDeadline(time.Now().Add(p.lobby.patience)); err != nil {
		return nil, 0, err
	}
	conn := tls.Server(&corkedConn{Conn: raw}, config)
	if err := conn.HandshakeContext(ctx); err != nil {
		return nil, 0, err
	}
	return (*t).greet(conn, raw)
}

// named returns the tenant whose identity a caller pins, or else whose key it
// names. One that pins an identity of another epoch is shown the lobby's, and so
// learns that it must catch up.
func (p *Port) named(name, hint string) *tenant {
	for _, t := range p.all() {
		if name == "" && hint == t.hint || name != "" && name != strangerName && t.identity(name) != nil {
			return t
		}
	}
	return p.lobby
}

// knowing returns a tenant that knows id, for a released caller that pins nobody.
// Where several do it draws one, so none can keep another's callers from it for long.
func (p *Port) knowing(id *group.PublicIdentity) *tenant {
	knowing := slices.DeleteFunc(slices.Clone(p.all()), func(t *tenant) bool {
		_, known := t.directory.Lookup(id)
		return !known
	})
	if len(knowing) == 0 {
		return p.lobby
	}
	i, _ := rand.Int(rand.Reader, big.NewInt(int64(len(knowing)))) // never fails
	return knowing[i.Int64()]
}
