package main

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/service/witness"
	"github.com/quorate/quorate/internal/service/witnesssvc"
)

type auditVerdict struct {
	Log     string `json:"log"`
	Name    string `json:"name,omitempty"`
	Intact  bool   `json:"intact"`
	Entries uint64 `json:"entries"`
	Head    string `json:"head,omitempty"`
	// Witnessed is how many of the entries the heads that Witnesses keep cover.
	Witnessed uint64   `json:"witnessed"`
	Witnesses []string `json:"witnesses,omitempty"`
	Problem   string   `json:"problem,omitempty"`
}

type auditVerifyFlags struct {
	*auditSource
	self                  *target
	heads, archives       []string
	ask                   bool
	witnessHome, asMember string
	json                  *bool

	// kept has the heads in each home that was named, by its name.
	kept map[string][]*witness.Head
}

// ownHome stands for the keeper of the heads in the home that is being verified.
const ownHome = "its own home"

func newAuditVerifyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify (--home HOME | --dir DIR | --file FILE)",
		Short: "Check the hash chain, and the heads that members keep of it",
		Long: `Verify checks every link of the chain. A log that its holder cut short or rewrote
shows only against a head that is kept elsewhere. Daemons sign their heads and keep
each other's: --ask fetches those from the other members, --witness reads them from
a home that you trust, and --dir from all its homes.`,
		Example: `  quorate audit verify --home signer-1 --ask
  quorate audit verify --file signer-1.jsonl --member signer-1 --witness signer-2`,
		Args: cobra.NoArgs,
	}
	f := &auditVerifyFlags{auditSource: auditSourceFlags(cmd), self: &target{pass: passphraseFlags(cmd)}, json: jsonFlag(cmd)}
	cmd.Flags().StringArrayVar(&f.heads, "head", nil, "require that the chain passes through this earlier `HEAD` (repeatable)")
	cmd.Flags().BoolVar(&f.ask, "ask", false, "unlock --home, and ask the other members for the heads that they keep")
	cmd.Flags().StringVar(&f.witnessHome, "witness", "", "use the heads that another member keeps in its `HOME`")
	cmd.Flags().StringVar(&f.asMember, "member", "", "the `PARTY` whose log it is, as --witness numbers it now")
	cmd.Flags().StringArrayVar(&f.archives, "archive", nil, "an earlier log of the same member, in `FILE` (repeatable)")
	for _, flag := range []string{"head", "ask", "witness", "archive"} {
		cmd.MarkFlagsMutuallyExclusive("dir", flag)
	}
	cmd.MarkFlagsMutuallyExclusive("file", "ask")
	cmd.MarkFlagsRequiredTogether("witness", "member")
	cmd.RunE = f.run
	return cmd
}

func (f *auditVerifyFlags) run(cmd *cobra.Command, _ []string) error {
	var anchors []audit.Head
	for _, text := range f.heads {
		head, err := audit.ParseHead(text)
		if err != nil {
			return usageError(cmd, err)
		}
		anchors = append(anchors, head)
	}
	logs, err := f.logs()
	if err != nil {
		return err
	}
	logs = append(logs, f.readHomes(cmd, logs)...)
	var archives []audit.Records
	for _, path := range f.archives {
		archives = append(archives, audit.ReadFile(path))
	}
	var verdicts []auditVerdict
	var problems []error
	for _, log := range logs {
		testimony, err := f.gather(cmd, log)
		if err != nil {
			return err
		}
		if log.missing && len(testimony) == 0 {
			continue
		}
		v := auditVerdict{Log: log.name, Name: log.chosen()}
		head, witnessed, err := testimony.Verify(ownHome, log.records, archives, anchors...)
		if err != nil && head != (audit.Head{}) && errors.Is(err, audit.ErrBroken) {
			err = fmt.Errorf("%w\nif the member has begun a new log, give the old one with --archive; an export must be no older than that head", err)
		}
		if err != nil {
			v.Problem, problems = err.Error(), append(problems, fmt.Errorf("%s: %w", log.title(), err))
		} else {
			v.Intact, v.Entries, v.Head, v.Witnessed = true, head.Seq, head.String(), witnessed
			v.Witnesses = slices.DeleteFunc(slices.Compact(slices.Sorted(maps.Values(testimony))), func(w string) bool { return w == ownHome })
		}
		if verdicts = append(verdicts, v); err != nil || *f.json {
			continue
		}
		if printf(cmd, "%s: intact, %d entries, head %s", log.title(), head.Seq, head); len(v.Witnesses) > 0 {
			printf(cmd, "  witnessed up to entry %d; heads kept by %s", witnessed, strings.Join(v.Witnesses, ", "))
		} else if f.ask || f.witnessHome != "" {
			printf(cmd, "  no other member has given a head of it, so only the chain is checked")
		}
	}
	if *f.json {
		problems = append(problems, printJSON(cmd, verdicts))
	}
	return errors.Join(problems...)
}

