package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/admin/local"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/timespan"
	"github.com/quorate/quorate/internal/frontdoor/signer"
	"github.com/quorate/quorate/internal/home/keydir"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/pki/keyfile"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
)

// signing is a target, with the flags that say how to ask it for signatures.
type signing struct {
	*target
	with    []int
	reason  string
	timeout time.Duration
}

// signingFlags adds targetFlags, --with, --reason and --timeout.
func signingFlags(cmd *cobra.Command) *signing {
	s := &signing{target: targetFlags(cmd)}
	cmd.Flags().IntSliceVar(&s.with, "with", nil, "use only these `SIGNERS`, such as 1,3,5")
	cmd.Flags().StringVar(&s.reason, "reason", "", "`TEXT` for approvers and the audit logs")
	cmd.Flags().Var((*timespan.Span)(&s.timeout), "timeout", "give up on a signature after this long, such as 90s or 3d (people get 24h to approve by default)")
	return s
}

// A groupSigner is a crypto.Signer that shows progress on a terminal.
type groupSigner struct {
	signer.Signer
	status *statusLine
}

// open returns the group as a signer. The caller closes it.
func (s *signing) open(cmd *cobra.Command) (*groupSigner, error) {
	c, err := s.client(cmd)
	if err != nil {
		return nil, err
	}
	if len(s.with) > 0 {
		if err := c.Manifest().CheckSigners(s.with); err != nil {
			_ = c.Close()
			return nil, err
		}
	}
	status := newStatusLine(cmd)
	options := client.Options{With: s.with, Timeout: s.timeout, Progress: func(p party.Progress) { status.show(progressText(p)) }}
	return &groupSigner{signer.Signer{Client: c, Context: cmd.Context(), Options: options, Reason: s.reason}, status}, nil
}

func progressText(p party.Progress) string {
	if p.Total == 0 {
		return p.Stage
	}
	return fmt.Sprintf("%s (%d of %d)", p.Stage, p.Done, p.Total)
}

func (g *groupSigner) close() {
	g.status.clear()
	_ = g.Client.Close() // every signature that was returned is already in the logs
}

// client opens --dir or --home. The caller closes it.
func (t *target) client(cmd *cobra.Command) (*client.Client, error) {
	if t.home == "" {
		return local.Open(t.dir, local.Options{Passphrase: t.pass.ask, Warn: func(err error) { warnf(cmd, "warning: %v", err) }})
	}
	home, err := t.unlockHome()
	if err != nil {
		return nil, err
	}
	return client.Open(home, transport.TCP{})
}

// adviseIfDown adds the next step to an error that comes from daemons out of reach.
func (t *target) adviseIfDown(err error) error {
	if t.home == "" || !errors.Is(err, transport.ErrUnavailable) || errors.Is(err, fault.ErrDenied) {
		return err
	}
	return fmt.Errorf("%w\nsee which daemons are down with `quorate status --home %s`, and run this again when they are up", err, t.home)
}

// publicKey needs no passphrase.
func (t *target) publicKey() (*mldsa.VerifyingKey, error) {
	if t.home == "" {
		return keyfile.ReadPublic(filepath.Join(t.dir, keydir.PublicFile))
	}
	home, err := store.Peek(store.Dir(t.home))
	if err != nil {
		return nil, err
	}
	epoch, err := home.Current()
	if err != nil {
		return nil, err
	}
	return epoch.Manifest.Key.VerifyingKey, nil
}
