package main

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/admin/groupdir"
	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/addressbook"
	"github.com/quorate/quorate/internal/service/epochsvc"
	"github.com/quorate/quorate/internal/service/party"
)

func init() { register(newReshareCommand) }

type reshareFlags struct {
	*target
	threshold, signers   int
	remove, replace, add []string
	with                 []int
	out, resume          string
	window               *time.Duration
	json                 *bool
}

func newReshareCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reshare (--dir DIR | --home HOME)",
		Short: "Change the members or the threshold, or replace a lost or stolen home",
		Long: `Reshare deals the same key to a new set of parties. It needs the shares of T
present signers, and every party of the new epoch. Signers are numbered from 1
without gaps, so removing one may renumber another.

With --dir, the new homes are made in DIR. A home that is missing or damaged is
replaced, and a smaller --signers removes the highest numbers.

With --home, a party proposes the change to the running daemons and waits. Each
newcomer first makes a card with quorate enrol. T signers' operators then run
quorate consent, and each newcomer runs quorate join on the file from --out.`,
		Example: `  quorate reshare --dir keys --threshold 3 --signers 5
  quorate reshare --dir keys --replace signer-2
  quorate reshare --home signer-1 --remove 3 --add dana.card --out change.proposal
  quorate reshare --home signer-1 --replace coordinator=new.card --out change.proposal`,
		Args: cobra.NoArgs,
	}
	f := &reshareFlags{target: targetFlags(cmd), window: windowFlag(cmd, time.Hour), json: jsonFlag(cmd)}
	f.pass.optional()
	flags := cmd.Flags()
	flags.IntVar(&f.threshold, "threshold", 0, "the new number `T` of signers needed (default: as it is)")
	flags.IntVar(&f.signers, "signers", 0, "the new number `N` of signers (default: what the other flags leave)")
	flags.StringSliceVar(&f.remove, "remove", nil, "remove these `SIGNERS`, such as 2,5")
	flags.StringArrayVar(&f.replace, "replace", nil, "give a party's place to a new home: `PARTY` with --dir, PARTY=CARD with --home (repeatable)")
	flags.StringArrayVar(&f.add, "add", nil, "with --home, add the signer whose card is `CARD` (repeatable)")
	flags.IntSliceVar(&f.with, "with", nil, "use only the shares of these `SIGNERS`, such as 1,3,5")
	flags.StringVar(&f.out, "out", "", "with --home, write the proposal to `FILE` and the clients' limits to FILE.policy, for the newcomers")
	flags.StringVar(&f.resume, "resume", "", "with --home, go on with the proposal in `FILE`, from an earlier --out")
	for _, networked := range []string{"add", "out", "resume"} {
		cmd.MarkFlagsMutuallyExclusive("dir", networked)
	}
	for _, term := range []string{"threshold", "signers", "remove", "replace", "add", "with", "out", "timeout"} {
		cmd.MarkFlagsMutuallyExclusive("resume", term)
	}
	cmd.RunE = f.run
	return cmd
}

func (f *reshareFlags) run(cmd *cobra.Command, _ []string) error {
	// Zero would otherwise pass for a flag that was left out.
	if cmd.Flags().Changed("threshold") && f.threshold < 2 || cmd.Flags().Changed("signers") && f.signers < 2 {
		return usagef(cmd, "--threshold and --signers must be at least 2, or one signer could act alone")
	}
	var remove []int
	for _, name := range f.remove {
		signer, err := parsePlace(name)
		if err != nil {
			return err
		}
		if signer.Role != group.RoleSigner {
			return usagef(cmd, "only signers can be removed; use --replace for %s", signer)
		}
		remove = append(remove, signer.Index)
	}
	hold := f.overNetwork
	if f.home == "" {
		hold = f.inDirectory
	}
	status := newStatusLine(cmd)
	result, err := hold(cmd, remove, status)
	status.clear()
	if err != nil {
		return err
	}
	return printEpoch(cmd, result, *f.json)
}

// parsePlace reads a party's name, or a signer's bare number.
func parsePlace(name string) (group.Party, error) {
	name = strings.TrimSpace(name)
	if _, err := strconv.Atoi(name); err == nil {
		name = "signer-" + name
	}
	return group.ParseParty(name)
}

func (f *reshareFlags) inDirectory(cmd *cobra.Command, remove []int, status *statusLine) (*groupdir.Result, error) {
	change := groupdir.Change{Threshold: f.threshold, Signers: f.signers, Remove: remove, With: f.with}
	for _, list := range f.replace {
		for name := range strings.SplitSeq(list, ",") {
			place, err := parsePlace(name)
			if err != nil {
				return nil, err
			}
			change.Replace = append(change.Replace, place)
		}
	}
	f.noteLocal(cmd)
	return groupdir.Reshare(cmd.Context(), f.dir, change, groupdir.Options{
		Passphrase: f.pass.ask, Progress: status.show,
		NewPassphrase: func(protected bool) ([]byte, error) {
			if !protected {
				return nil, nil
			}
			return f.pass.fresh()
		},
	})
}

