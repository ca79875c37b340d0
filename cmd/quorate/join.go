package main

import (
	"errors"
	"io/fs"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/admin/inspect"
	"github.com/quorate/quorate/internal/home/keydir"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/addressbook"
	"github.com/quorate/quorate/internal/service/daemon/process"
	"github.com/quorate/quorate/internal/service/epochsvc"
	"github.com/quorate/quorate/internal/transport"
)

func init() { register(newJoinCommand) }

type joinFlags struct {
	*target
	listen, imported, policy string
	prepare                  bool
	typed                    *string
	wait                     *time.Duration
	json                     *bool
}

func newJoinCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "join --home HOME ROSTER",
		Short: "Take an enrolled home into a new key's ceremony, or into a reshare",
		Long: `Join shows the roster or proposal, and checks that it names this home. Compare its
fingerprint with every other operator, by a channel that you trust, and give it
here. Join then listens, waits for the others, and takes part. After it, run
quorate serve.

In a reshare the home starts with the proposer's clients, and with their limits from
the file ROSTER.policy. Give --policy to start with your own instead.

A client joins last, once a daemon of the new epoch is serving. If a ceremony was
cut short at its very end, run join again: it fetches the certificate.`,
		Example: "  quorate join --home signer key.roster",
		Args:    cobra.ExactArgs(1),
	}
	f := &joinFlags{target: homeFlags(cmd), typed: fingerprintFlag(cmd), wait: windowFlag(cmd, time.Hour), json: jsonFlag(cmd)}
	cmd.Flags().StringVar(&f.listen, "listen", "", "listen on `HOST:PORT`, if the card's address is not this machine's own")
	cmd.Flags().StringVar(&f.imported, "import", "", "as a new key's coordinator, deal `KEY`, which is read as by keygen")
	cmd.Flags().StringVar(&f.policy, "policy", "", "start with the policy in `FILE`, in place of the proposal's clients")
	cmd.Flags().BoolVar(&f.prepare, "prepare", false, "only write config.toml and policy.toml, to be edited before joining")
	cmd.RunE = f.run
	return cmd
}

func (f *joinFlags) run(cmd *cobra.Command, args []string) error {
	p, err := ceremony.ReadProposal(args[0])
	if err != nil {
		return err
	}
	if err := process.ForbidDumps(); err != nil {
		return err
	}
	home, err := f.unlockHome()
	if err != nil {
		return err
	}
	n, err := epochsvc.NewNewcomer(home, transport.TCP{}, p)
	if err != nil {
		return err
	}
	if f.imported != "" {
		if p.Operation != ceremony.Genesis || n.Party != group.Coordinator {
			return usagef(cmd, "only the coordinator of a new key can import one")
		}
		if n.Import, err = readPrivate(cmd, f.imported, p.Params); err != nil {
			return err
		}
		defer n.Import.Wipe()
		if params := n.Import.Public.Params(); params != p.Params {
			return usagef(cmd, "%s is a key of %s, and the roster is for %s", f.imported, params, p.Params)
		}
	}

	showProposal(cmd.ErrOrStderr(), p)
	warnf(cmd, "this home is %s", n.Party)
	if err := f.choosePolicy(cmd, n, p, args[0]+limitsSuffix); err != nil {
		return err
	}
	if _, err := confirmFingerprint(cmd, *f.typed, p); errors.Is(err, errUnconfirmed) {
		return usagef(cmd, "confirm the fingerprint with every other operator, and give it with --fingerprint")
	} else if err != nil {
		return err
	}
	if err := n.Prepare(f.listen); err != nil || f.prepare {
		return err
	}
	status := newStatusLine(cmd)
	n.Progress = status.show
	m, err := n.Join(cmd.Context(), *f.wait)
	status.clear()
	if err != nil {
		return err
	}
	if *f.json {
		return printJSON(cmd, inspect.Summarize(m))
	}
	printf(cmd, "%s has joined the %d-of-%d %s key %s, at epoch %d.", n.Party, m.Threshold, m.Signers(), m.Params(), m.KeyID().Short(), m.Epoch)
	printf(cmd, "Public key: %s", home.Path(keydir.PublicFile))
	if n.Party != group.Client {
		printf(cmd, "Next: quorate serve --home %s", f.home)
	}
	return nil
}

// choosePolicy reads --policy or else the proposer's limits, which it shows.
func (f *joinFlags) choosePolicy(cmd *cobra.Command, n *epochsvc.Newcomer, p *ceremony.Proposal, limits string) (err error) {
	if f.policy != "" {
		if n.Party == group.Client {
			return usagef(cmd, "a client's home has no policy")
		}
		if _, err := policy.Load(f.policy); err != nil {
			return err
		}
		n.Policy, err = os.ReadFile(f.policy)
		return err
	}
	if !n.TakesClients() || len(p.Clients) == 0 || p.Operation == ceremony.Genesis {
		return nil
	}
	if _, err := os.Stat(limits); errors.Is(err, fs.ErrNotExist) {
		warnf(cmd, "warning: there is no %s, so this home lets the clients sign anything; get that file from the proposer, or give --policy", limits)
		return nil
	}
	if n.Limits, err = policy.Load(limits); err != nil {
		return err
	}
	clients, err := addressbook.Limited(p, n.Limits)
	for _, c := range clients {
		warnf(cmd, "the client %s may use %s", c.Name, c.DescribeLimits(p.ExternalMu))
	}
	if err == nil {
		warnf(cmd, "the fingerprint does not cover these limits; check them with the proposer too")
	}
	return err
}
