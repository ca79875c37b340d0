package main

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/timespan"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/store"
)

func init() { register(newAuditCommand) }

func newAuditCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "audit",
		Short: "List, export and verify a party's audit log",
		Long: `Every party logs who asked for what, its decision and the result, in a hash
chain. These commands need no passphrase, and work while the daemon runs.`,
	}
	cmd.AddCommand(newAuditListCommand(), newAuditExportCommand(), newAuditVerifyCommand())
	return cmd
}

// auditSource says which logs a command reads.
type auditSource struct{ dir, home, file string }

// namedLog is one party's log.
type namedLog struct {
	name    string
	records audit.Records
	home    *store.Home // nil if the log lies in none
	missing bool        // the home has no log
}

// chosen returns the name that the log's operator has chosen, if any.
func (l namedLog) chosen() string {
	if l.home == nil {
		return ""
	}
	return l.home.Name()
}

func (l namedLog) title() string {
	if name := l.chosen(); name != "" {
		return fmt.Sprintf("%s %q", l.name, name)
	}
	return l.name
}

func auditSourceFlags(cmd *cobra.Command) *auditSource {
	s := new(auditSource)
	dirFlag(cmd, &s.dir, "read the log of every home in `DIR`")
	cmd.Flags().StringVar(&s.home, "home", "", "read the log of the party whose home is `HOME`")
	cmd.Flags().StringVar(&s.file, "file", "", "read an export, or a copy of audit.db, from `FILE`")
	cmd.MarkFlagsOneRequired("dir", "home", "file")
	cmd.MarkFlagsMutuallyExclusive("dir", "home", "file")
	return s
}

func (s *auditSource) logs() ([]namedLog, error) {
	if s.file != "" {
		return []namedLog{{name: s.file, records: audit.ReadFile(s.file)}}, nil
	}
	homes, err := homesWith(store.AuditFile, s.dir, s.home)
	var logs []namedLog
	for _, home := range homes {
		peeked, _ := store.Peek(store.Dir(home)) // a log can be read without its home
		logs = append(logs, namedLog{name: filepath.Base(home), records: audit.Read(filepath.Join(home, store.AuditFile)), home: peeked})
	}
	if errors.Is(err, errNoSuchFile) {
		err = fmt.Errorf("%w; a party begins its log when it first runs, and a client keeps none", err)
	}
	return logs, err
}

type auditFilter struct {
	client, event, digest string
	since                 time.Duration
}

func (f *auditFilter) matches(e *audit.Entry) bool {
	prefixed := func(text string) bool { return strings.HasPrefix(text, strings.ToLower(f.digest)) }
	return (f.client == "" || f.client == e.Client || strings.EqualFold(f.client, e.ClientKey)) &&
		(f.event == "" || strings.EqualFold(f.event, string(e.Event))) &&
		(f.since == 0 || time.Since(e.Time) <= f.since) &&
		(prefixed(e.Request) || prefixed(e.ID) || prefixed(hex.EncodeToString(e.SHA256)) || prefixed(hex.EncodeToString(e.Mu)))
}

func newAuditListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "list (--home HOME | --dir DIR | --file FILE)",
		Short:   "List entries, oldest first, checking the chain",
		Example: "  quorate audit list --home signer-1 --event refused --since 7d",
		Args:    cobra.NoArgs,
	}
	source, f := auditSourceFlags(cmd), new(auditFilter)
	events := []string{string(audit.Allowed), string(audit.Refused), string(audit.Done), string(audit.Failed)}
	asJSON := cmd.Flags().Bool("json", false, "print each entry as a line of JSON")
	cmd.Flags().StringVar(&f.client, "client", "", "only the client with this `NAME` or fingerprint")
	cmd.Flags().StringVar(&f.event, "event", "", "only this `EVENT`: "+strings.Join(events, ", "))
	cmd.Flags().StringVar(&f.digest, "digest", "", "only where the SHA-256, μ or request id begins with `HEX`")
	cmd.Flags().Var((*timespan.Span)(&f.since), "since", "only entries no older than this, such as 90m or 7d")
	choices(cmd, "event", events...)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if f.event != "" && !slices.Contains(events, strings.ToLower(f.event)) {
			return usagef(cmd, "--event is one of %s", strings.Join(events, ", "))
		}
		logs, err := source.logs()
		for _, log := range logs {
			if err := listAuditLog(cmd, log, f, *asJSON, source.dir != ""); err != nil {
				return fmt.Errorf("%s: %w", log.name, err)
			}
		}
		return err
	}
	return cmd
}