func (f *reshareFlags) overNetwork(cmd *cobra.Command, remove []int, status *statusLine) (*groupdir.Result, error) {
	change, err := f.change(cmd, remove)
	if err != nil {
		return nil, err
	}
	return f.carry(cmd, status, func(env *party.Env, proposer *epochsvc.Proposer) (p *ceremony.Proposal, err error) {
		if f.resume != "" {
			return f.resumed(cmd, env)
		}
		if n := env.Manifest.Signers() - len(change.Remove) + len(change.Add); f.signers != 0 && f.signers != n {
			return nil, usagef(cmd, "the other flags leave %d signers, not %d; say who goes with --remove, and who comes with --add", n, f.signers)
		}
		if p, err = proposer.Reshare(cmd.Context(), change, *f.window); err != nil {
			return nil, err
		}
		if f.out != "" {
			// Whoever sees the proposal's file can count on this one.
			if err := writeLimits(cmd, env, p, f.out+limitsSuffix); err != nil {
				return nil, err
			}
			if err := atomicfile.Write(f.out, p.PEM(), 0o644); err != nil {
				return nil, err
			}
		}
		showChange(cmd.ErrOrStderr(), env, p)
		warnf(cmd, "read this fingerprint to the other operators; signers run quorate consent, and newcomers quorate join")
		return p, nil
	})
}

// limitsSuffix names the file beside a proposal that has its clients' limits.
const limitsSuffix = ".policy"

func writeLimits(cmd *cobra.Command, env *party.Env, p *ceremony.Proposal, path string) error {
	if len(p.Clients) == 0 {
		return nil
	}
	rules, err := env.Policy.Current()
	if err != nil {
		return err
	}
	text, err := addressbook.LimitsText(p, rules)
	if err != nil {
		return err
	}
	const heading = "# The clients of a proposal and their limits, for quorate join.\n\n"
	if old, err := os.ReadFile(path); err == nil && !strings.HasPrefix(string(old), heading) {
		return usagef(cmd, "%s exists, and reshare did not write it; choose another --out", path)
	}
	for _, c := range rules.Clients {
		if !c.Revoked && len(c.Command) > 0 {
			warnf(cmd, "note: a command checks the requests of %s here, and newcomers get no command; they need join --policy for that", c.Name)
		}
	}
	warnf(cmd, "send each newcomer %s with the proposal: it has the clients' limits", path)
	return atomicfile.Write(path, append([]byte(heading), text...), 0o644)
}

// resumed returns a proposal to which this home's operator has agreed before.
func (f *reshareFlags) resumed(cmd *cobra.Command, env *party.Env) (*ceremony.Proposal, error) {
	p, err := ceremony.ReadProposal(f.resume)
	if err != nil {
		return nil, err
	}
	if env.Party.Role == group.RoleSigner && !epochsvc.Approved(env, p) {
		return nil, usagef(cmd, "this home has not agreed to %s; run quorate consent on it first", f.resume)
	}
	showChange(cmd.ErrOrStderr(), env, p)
	return p, nil
}

func (f *reshareFlags) change(cmd *cobra.Command, remove []int) (ceremony.Change, error) {
	change := ceremony.Change{Threshold: f.threshold, Remove: remove, Holders: f.with, Replace: map[group.Party]*ceremony.Card{}}
	for _, path := range f.add {
		card, err := ceremony.ReadCard(path)
		if err != nil {
			return change, err
		}
		change.Add = append(change.Add, card)
	}
	for _, pair := range f.replace {
		name, path, ok := strings.Cut(pair, "=")
		if !ok {
			return change, usagef(cmd, "with --home, write --replace %s=CARD, with the card from the new home's quorate enrol", pair)
		}
		place, err := parsePlace(name)
		if err != nil {
			return change, err
		}
		if change.Replace[place] != nil {
			return change, usagef(cmd, "%s is replaced twice", place)
		}
		if change.Replace[place], err = ceremony.ReadCard(path); err != nil {
			return change, fmt.Errorf("--replace %s: %w", place, err)
		}
	}
	if len(change.Add)+len(change.Replace) > 0 && f.out == "" {
		return change, usagef(cmd, "newcomers need the proposal as a file; name one with --out")
	}
	return change, checkRecordOutput(cmd, f.out, ceremony.ReadProposal)
}
