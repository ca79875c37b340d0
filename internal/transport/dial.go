package transport

import (
	"context"
	"crypto/mldsa"
	"crypto/tls"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/experimental"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
)

// Dialer implements Network.
func (n TCP) Dialer(id *group.Identity, manifest digest.Digest) Dialer {
	key := *id.Signer()
	return &tcpDialer{
		key:         &key,
		window:      windowOf(n.Lean),
		certificate: sync.OnceValues(func() (*tls.Certificate, error) { return certificate(&key) }),
		manifest:    hex.EncodeToString(manifest[:]),
		channels:    map[channelKey]*channel{},
		links:       map[*streamConn]struct{}{},
	}
}

type tcpDialer struct {
	// key is a copy, since gRPC connects in the background and the caller may wipe
	// its own at any time. Each handshake holds keyInUse for reading.
	key      *mldsa.PrivateKey // nil once wiped
	keyInUse sync.RWMutex

	certificate func() (*tls.Certificate, error)
	manifest    string
	window      int32

	mu       sync.Mutex
	channels map[channelKey]*channel // nil once closed
	links    map[*streamConn]struct{}
}

type channelKey struct {
	address  string
	pin, key digest.Digest
	stranger bool
}

func (d *tcpDialer) Dial(t Target) grpc.ClientConnInterface {
	if t.Address == "" {
		return Failing(Unavailable("it has no address in config.toml"))
	}
	key := channelKey{address: t.Address, key: t.Key, stranger: t.AsStranger}
	if t.Identity != nil {
		key.pin = t.Identity.Fingerprint()
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.channels == nil {
		return Failing(errDialerClosed)
	}
	if d.channels[key] == nil {
		c, err := d.newChannel(t)
		if err != nil {
			return Failing(Unavailable("%v", err))
		}
		d.channels[key] = c
	}
	return d.channels[key]
}

var errDialerClosed = Unavailable("this party is stopping or changing epoch")

func (d *tcpDialer) Close() {
	d.mu.Lock()
	channels := d.channels
	d.channels = nil
	links := slices.Collect(maps.Keys(d.links))
	d.mu.Unlock()
	ctx, cancel := context.WithTimeout(context.Background(), drainTime)
	defer cancel()
	for _, c := range links {
		c.awaitDrain(ctx)
	}
	for _, c := range channels {
		_ = c.conn.Close() // it fails only when closed twice
	}
	d.keyInUse.Lock() // closing has interrupted the handshakes
	defer d.keyInUse.Unlock()
	if d.key != nil {
		*d.key, d.key = mldsa.PrivateKey{}, nil
	}
}

// A channel is the connection to one target, over however many reconnections.
type channel struct {
	conn     *grpc.ClientConn
	manifest string
	latest   atomic.Pointer[attempt]
}

// An attempt is one try to connect, and how it ended.
type attempt struct {
	began, ended time.Time
	err          error
}

// Before a call fails for want of a connection, it waits up to retryWait for an
// attempt that began after the call did. Attempts are at least attemptGap apart,
// however many calls wait.
const (
	retryWait  = 500 * time.Millisecond
	attemptGap = 20 * time.Millisecond
)

// retryNow cuts the backoff short, so that a peer is used as soon as it is back.
func (c *channel) retryNow(ctx context.Context) {
	for asked := time.Now(); c.failing(); time.Sleep(2 * time.Millisecond) {
		last := c.latest.Load()
		if last == nil || last.err != nil && last.began.After(asked) || ctx.Err() != nil || time.Since(asked) > retryWait {
			return
		}
		if time.Since(last.ended) >= attemptGap {
			c.conn.ResetConnectBackoff()
		}
	}
}

// failing reports whether a call would fail at once. gRPC begins to fail calls
// a moment before its state says so.
func (c *channel) failing() bool {
	state, last := c.conn.GetState(), c.latest.Load()
	return state == connectivity.TransientFailure || state == connectivity.Connecting && last != nil && last.err != nil
}

func (d *tcpDialer) newChannel(t Target) (*channel, error) {
	c := &channel{manifest: d.manifest}
	var err error
	c.conn, err = grpc.NewClient("passthrough:///peer",
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) {
			began := time.Now()
			conn, err := d.connect(ctx, t)
			c.latest.Store(&attempt{began, time.Now(), err})
			return conn, err
		}),
		grpc.WithTransportCredentials(established{}),
		grpc.WithWriteBufferSize(writeBuffer),
		grpc.WithReadBufferSize(0), // TLS has a buffer of its own
		grpc.WithDisableRetry(),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(MaxMemberMessage), grpc.ForceCodecV2(codec{})),
		experimental.WithBufferPool(buffers),
		grpc.WithMaxHeaderListSize(16*maxErrorText),
		grpc.WithStaticStreamWindowSize(d.window),
		grpc.WithStaticConnWindowSize(4*d.window),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: Patience, Timeout: Patience, PermitWithoutStream: true}),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: 50 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: 5 * time.Second},
			MinConnectTimeout: Patience,
		}),
	)
	return c, err
}

