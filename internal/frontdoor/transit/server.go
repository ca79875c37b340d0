package transit

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
)

// ErrNeedsTLS refuses to send tokens across a network in the clear.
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
		return nil, err
	}
	if certificate == nil {
		return listener, nil
	}
	return tls.NewListener(listener, &tls.Config{Certificates: []tls.Certificate{*certificate}, MinVersion: tls.VersionTLS12}), nil
}

// Serve serves until ctx ends, and then gives requests ten seconds to finish.
func Serve(ctx context.Context, listener net.Listener, handler http.Handler, logger *slog.Logger) error {
	server := &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    16 << 10,
		ErrorLog:          slog.NewLogLogger(logger.Handler(), slog.LevelWarn),
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	if server.Shutdown(grace) != nil {
		return server.Close()
	}
	return nil
}
