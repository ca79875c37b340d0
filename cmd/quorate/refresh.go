package main

import (
	"errors"
	"time"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/admin/groupdir"
	"github.com/quorate/quorate/internal/admin/inspect"
	"github.com/quorate/quorate/internal/base/timespan"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/epochsvc"
	"github.com/quorate/quorate/internal/service/node"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
)

func init() { register(newRefreshCommand) }

func newRefreshCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "refresh (--dir DIR | --home HOME)",
		Short: "Give every party new shares and identity keys, for the same public key",
		Long: `Refresh begins a new epoch. Shares from before it are erased, and do not combine
with the new ones. It needs every party: its home under --dir, or its daemon.

With --home, a party proposes the refresh to the running daemons, and T signers
consent by their policies. For a schedule, set refresh_every in config.toml.

A refresh does not shut out a thief who holds a whole home. Use quorate reshare.`,
		Example: "  quorate refresh --dir keys\n  quorate refresh --home signer-1",
		Args:    cobra.NoArgs,
	}
	t, asJSON, window := targetFlags(cmd), jsonFlag(cmd), windowFlag(cmd, 10*time.Minute)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		status := newStatusLine(cmd)
		var result *groupdir.Result
		var err error
		if t.home == "" {
			t.noteLocal(cmd)
			result, err = groupdir.Refresh(cmd.Context(), t.dir, groupdir.Options{Passphrase: t.pass.ask, Progress: status.show})
		} else {
			result, err = t.carry(cmd, status, func(_ *party.Env, proposer *epochsvc.Proposer) (*ceremony.Proposal, error) {
				return proposer.Refresh(cmd.Context(), *window)
			})
		}
		status.clear()
		if err != nil {
			return err
		}
		return printEpoch(cmd, result, *asJSON)
	}
	return cmd
}

// windowFlag adds --timeout, for a command that waits for other operators.
func windowFlag(cmd *cobra.Command, window time.Duration) *time.Duration {
	cmd.Flags().Var((*timespan.Span)(&window), "timeout", "wait this long for the other operators, such as 90s or 3d")
	return &window
}

// carry has the party of --home make a proposal, agree to it, and take it to its
// certificate.
func (t *target) carry(cmd *cobra.Command, status *statusLine, propose func(*party.Env, *epochsvc.Proposer) (*ceremony.Proposal, error)) (_ *groupdir.Result, err error) {
	env, release, err := t.ceremonyParty()
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, release()) }()
	proposer := epochsvc.NewProposer(env)
	defer proposer.Close()
	proposer.Progress = status.show
	p, err := propose(env, proposer)
	if err != nil {
		return nil, err
	}
	if env.Party.Role == group.RoleSigner {
		if err := epochsvc.Approve(env, p); err != nil {
			return nil, err
		}
	}
	c, notes, err := proposer.Carry(cmd.Context(), p)
	return &groupdir.Result{Certificate: c, Notes: notes}, err
}

// ceremonyParty opens --home beside its daemon.
func (t *target) ceremonyParty() (env *party.Env, release func() error, err error) {
	home, err := t.unlockHome()
	if err != nil {
		return nil, nil, err
	}
	return node.OpenEnv(home, transport.TCP{})
}

// printEpoch reports a finished refresh or reshare.
func printEpoch(cmd *cobra.Command, result *groupdir.Result, asJSON bool) error {
	for _, note := range result.Notes {
		warnf(cmd, "note: %s", note)
	}
	m := result.Certificate.Manifest
	if asJSON {
		return printJSON(cmd, inspect.Summarize(m))
	}
	printf(cmd, "Epoch %d has begun: %d of %d, with the same public key.", m.Epoch, m.Threshold, m.Signers())
	for _, seat := range result.Certificate.Proposal.Seats {
		if seat.Newcomer() {
			printf(cmd, "%s is new.", seat.New)
		} else if !seat.Leaves() && seat.Old != seat.New {
			printf(cmd, "%s is now %s.", seat.Old, seat.New)
		}
	}
	printf(cmd, "Back up the homes again, and destroy the old backups: %d old shares still give the key.", result.Certificate.Proposal.Base.Threshold)
	return nil
}