// connect makes one authenticated connection.
func (d *tcpDialer) connect(ctx context.Context, t Target) (net.Conn, error) {
	d.keyInUse.RLock()
	defer d.keyInUse.RUnlock()
	if d.key == nil {
		return nil, errDialerClosed
	}
	own, err := d.certificate()
	if err != nil {
		return nil, err
	}
	var proved *group.PublicIdentity
	config := baseConfig()
	config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return own, nil }
	config.InsecureSkipVerify = true // the pin below stands in for a chain of certificates
	config.VerifyConnection = func(state tls.ConnectionState) (err error) {
		if proved, err = peerIdentity(state); err != nil {
			return err
		}
		if t.Identity != nil && proved.Fingerprint() != t.Identity.Fingerprint() {
			return ErrWrongIdentity
		}
		return nil
	}
	if t.Identity != nil {
		config.ServerName = serverName(t.Identity)
	} else if t.Key != (digest.Digest{}) {
		config.NextProtos = append(config.NextProtos, keyHint(t.Key))
	}
	if t.AsStranger {
		config.ServerName = strangerName
	}

	raw, err := new(net.Dialer).DialContext(ctx, "tcp", t.Address)
	if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err // without the words "dial tcp"
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", t.Address, err)
	}
	conn := tls.Client(&corkedConn{Conn: raw}, config)
	interrupt := context.AfterFunc(ctx, func() { _ = raw.Close() })
	var greeting [1]byte
	_, err = io.ReadFull(conn, greeting[:]) // the first read runs the handshake
	if !interrupt() {
		err = errors.New("no answer to the TLS handshake")
	} else if err == nil && greeting[0] != greetWelcome {
		err = Busy("over the limit of %d connections for one identity", maxConnsPerPeer)
	}
	if err != nil {
		_ = raw.Close()
		return nil, fmt.Errorf("%s: %w", t.Address, explainAlert(err))
	}
	return &peerConn{Conn: conn, identity: proved, closed: func() {}}, nil
}

// explainAlert turns the alerts of a Server into their causes. crypto/tls gives
// a peer's alert only as text.
func explainAlert(err error) error {
	switch {
	case strings.HasSuffix(err.Error(), "remote error: tls: bad certificate"):
		return ErrUnknownToPeer
	case strings.HasSuffix(err.Error(), "remote error: tls: no application protocol"):
		return errWireVersion
	}
	return err
}

// explain replaces gRPC's account of a missing connection with its cause.
func (c *channel) explain(err error) error {
	if status.Code(err) != codes.Unavailable {
		return fromStatus(err)
	}
	if last := c.latest.Load(); last != nil && last.err != nil {
		return &callError{code: codes.Unavailable, text: last.err.Error(), cause: last.err}
	}
	if text := status.Convert(err).Message(); strings.Contains(text, "error reading from server") || strings.Contains(text, "connection error") {
		return ErrConnectionLost
	}
	return fromStatus(err)
}

func (c *channel) Invoke(ctx context.Context, method string, args, reply any, opts ...grpc.CallOption) error {
	c.retryNow(ctx)
	ctx = metadata.AppendToOutgoingContext(ctx, manifestHeader, c.manifest)
	return c.explain(c.conn.Invoke(ctx, method, args, reply, opts...))
}

func (c *channel) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, opts ...grpc.CallOption) (grpc.ClientStream, error) {
	c.retryNow(ctx)
	ctx = metadata.AppendToOutgoingContext(ctx, manifestHeader, c.manifest)
	stream, err := c.conn.NewStream(ctx, desc, method, opts...)
	if err != nil {
		return nil, c.explain(err)
	}
	return &explainedStream{stream, c}, nil
}

type explainedStream struct {
	grpc.ClientStream
	channel *channel
}

func (s *explainedStream) SendMsg(m any) error { return s.channel.explain(s.ClientStream.SendMsg(m)) }
func (s *explainedStream) RecvMsg(m any) error { return s.channel.explain(s.ClientStream.RecvMsg(m)) }

// Failing returns a connection on which every call fails with err.
func Failing(err error) grpc.ClientConnInterface { return failing{err} }

type failing struct{ err error }

func (f failing) Invoke(context.Context, string, any, any, ...grpc.CallOption) error { return f.err }

func (f failing) NewStream(context.Context, *grpc.StreamDesc, string, ...grpc.CallOption) (grpc.ClientStream, error) {
	return nil, f.err
}
