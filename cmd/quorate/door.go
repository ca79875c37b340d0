package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/timespan"
	"github.com/quorate/quorate/internal/frontdoor"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/client"
)

const (
	defaultKeyName     = "quorate"
	defaultDoorTimeout = 5 * time.Minute
)

// doorFlags say which groups a front door serves, and how it asks them.
type doorFlags struct {
	dirs, homes, names []string
	pass               *passphrases
	with               []int
	reason, monitor    string
	timeout            time.Duration
}

func newDoorFlags(cmd *cobra.Command) *doorFlags {
	f := &doorFlags{pass: passphraseFlags(cmd)}
	flags := cmd.Flags()
	flags.StringArrayVar(&f.homes, "home", nil, "ask as the client whose home is `HOME`; repeat it for more keys")
	flags.StringArrayVar(&f.dirs, "dir", nil, "run the whole group in this process, from the homes in `DIR` (for trying things out); repeat it for more keys")
	flags.StringArrayVar(&f.names, "key", nil, "the key's `NAME`, once for each home in order; several are otherwise named for their directories")
	flags.Lookup("key").DefValue = strconv.Quote(defaultKeyName)
	flags.IntSliceVar(&f.with, "with", nil, "use only these `SIGNERS`, such as 1,3,5")
	flags.StringVar(&f.reason, "reason", "", "`TEXT` for approvers and the audit logs")
	flags.Var((*timespan.Span)(&f.timeout), "timeout", "give up on a signature after this long, such as 90s or 3d (5m by default)")
	flags.StringVar(&f.monitor, "monitor", "", "serve /metrics, /healthz and /readyz on `HOST:PORT`")
	_ = cmd.MarkFlagDirname("home") // fails only for a flag that does not exist
	_ = cmd.MarkFlagDirname("dir")
	cmd.MarkFlagsOneRequired("dir", "home")
	cmd.MarkFlagsMutuallyExclusive("dir", "home")
	return f
}

// nameOf names the key of the ith of paths.
func (f *doorFlags) nameOf(paths []string, i int) string {
	switch {
	case len(f.names) > 0:
		return f.names[i]
	case len(paths) == 1:
		return defaultKeyName
	}
	path, _ := filepath.Abs(paths[i]) // it has been opened
	if filepath.Base(path) == "client" {
		path = filepath.Dir(path)
	}
	return filepath.Base(path)
}

// run opens the groups, and calls serve with the door to them.
func (f *doorFlags) run(cmd *cobra.Command, serve func(*frontdoor.Door) error) error {
	paths := append(f.homes, f.dirs...)
	if len(f.names) > 0 && len(f.names) != len(paths) {
		return usagef(cmd, "there are %d keys and %d names; give --key once for each --home or --dir, or not at all", len(paths), len(f.names))
	}
	var keys []*frontdoor.Key
	t := &target{pass: f.pass}
	for i, path := range paths {
		if t.home = path; len(f.dirs) > 0 {
			t.home, t.dir = "", path
		}
		c, err := t.client(cmd)
		if err != nil {
			return err
		}
		defer func() { _ = c.Close() }() // every signature that was returned is already in the logs
		if p := c.Session().Party; p != group.Client {
			warnf(cmd, "warning: %s is the home of %s, so every signature will be refused; give a client's home, such as DIR/client", path, p)
		}
		if len(f.with) > 0 {
			if err := c.Manifest().CheckSigners(f.with); err != nil {
				return err
			}
		}
		keys = append(keys, &frontdoor.Key{Name: f.nameOf(paths, i), Public: c.Manifest().Key.VerifyingKey, Sign: f.signerOf(c, "through quorate "+cmd.Name())})
	}
	door, err := frontdoor.New(cmd.Name(), keys, cmp.Or(f.timeout, defaultDoorTimeout), slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil)))
	if err != nil {
		return err
	}
	if f.monitor != "" {
		listener, err := net.Listen("tcp", f.monitor)
		if err != nil {
			return fault.Input(fmt.Errorf("cannot serve --monitor: %w; give a free address like 127.0.0.1:9400", err))
		}
		door.Log.Info("monitoring", "address", listener.Addr().String())
		go func() { _ = door.Serve(cmd.Context(), listener, door.Monitor()) }() // it ends with the command
	}
	t.noteLocal(cmd)
	return serve(door)
}

func (f *doorFlags) signerOf(c *client.Client, name string) func(context.Context, request.Input) ([]byte, error) {
	return func(ctx context.Context, in request.Input) ([]byte, error) {
		in.Name, in.Reason = name, f.reason
		result, err := c.Sign(ctx, in, client.Options{With: f.with})
		if err != nil {
			return nil, err
		}
		return result.Signature, nil
	}
}

// httpFlags say where a door serves HTTP.
type httpFlags struct{ address, certificate, key string }

func newHTTPFlags(cmd *cobra.Command, address string) *httpFlags {
	f := new(httpFlags)
	cmd.Flags().StringVar(&f.address, "listen", address, "the `ADDRESS` to listen on; beyond loopback it needs TLS")
	cmd.Flags().StringVar(&f.certificate, "tls-cert", "", "serve TLS with the certificate chain in `FILE`")
	cmd.Flags().StringVar(&f.key, "tls-key", "", "the TLS certificate's private key `FILE`")
	cmd.MarkFlagsRequiredTogether("tls-cert", "tls-key")
	return f
}

// listen returns the listener and its URL.
func (f *httpFlags) listen() (listener net.Listener, url string, err error) {
	scheme := "http"
	var pair *tls.Certificate
	if f.certificate != "" {
		if pair, err = frontdoor.ReadKeyPair(f.certificate, f.key); err != nil {
			return nil, "", err
		}
		scheme = "https"
	}
	if listener, err = frontdoor.Listen(f.address, pair); err != nil {
		return nil, "", err
	}
	return listener, scheme + "://" + listener.Addr().String(), nil
}