func listAuditLog(cmd *cobra.Command, log namedLog, f *auditFilter, asJSON, several bool) error {
	var party, title string
	if several {
		party, title = log.name, log.title()
	}
	for r, err := range log.records {
		if err == nil {
			err = cmd.Context().Err()
		}
		switch {
		case err != nil:
			return err
		case !f.matches(&r.Entry):
		case asJSON:
			if err := json.NewEncoder(cmd.OutOrStdout()).Encode(struct {
				Party string `json:"party,omitempty"`
				audit.Entry
			}{party, r.Entry}); err != nil {
				return err
			}
		default:
			printf(cmd, "%s", strings.TrimSpace(title+" "+describeEntry(&r.Entry)))
		}
	}
	return nil
}

// describeEntry quotes what others wrote, so that it cannot pass for a field.
func describeEntry(e *audit.Entry) string {
	line := fmt.Appendf(nil, "%d %s %-7s %s", e.Seq, e.Time.Format(time.RFC3339), e.Event, e.Operation)
	field := func(present bool, format string, value any) {
		if present {
			line = fmt.Appendf(line, format, value)
		}
	}
	field(e.Request != "", " request=%.16s", e.Request)
	field(e.Client+e.ClientKey != "", " client=%s", cmp.Or(e.Client, e.ClientKey))
	field(len(e.SHA256) > 0, " sha256=%x", []byte(e.SHA256))
	field(len(e.SHA256) == 0 && e.Mode != "", " mu=%x", []byte(e.Mu))
	if e.Size != nil {
		field(true, " size=%d", *e.Size)
	}
	field(len(e.Context) > 0, " context=%q", []byte(e.Context))
	field(e.Kind != "", " kind=%s", e.Kind)
	field(e.Subject != "", " subject=%q", e.Subject)
	field(e.Serial != "", " serial=%s", e.Serial)
	field(e.CRLNumber != "", " crl_number=%s", e.CRLNumber)
	field(e.Name != "", " name=%q", e.Name)
	field(e.Reason != "", " reason=%q", e.Reason)
	field(len(e.Joined) > 0, " joined=[%s]", strings.Join(e.Joined, "; "))
	field(len(e.Left) > 0, " left=[%s]", strings.Join(e.Left, "; "))
	field(e.Detail != "", " detail=%q", e.Detail)
	return string(bytes.TrimSpace(line))
}

func newAuditExportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "export --home HOME",
		Short:   "Write the whole log as JSON Lines that can be verified elsewhere",
		Example: "  quorate audit export --home signer-1 --out signer-1.jsonl",
		Args:    cobra.NoArgs,
	}
	source := new(auditSource)
	cmd.Flags().StringVar(&source.home, "home", "", "export the log of the party whose home is `HOME`")
	out := cmd.Flags().StringP("out", "o", stdio, "write it to `FILE`, which must not exist")
	require(cmd, "home")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		logs, err := source.logs()
		if err != nil {
			return err
		}
		export := func(w io.Writer) error { return audit.Export(w, logs[0].records) }
		if *out == stdio {
			return export(cmd.OutOrStdout())
		}
		// An older export is evidence, and the log may have been rewritten since.
		if exists(*out) {
			return fault.Input(fmt.Errorf("%s exists; choose another --out", *out))
		}
		var exportErr error
		err = atomicfile.WriteFunc(*out, 0o600, func(w io.Writer) error {
			exportErr = export(w)
			return exportErr
		})
		if errors.Is(exportErr, audit.ErrBroken) {
			return exportErr
		}
		return err
	}
	return cmd
}
