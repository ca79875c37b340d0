package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/epochsvc"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/service/witness"
)

func init() { register(newConsentCommand) }

func newConsentCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "consent --home HOME [PROPOSAL]",
		Short: "See what a proposed reshare or refresh changes, and agree to it",
		Long: `Consent shows the proposals that this signer's daemon has been sent, or the one in
the file PROPOSAL. To agree, give the fingerprint that the proposer reads to you.
The daemon then signs the consent.

The consents of T signers can hand the key to anyone. Check each NEW identity with
its owner, by a channel that you trust. To refuse, do nothing.

A signer takes part in no refresh while two epochs are pending, nor after it has
proposed or consented to a reshare that has not begun. --allow-refresh lets one through.
Whoever keeps its certificate back can void one more proposal to remove it.`,
		Example: "  quorate consent --home signer-2\n  quorate consent --home signer-2 --fingerprint 7K2M-…",
		Args:    cobra.MaximumNArgs(1),
	}
	t, typed := homeFlags(cmd), fingerprintFlag(cmd)
	allow := cmd.Flags().Bool("allow-refresh", false, "let one refresh through that this signer holds back")
	cmd.MarkFlagsMutuallyExclusive("allow-refresh", "fingerprint")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		env, release, err := t.ceremonyParty()
		if err != nil {
			return err
		}
		defer func() { err = errors.Join(err, release()) }()
		if *allow {
			return allowRefresh(cmd, env, args)
		}
		proposals, err := showWaiting(cmd, env, args)
		if err != nil {
			return err
		}
		p, err := confirmFingerprint(cmd, *typed, proposals...)
		if errors.Is(err, errUnconfirmed) {
			warnf(cmd, "nothing is agreed yet; to agree, run this again with --fingerprint")
			return nil
		}
		if err != nil {
			return err
		}
		if err := epochsvc.Approve(env, p); err != nil {
			return err
		}
		printf(cmd, "%s agrees to the %s %s. Its daemon signs the consent.", env.Party, p.Operation, p.Fingerprint())
		return nil
	}
	return cmd
}

func allowRefresh(cmd *cobra.Command, env *party.Env, args []string) error {
	if len(args) > 0 {
		return usagef(cmd, "--allow-refresh takes no proposal")
	}
	switch hold, err := ceremony.NewLedger(env.Home).AllowRefresh(); {
	case err != nil:
		return err
	case hold == "":
		printf(cmd, "%s holds no refresh back.", env.Party)
	default:
		printf(cmd, "%s allows one refresh, although %s.", env.Party, hold)
	}
	return nil
}

// showWaiting prints the proposal in the file, or else those that wait in the home.
func showWaiting(cmd *cobra.Command, env *party.Env, file []string) ([]*ceremony.Proposal, error) {
	if len(file) > 0 {
		p, err := ceremony.ReadProposal(file[0])
		if err != nil {
			return nil, err
		}
		if err := epochsvc.CheckConsent(env, p); err != nil {
			return nil, err
		}
		showChange(cmd.OutOrStdout(), env, p)
		return []*ceremony.Proposal{p}, nil
	}
	requests, err := epochsvc.Waiting(env)
	if err != nil {
		return nil, err
	}
	if len(requests) == 0 {
		return nil, fault.Refused(fmt.Errorf("no proposal waits for %s; its daemon must be running to be sent one", env.Party))
	}
	var proposals []*ceremony.Proposal
	for _, r := range requests {
		printf(cmd, "%s proposes:", witness.Names(env.Home).Of(r.From))
		showChange(cmd.OutOrStdout(), env, r.Proposal)
		proposals = append(proposals, r.Proposal)
	}
	return proposals, nil
}

// showProposal needs no escaping, since a proposal's names and addresses are
// limited to plain characters.
func showProposal(w io.Writer, p *ceremony.Proposal) { _, _ = fmt.Fprintln(w, p.Describe()) }

// showChange is showProposal for a member, who knows the others' names.
func showChange(w io.Writer, env *party.Env, p *ceremony.Proposal) {
	_, _ = fmt.Fprintln(w, p.DescribeWith(witness.NamesBefore(env.Home, p)))
}

func fingerprintFlag(cmd *cobra.Command) *string {
	return cmd.Flags().String("fingerprint", "", "agree to the one with this `FINGERPRINT` (else it is asked for at a terminal)")
}

var errUnconfirmed = errors.New("no fingerprint was given")

// confirmFingerprint returns the proposal whose fingerprint the operator gives.
func confirmFingerprint(cmd *cobra.Command, typed string, proposals ...*ceremony.Proposal) (*ceremony.Proposal, error) {
	if in, ok := cmd.InOrStdin().(*os.File); typed == "" && ok && term.IsTerminal(int(in.Fd())) {
		_, _ = fmt.Fprint(cmd.ErrOrStderr(), "To agree, type the fingerprint that the other operators read to you: ")
		line := make(chan string, 1)
		go func() {
			text, _ := bufio.NewReader(in).ReadString('\n')
			line <- text
		}()
		select {
		case typed = <-line:
		case <-cmd.Context().Done():
			return nil, context.Cause(cmd.Context())
		}
	}
	if strings.TrimSpace(typed) == "" {
		return nil, errUnconfirmed
	}
	for _, p := range proposals {
		if p.Fingerprint().Matches(typed) {
			return p, nil
		}
	}
	return nil, fault.Refused(errors.New("the fingerprint does not match; unless it was mistyped, you and the other operators have different proposals, so do not go on"))
}