// readHomes fills f.kept. It returns an empty log for each home in --dir that has
// none, since removing a log is one way to cut it.
func (f *auditVerifyFlags) readHomes(cmd *cobra.Command, logs []namedLog) (missing []namedLog) {
	f.kept = map[string][]*witness.Head{}
	if f.file != "" {
		return nil
	}
	paths, _ := homesWith("epochs", f.dir, f.home) // logs may lie outside homes
	for _, path := range paths {
		home, err := store.Peek(store.Dir(path))
		if name := filepath.Base(path); err == nil {
			f.kept[name], err = witness.In(home, 0).All()
			if !slices.ContainsFunc(logs, func(l namedLog) bool { return l.name == name }) {
				missing = append(missing, namedLog{name: name, home: home, missing: true, records: func(func(audit.Record, error) bool) {}})
			}
		}
		if err != nil {
			warnf(cmd, "warning: %v", err)
		}
	}
	return missing
}

// gather returns the heads that the log's member has provably signed.
func (f *auditVerifyFlags) gather(cmd *cobra.Command, log namedLog) (witness.Testimony, error) {
	t := witness.Testimony{}
	if log.home != nil {
		judge := witness.NewJudge(log.home)
		for keeper, heads := range f.kept {
			if keeper == log.name {
				keeper = ownHome
			}
			for _, h := range heads {
				if judge.Own(h) {
					t[h] = keeper
				}
			}
		}
	}
	if f.ask {
		if err := f.askOthers(cmd, t); err != nil {
			return nil, err
		}
	}
	if f.witnessHome == "" {
		return t, nil
	}
	member, err := group.ParseParty(f.asMember)
	if err != nil {
		return nil, err
	}
	home, err := store.Peek(store.Dir(f.witnessHome))
	if err != nil {
		return nil, err
	}
	now, err := home.Current()
	if err != nil {
		return nil, err
	}
	if now.Manifest.Identity(member) == nil {
		return nil, usagef(cmd, "the group has no %s in epoch %d", member, now.Manifest.Epoch)
	}
	heads, err := witness.In(home, now.Manifest.Epoch).Of(member)
	hear(cmd, t, f.witnessHome, heads, witness.NewJudge(home).Genuine)
	return t, err
}

func (f *auditVerifyFlags) askOthers(cmd *cobra.Command, t witness.Testimony) error {
	f.self.home = f.home
	c, err := f.self.client(cmd)
	if err != nil {
		return err
	}
	defer func() { _ = c.Close() }() // it has only read
	home, err := store.Peek(store.Dir(f.home))
	if err != nil {
		return err
	}
	s, judge, names, answered := c.Session(), witness.NewJudge(home), witness.Names(home), false
	for _, a := range witnesssvc.Ask(cmd.Context(), s.Manifest, s.Party, s.Dial) {
		if answered = answered || a.Err == nil; a.Err != nil {
			warnf(cmd, "warning: %s gave no head: %v", names.Of(a.Witness), a.Err)
		}
		hear(cmd, t, names.Of(a.Witness), a.Heads, judge.Own)
	}
	if !answered {
		return fault.Refused(errors.New("no other member answers; start their daemons, or use --witness"))
	}
	return nil
}

// hear adds those of a witness's heads that are proven.
func hear(cmd *cobra.Command, t witness.Testimony, keeper string, heads []*witness.Head, proven func(*witness.Head) bool) {
	for _, h := range heads {
		if proven(h) {
			t[h] = keeper
		} else {
			warnf(cmd, "warning: a head that %s keeps is left out: it is forged, or the home has lost epoch %d", keeper, h.Epoch)
		}
	}
}
