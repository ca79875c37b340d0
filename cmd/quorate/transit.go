package main

import (
	"cmp"
	"context"
	"crypto"
	"crypto/tls"
	"log/slog"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/frontdoor/transit"
)

func init() { register(newTransitCommand) }

type transitFlags struct {
	*signing
	config                           transit.Config
	listen, tokens, certificate, key string
}

func newTransitCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "transit (--dir DIR | --home HOME) --token-file FILE",
		Short: "Serve the OpenBao and Vault transit API for signing",
		Long: `Transit lets clients of OpenBao or Vault sign with the group's key. It acts as
one client of the group, so whoever holds a token can sign what the signers'
policies allow that client. It runs until it is interrupted.`,
		Example: `  openssl rand -hex 32 > tokens
  quorate transit --home keys/client --token-file tokens --key release`,
		Args: cobra.NoArgs,
	}
	f := &transitFlags{signing: signingFlags(cmd)}
	cmd.Flags().StringVar(&f.listen, "listen", "127.0.0.1:8200", "the `ADDRESS` to listen on; beyond loopback it needs TLS")
	cmd.Flags().StringVar(&f.tokens, "token-file", "", "accept the tokens in `FILE`, one on each line")
	cmd.Flags().StringVar(&f.config.Name, "key", "quorate", "the key's `NAME` in the API")
	cmd.Flags().StringVar(&f.config.Mount, "mount", "transit", "the `PATH` under /v1/ at which the API is served")
	cmd.Flags().StringVar(&f.certificate, "tls-cert", "", "serve TLS with the certificate chain in `FILE`")
	cmd.Flags().StringVar(&f.key, "tls-key", "", "the TLS certificate's private key `FILE`")
	require(cmd, "token-file")
	cmd.MarkFlagsRequiredTogether("tls-cert", "tls-key")
	cmd.RunE = f.run
	return cmd
}

func (f *transitFlags) run(cmd *cobra.Command, _ []string) (err error) {
	c := f.config
	if c.Tokens, err = transit.ReadTokens(f.tokens); err != nil {
		return err
	}
	scheme := "http"
	var pair *tls.Certificate
	if f.certificate != "" {
		if pair, err = transit.ReadKeyPair(f.certificate, f.key); err != nil {
			return err
		}
		scheme = "https"
	}
	listener, err := transit.Listen(f.listen, pair)
	if err != nil {
		return err
	}
	defer func() { _ = listener.Close() }()
	g, err := f.open(cmd)
	if err != nil {
		return err
	}
	defer g.close()
	g.Options.Progress = nil // many requests share the terminal
	c.Key = g.Client.Manifest().Key.Std()
	c.Signer = func(ctx context.Context) crypto.Signer { return g.bound(ctx) }
	c.Timeout = cmp.Or(f.timeout, 5*time.Minute)
	c.Logger = slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
	handler, err := transit.NewHandler(c)
	if err != nil {
		return err
	}
	f.noteLocal(cmd)
	printf(cmd, "serving %s://%s/v1/%s/sign/%s", scheme, listener.Addr(), strings.Trim(c.Mount, "/"), c.Name)
	return transit.Serve(cmd.Context(), listener, handler, c.Logger)
}
