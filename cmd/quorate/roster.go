package main

import (
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/timespan"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/protocol/ceremony"
)

func init() { register(newRosterCommand) }

type rosterFlags struct {
	roster               ceremony.Roster
	profile, params, out string
	attempt              uint64
	validity             time.Duration
	noDealer             bool
	json                 *bool
}

func newRosterCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "roster --profile PROFILE --threshold T --out ROSTER CARD...",
		Short: "Put together the roster of a key that is made over the network",
		Long: `Roster needs only the public cards from quorate enrol, and whoever runs it is
trusted with nothing. Signers and servers are numbered in the order of their cards.

Send the file to every operator. Each runs quorate join on it, and all confirm one
fingerprint. The coordinator then deals the key. In profiles mpc and async there
is no dealer, and no machine ever holds the key.`,
		Example: "  quorate roster --profile mpc --threshold 2 --out key.roster ana.card ben.card eve.card ci.card",
		Args:    cobra.MinimumNArgs(1),
	}
	f := &rosterFlags{json: jsonFlag(cmd), validity: 7 * 24 * time.Hour}
	flags := cmd.Flags()
	flags.StringVar(&f.profile, "profile", "", "the `PROFILE`: mpc, async or coordinator")
	flags.IntVar(&f.roster.Threshold, "threshold", 0, "the number `T` of signers needed, at least 2")
	flags.StringVar(&f.params, "params", mldsa.MLDSA65.Name, "the parameter `SET`: ML-DSA-44, ML-DSA-65 or ML-DSA-87")
	flags.BoolVar(&f.roster.ExternalMu, "external-mu", false, "let clients send μ in place of a message, which hides the message from policies")
	flags.BoolVar(&f.noDealer, "no-dealer", false, "refuse a profile that has a dealer")
	flags.Uint64Var(&f.attempt, "attempt", 1, "the `NUMBER` of this try; after an abort, the same cards need a higher one")
	flags.Var((*timespan.Span)(&f.validity), "valid", "how long the roster can be joined, such as 2h or 30d")
	flags.StringVar(&f.out, "out", "", "write the roster to `ROSTER`")
	require(cmd, "profile", "threshold", "out")
	choices(cmd, "profile", string(group.ProfileMPC), string(group.ProfileAsync), string(group.ProfileCoordinator))
	choices(cmd, "params", mldsa.MLDSA44.Name, mldsa.MLDSA65.Name, mldsa.MLDSA87.Name)
	cmd.RunE = f.run
	return cmd
}

func (f *rosterFlags) run(cmd *cobra.Command, cards []string) (err error) {
	r := f.roster
	if r.Profile, err = group.ParseProfile(f.profile); err != nil {
		return err
	}
	if f.noDealer && r.Profile == group.ProfileCoordinator {
		return usagef(cmd, "a coordinator sees the whole key anyway, so --no-dealer would protect nothing; use profile mpc or async")
	}
	if r.Params, err = mldsa.ParamsByName(f.params); err != nil {
		return fault.Input(err)
	}
	if err := checkRecordOutput(cmd, f.out, ceremony.ReadProposal); err != nil {
		return err
	}
	for _, path := range cards {
		card, err := ceremony.ReadCard(path)
		if err != nil {
			return err
		}
		r.Cards = append(r.Cards, card)
	}
	p, err := ceremony.ProposeGenesis(r, ceremony.Terms{Epoch: f.attempt, Deadline: time.Now().Add(f.validity)})
	if err != nil {
		return err
	}
	if err := atomicfile.Write(f.out, p.PEM(), 0o644); err != nil {
		return err
	}
	if len(p.Clients) == 0 {
		warnf(cmd, "note: the roster has no client's card; add clients later with quorate client")
	}
	if *f.json {
		return printJSON(cmd, map[string]string{"roster": f.out, "fingerprint": string(p.Fingerprint())})
	}
	showProposal(cmd.OutOrStdout(), p)
	return nil
}

// checkRecordOutput lets --out replace an empty file or one of its own kind, and
// nothing else: a slip must not cost a home its key.
func checkRecordOutput[T ceremony.Card | ceremony.Proposal](cmd *cobra.Command, path string, read func(string) (*T, error)) error {
	if info, err := os.Stat(path); err == nil && info.Size() > 0 {
		if _, err := read(path); err != nil {
			return usagef(cmd, "%s holds something else, and is not overwritten; give --out another name", path)
		}
	}
	return nil
}
