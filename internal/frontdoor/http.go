package frontdoor

import (
	"context"
	"crypto/tls"
	"encoding/json/v2"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
)

// ErrNeedsTLS refuses to send credentials or messages across a network in the clear.
var ErrNeedsTLS = errors.New("is not a loopback address, so it needs --tls-cert and --tls-key")

// Listen listens on address, with TLS if there is a certificate.
func Listen(address string, certificate *tls.Certificate) (net.Listener, error) {
	resolved, err := net.ResolveTCPAddr("tcp", address)
	if err != nil {
		return nil, fault.Input(fmt.Errorf("cannot listen: %w; give an address like 127.0.0.1:8200", err))
	}
	if certificate == nil && !resolved.IP.IsLoopback() {
		return nil, fault.Input(fmt.Errorf("%q %w", address, ErrNeedsTLS))
	}
	listener, err := net.ListenTCP("tcp", resolved)
	if err != nil {
		return nil, fmt.Errorf("%w; choose another address with --listen", err)
	}
	if certificate == nil {
		return listener, nil
	}
	return tls.NewListener(listener, &tls.Config{Certificates: []tls.Certificate{*certificate}, MinVersion: tls.VersionTLS12}), nil
}

// Grace is the time that requests get to finish when a door stops.
const Grace = 10 * time.Second

// bodyTimeout bounds the arrival of a body, and the leaving of an answer.
const bodyTimeout = 30 * time.Second

// Serve serves HTTP until ctx ends.
func (d *Door) Serve(ctx context.Context, listener net.Listener, handler http.Handler) error {
	server := &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			// This also bounds the wait for a body that an early refusal leaves unread.
			_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(bodyTimeout))
			handler.ServeHTTP(w, r)
		}),
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    16 << 10,
		ErrorLog:          slog.NewLogLogger(d.Log.Handler(), slog.LevelWarn),
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), Grace)
	defer cancel()
	if server.Shutdown(grace) != nil {
		return server.Close()
	}
	return nil
}

// ErrTooLarge is wrapped by ReadBody.
var ErrTooLarge = errors.New("the request is over the limit")

// ReadBody returns a body of at most limit bytes.
func ReadBody(w http.ResponseWriter, r *http.Request, limit int64) ([]byte, error) {
	tooLarge := fault.Input(fmt.Errorf("%w of %d bytes", ErrTooLarge, limit))
	if r.ContentLength > limit {
		return nil, tooLarge
	}
	control := http.NewResponseController(w)
	_ = control.SetReadDeadline(time.Now().Add(bodyTimeout))
	data, err := io.ReadAll(http.MaxBytesReader(w, r.Body, limit))
	if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return nil, tooLarge
	} else if err != nil {
		return nil, fault.Input(fmt.Errorf("the request did not arrive whole within %v", bodyTimeout))
	}
	// Left in place, the deadline would cancel a signature that takes longer.
	_ = control.SetReadDeadline(time.Time{})
	return data, nil
}

// Respond writes body as JSON of the given media type.
func Respond[T any](w http.ResponseWriter, status int, mediaType string, body T) {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(bodyTimeout))
	w.Header().Set("Content-Type", mediaType)
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_ = json.MarshalWrite(w, body) // fails only if the client has gone
}
