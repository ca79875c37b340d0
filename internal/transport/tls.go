package transport

import (
	"context"
	"crypto/mldsa"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/credentials"
	grpcpeer "google.golang.org/grpc/peer"

	"github.com/quorate/quorate/internal/key/group"
)

// After the handshake the server sends one of these bytes. In TLS 1.3 a client
// cannot otherwise tell when its certificate has been accepted.
const (
	greetWelcome byte = iota + 1
	greetTooManyConns
)

// baseConfig is what both ends require. Resumption is off, so that every
// connection proves both identities anew.
func baseConfig() *tls.Config {
	return &tls.Config{
		MinVersion:             tls.VersionTLS13,
		CurvePreferences:       []tls.CurveID{tls.X25519MLKEM768},
		NextProtos:             []string{WireVersion},
		SessionTicketsDisabled: true,
		// Small records help a browser to start rendering, and only cost us.
		DynamicRecordSizingDisabled: true,
	}
}

// certificate wraps an identity for TLS. A peer reads only its public key: the
// pin is the whole of the trust, so names and dates carry no meaning.
func certificate(key *mldsa.PrivateKey) (*tls.Certificate, error) {
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: "quorate"},
		NotBefore: time.Unix(0, 0),
		NotAfter:  time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC), // RFC 5280, 4.1.2.5
		KeyUsage:  x509.KeyUsageDigitalSignature,
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, fmt.Errorf("make a TLS certificate: %w", err)
	}
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}, nil
}

// peerIdentity returns the key in the peer's certificate. crypto/tls goes on to
// check that the peer holds it, before the handshake completes.
func peerIdentity(state tls.ConnectionState) (*group.PublicIdentity, error) {
	if state.NegotiatedProtocol != WireVersion {
		return nil, errWireVersion
	}
	if len(state.PeerCertificates) != 1 {
		return nil, errors.New("the peer must send exactly one certificate")
	}
	key, ok := state.PeerCertificates[0].PublicKey.(*mldsa.PublicKey)
	if !ok {
		return nil, errors.New("the peer's certificate is not for an ML-DSA key")
	}
	return group.ParsePublicIdentity(key.Bytes())
}

var errWireVersion = errors.New("it does not speak wire version " + WireVersion + "; run the same release on both sides")

// serverName says which identity the caller expects, since a party can hold
// two during a ceremony. It is a hint: the pin is checked against the whole key.
func serverName(id *group.PublicIdentity) string {
	fingerprint := id.Fingerprint()
	return "id-" + hex.EncodeToString(fingerprint[:8])
}

// A peerConn is a connection whose handshake is complete.
type peerConn struct {
	*tls.Conn
	identity *group.PublicIdentity
	closed   func()

	received, calls atomic.Int64 // bytes so far, and open calls
}

func (c *peerConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.received.Add(int64(n))
	return n, err
}

// Write is called by one goroutine of gRPC's at a time.
func (c *peerConn) Write(p []byte) (n int, err error) {
	const record = 16 << 10
	corked, ok := c.NetConn().(*corkedConn)
	if !ok || len(p) <= record {
		return c.Conn.Write(p)
	}
	err = corked.gather(func() (err error) {
		n, err = c.Conn.Write(p)
		return err
	})
	return n, err
}

// Close sends no close_notify, which could wait for a peer that has stopped
// reading. HTTP/2 marks the end of every message and call for itself.
func (c *peerConn) Close() error {
	c.closed()
	return c.NetConn().Close()
}

// Binding returns a value that both ends of a stream's TLS connection share, and
// no other connection has (RFC 9266), given the stream's context at either end.
// It is nil within one process.
func Binding(ctx context.Context) ([]byte, error) {
	conn := connOf(ctx)
	if conn == nil {
		return nil, nil
	}
	state := conn.ConnectionState()
	return state.ExportKeyingMaterial("EXPORTER-Channel-Binding", nil, 32)
}

func connOf(ctx context.Context) *peerConn {
	p, ok := grpcpeer.FromContext(ctx)
	if !ok {
		return nil
	}
	conn, _ := p.AuthInfo.(*peerConn)
	return conn
}

func (*peerConn) AuthType() string { return "tls" }

// established hands gRPC connections on which this package has already run TLS.
type established struct{}

func (e established) ClientHandshake(_ context.Context, _ string, c net.Conn) (net.Conn, credentials.AuthInfo, error) {
	return e.ServerHandshake(c)
}

func (established) ServerHandshake(c net.Conn) (net.Conn, credentials.AuthInfo, error) {
	pc, ok := c.(*peerConn)
	if !ok {
		return nil, nil, errors.New("transport: connection without a handshake")
	}
	return pc, pc, nil
}

func (established) Info() credentials.ProtocolInfo {
	return credentials.ProtocolInfo{SecurityProtocol: "tls"}
}
func (e established) Clone() credentials.TransportCredentials { return e }
func (established) OverrideServerName(string) error           { return nil }
