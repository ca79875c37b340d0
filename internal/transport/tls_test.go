package transport

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"io"
	"net"
	"testing"
	"time"
)

// greet runs a handshake as a known client, with one thing changed.
func greet(t *testing.T, h *host, own *tls.Certificate, change func(*tls.Config)) (*tls.Conn, byte, error) {
	t.Helper()
	config := baseConfig()
	config.InsecureSkipVerify = true
	config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return own, nil }
	change(config)
	conn, err := tls.Dial("tcp", h.target.Address, config)
	if err != nil {
		return nil, 0, err
	}
	t.Cleanup(func() { _ = conn.Close() })
	var greeting [1]byte
	_, err = io.ReadFull(conn, greeting[:])
	return conn, greeting[0], err
}

func knownCertificate(t *testing.T, h *host) *tls.Certificate {
	t.Helper()
	id := newIdentity(t)
	h.admit(id, Clients, "alice")
	own, err := certificate(id.Signer())
	if err != nil {
		t.Fatal(err)
	}
	return own
}

func TestHandshakeRequirements(t *testing.T) {
	h := tcpWorld(t).host()
	own := knownCertificate(t, h)
	conn, greeting, err := greet(t, h, own, func(*tls.Config) {})
	if err != nil || greeting != greetWelcome {
		t.Fatalf("greeting %d, %v", greeting, err)
	}
	if s := conn.ConnectionState(); s.Version != tls.VersionTLS13 || s.CurveID != tls.X25519MLKEM768 || s.PeerCertificates[0].PublicKeyAlgorithm != x509.MLDSA {
		t.Fatalf("negotiated %x, %v, %v", s.Version, s.CurveID, s.PeerCertificates[0].PublicKeyAlgorithm)
	}

	public, private, _ := ed25519.GenerateKey(nil)
	classical, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{}, &x509.Certificate{}, public, private)
	if err != nil {
		t.Fatal(err)
	}
	for name, c := range map[string]struct {
		own    *tls.Certificate
		change func(*tls.Config)
		alert  string
	}{
		"TLS 1.2": {own, func(c *tls.Config) {
			c.MinVersion, c.MaxVersion, c.CurvePreferences = tls.VersionTLS12, tls.VersionTLS12, nil
		}, "protocol version"},
		"classical exchange": {own, func(c *tls.Config) { c.CurvePreferences = []tls.CurveID{tls.X25519, tls.CurveP256} }, "handshake failure"},
		"ML-KEM alone":       {own, func(c *tls.Config) { c.CurvePreferences = []tls.CurveID{tls.MLKEM1024} }, "handshake failure"},
		"next wire version":  {own, func(c *tls.Config) { c.NextProtos = []string{"quorate/2"} }, "no application protocol"},
		"no wire version":    {own, func(c *tls.Config) { c.NextProtos = nil }, "bad certificate"},
		"no certificate":     {&tls.Certificate{}, func(*tls.Config) {}, "certificate required"},
		"classical identity": {&tls.Certificate{Certificate: [][]byte{classical}, PrivateKey: private}, func(*tls.Config) {}, "bad certificate"},
		"borrowed certificate": {
			&tls.Certificate{Certificate: own.Certificate, PrivateKey: newIdentity(t).Signer()}, func(*tls.Config) {}, "error decrypting",
		},
	} {
		t.Run(name, func(t *testing.T) {
			_, _, err := greet(t, h, c.own, c.change)
			wantError(t, err, nil, c.alert)
			if name == "next wire version" {
				wantError(t, explainAlert(err), errWireVersion, WireVersion)
			}
		})
	}
}

func TestConnectionsAreLimitedForEachIdentity(t *testing.T) {
	w := tcpWorld(t)
	w.patience = time.Minute
	h := w.host()
	own := knownCertificate(t, h)
	for i := range maxConnsPerPeer + 1 {
		_, greeting, err := greet(t, h, own, func(*tls.Config) {})
		if err != nil || (greeting == greetTooManyConns) != (i == maxConnsPerPeer) {
			t.Fatalf("connection %d: greeting %d, %v", i, greeting, err)
		}
	}
	if err := callStatus(t.Context(), w.client(h)); err != nil {
		t.Fatalf("another client: %v", err)
	}
}

func dialRaw(t *testing.T, h *host) net.Conn {
	t.Helper()
	c, err := net.Dial("tcp", h.target.Address)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func TestSilentHandshakesDoNotShutTheDoor(t *testing.T) {
	w := tcpWorld(t)
	w.patience = time.Hour
	h := w.host()
	oldest := dialRaw(t, h)
	for range maxHandshakes + 20 {
		dialRaw(t, h)
	}
	if _, err := oldest.Read(make([]byte, 1)); err == nil {
		t.Fatal("the oldest handshake was kept")
	}
	if err := callStatus(t.Context(), w.client(h)); err != nil {
		t.Fatal(err)
	}
}

func TestDrippingHandshakeIsCut(t *testing.T) {
	w := tcpWorld(t)
	w.patience = 200 * time.Millisecond
	h := w.host()
	c := dialRaw(t, h)
	_, err := c.Write([]byte{22, 3, 1, 0x30, 0}) // a handshake record of 12,288 bytes
	for i := 0; err == nil; i++ {
		if i == 1000 {
			t.Fatal("the handshake was still open")
		}
		time.Sleep(20 * time.Millisecond)
		_, err = c.Write([]byte{1})
	}
	if h.refusedFor(RefusedHandshake) != 1 {
		t.Fatal("the refusal was not counted")
	}
}

type fromAddress struct {
	net.Conn
	ip string
}

func (c *fromAddress) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.ParseIP(c.ip)} }

func TestHandshakeRateIsLimitedForEachSource(t *testing.T) {
	d := newHandshakeLimiter()
	var err error
	for i := 0; err == nil && i < 100*handshakeBurst; i++ {
		c := &fromAddress{ip: "127.0.0.2"}
		err = d.enter(c)
		d.leave(c)
	}
	wantError(t, err, ErrBusy, "handshakes a second")
	if err := d.enter(&fromAddress{ip: "127.0.0.3"}); err != nil {
		t.Fatal(err)
	}
}
