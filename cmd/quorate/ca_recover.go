package main

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/timespan"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/kept"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/pki/ca"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/keeping"
	"github.com/quorate/quorate/internal/service/node"
	"github.com/quorate/quorate/internal/transport"
)

type caRecoverFlags struct {
	*target
	findRecord  func() (*ca.Record, error)
	copies, crl []string
	trustAll    bool
	timeout     time.Duration
	json        *bool
}

func newCARecoverCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "recover (--dir DIR | --home HOME)",
		Short: "Rebuild or complete the record from what the signers keep",
		Long: `Recover adds to the record, or to a new one, the certificates and CRLs that the
signers have helped to sign. It takes nothing out, and says what it cannot know.`,
		Example: "  quorate ca recover --home new-client --crl root.crl --from signer-3=kept.db",
		Args:    cobra.NoArgs,
	}
	f := &caRecoverFlags{target: targetFlags(cmd), json: jsonFlag(cmd), timeout: 10 * time.Minute}
	f.findRecord = recordFlag(cmd, f.target)
	cmd.Flags().StringArrayVar(&f.copies, "from", nil, "read a copy of a signer's "+kept.File+", as `SIGNER=FILE`, in place of calling it (repeatable)")
	cmd.Flags().StringArrayVar(&f.crl, "crl", nil, "also take in a `CRL` that you published (repeatable)")
	cmd.Flags().BoolVar(&f.trustAll, "trust-unconfirmed", false, "revoke on the word of one signer")
	cmd.Flags().Var((*timespan.Span)(&f.timeout), "timeout", "give up on a signer after this long")
	cmd.RunE = f.run
	return cmd
}

// recoveryReport is what ca recover found.
type recoveryReport struct {
	ca.Recovered
	Heard []string `json:"heard"`
	// Unknown says what the record may still lack.
	Unknown []string `json:"unknown"`
}

func (f *caRecoverFlags) run(cmd *cobra.Command, _ []string) error {
	record, err := f.findRecord()
	if err != nil {
		return err
	}
	var report recoveryReport
	if err := f.withClient(cmd, func(c *client.Client) error { return f.recover(cmd.Context(), c, record, &report) }); err != nil {
		return err
	}
	if *f.json {
		return printJSON(cmd, report)
	}
	printf(cmd, "%s: added %d certificates and %d revocations; the last CRL is number %d", record.Path, report.Certificates, report.Revocations, report.CRLNumber)
	printf(cmd, "Heard from: %s", strings.Join(report.Heard, ", "))
	printf(cmd, "It cannot know:")
	for _, line := range report.Unknown {
		printf(cmd, "  - %s", line)
	}
	return nil
}

func (f *caRecoverFlags) recover(ctx context.Context, c *client.Client, record *ca.Record, report *recoveryReport) error {
	// This brings a client that is in an older epoch up to date.
	if f.dir == "" {
		c.Status(ctx, tellTime)
	}
	s := c.Session()
	files, err := f.files(s.Manifest)
	if err != nil {
		return err
	}
	recovery := &ca.Recovery{Record: record, Threshold: s.Manifest.Threshold}
	for _, path := range f.crl {
		crl, err := ca.ReadCRL(path)
		if err != nil {
			return err
		}
		if err := recovery.Published(crl); err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		report.Heard = append(report.Heard, path)
	}
	var unheard []string
	for i := range s.Manifest.Signers() {
		p := group.Signer(i + 1)
		if err := f.hear(ctx, s, p, files[p], recovery.Witness()); err != nil {
			unheard = append(unheard, fmt.Sprintf("what %s keeps: %v", p, err))
		} else {
			report.Heard = append(report.Heard, p.String())
		}
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	if len(report.Heard) == 0 {
		return fmt.Errorf("no signer was heard; start their daemons, or bring each one's %s for --from. It cannot know\n%s", kept.File, strings.Join(unheard, "\n"))
	}
	if report.Recovered, err = recovery.Finish(f.trustAll); err != nil {
		return err
	}
	if report.Unknown = unheard; len(unheard) >= s.Manifest.Threshold {
		report.Unknown = append(report.Unknown, "whole certificates and CRLs, since the signers that were not heard can sign by themselves; run this again when more are there")
	}
	report.addDoubts()
	return nil
}

func (f *caRecoverFlags) files(m *group.Manifest) (map[group.Party]string, error) {
	files := map[group.Party]string{}
	for _, text := range f.copies {
		name, path, _ := strings.Cut(text, "=")
		p, err := group.ParseParty(name)
		if err != nil || p.Role != group.RoleSigner || m.Identity(p) == nil || files[p] != "" || path == "" {
			return nil, fault.Input(fmt.Errorf("cannot use --from %s; name each of the group's signers at most once, as in signer-1=FILE", text))
		}
		if info, err := os.Stat(path); err != nil || info.IsDir() {
			return nil, fault.Input(fmt.Errorf("%s is not a file; give a copy of the %s in the signer's home", path, kept.File))
		}
		files[p] = path
	}
	return files, nil
}

// hear reads what p keeps: from the file if one is given, or else where p is.
func (f *caRecoverFlags) hear(ctx context.Context, s *client.Session, p group.Party, file string, take func(body, signature []byte) error) error {
	ctx, cancel := context.WithTimeout(ctx, f.timeout)
	defer cancel()
	if file == "" && f.dir == "" {
		return keeping.Export(ctx, s.Dial(p), take)
	}
	if home := filepath.Join(f.dir, p.String()); file == "" {
		if file = filepath.Join(home, kept.File); !holdsKey(home, s.Manifest) {
			return errors.New("its home is not in the directory")
		}
	}
	return kept.At(file, s.Manifest.Key.Std()).Each(ctx, take)
}

func (r *recoveryReport) addDoubts() {
	add := func(n int, format string, args ...any) {
		if n > 0 {
			r.Unknown = append(r.Unknown, fmt.Sprintf(format, append([]any{n}, args...)...))
		}
	}
	add(r.Unconfirmed, "whether %d certificates were ever signed: `quorate ca list` shows them as unconfirmed, and they can be revoked")
	add(len(r.Doubtful), "whether %d more serials were revoked, such as %s: too few signers say so, and --trust-unconfirmed believes them", r.Doubtful[:min(len(r.Doubtful), 5)])
	add(r.Unusable, "what %d items were, which are forged or which a record cannot hold")
	r.Unknown = append(r.Unknown,
		"what was revoked after the last CRL: revoke it again",
		"what was signed before these signers joined or began to keep copies, or through an external μ: give the last CRL that you published with --crl")
}

func newCAOverrideCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "override --home HOME (--last-good CRL | --forget-crls | --allow-more)",
		Short: "Let your own signer go on after a bad CRL, or a client's full allowance",
		Long: `A signer refuses a CRL whose number goes back, or that drops an unexpired serial.
If a stolen client had a bad list signed, revoke that client, and then have each
signer's operator run this. It is written to the signer's audit log.`,
		Args: cobra.NoArgs,
	}
	t := homeFlags(cmd)
	good := cmd.Flags().String("last-good", "", "forget the CRLs of its issuer, and hold the next against this `CRL`")
	forget := cmd.Flags().Bool("forget-crls", false, "forget every CRL, and take the next as it comes")
	more := cmd.Flags().Bool("allow-more", false, "give every client its whole allowance again")
	cmd.MarkFlagsOneRequired("last-good", "forget-crls", "allow-more")
	cmd.MarkFlagsMutuallyExclusive("last-good", "forget-crls", "allow-more")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		var crl *x509.RevocationList
		var issuer []byte
		detail := "forget every CRL"
		if *more {
			detail = "allow clients more"
		} else if !*forget {
			if crl, err = ca.ReadCRL(*good); err != nil {
				return err
			}
			issuer, detail = crl.RawIssuer, fmt.Sprintf("go back to CRL %d of %s", crl.Number, ca.FormatName(crl.RawIssuer))
		}
		return t.override(cmd, detail, func(book *kept.Book) error {
			if *more {
				return book.AllowMore(cmd.Context())
			}
			forgotten, err := book.SetAside(cmd.Context(), issuer, crl)
			for i := 0; err == nil && i < len(forgotten); i++ {
				old := forgotten[i]
				printf(cmd, "set aside CRL %d of %s, with %d revoked", old.Number, ca.FormatName(old.RawIssuer), len(old.RevokedCertificateEntries))
			}
			return err
		})
	}
	return cmd
}

// override changes a signer's book, once that is in its audit log.
func (t *target) override(cmd *cobra.Command, detail string, change func(*kept.Book) error) (err error) {
	home, err := t.unlockHome()
	if err != nil {
		return err
	}
	env, release, err := node.OpenEnv(home, transport.TCP{})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, release()) }()
	if env.Party.Role != group.RoleSigner {
		return fault.Input(fmt.Errorf("%s is the home of %s, and only signers keep CRLs; give a signer's", t.home, env.Party))
	}
	entry := audit.Entry{Operation: "override", Epoch: env.Manifest.Epoch}
	if err := env.Audit.Append(cmd.Context(), entry.With(audit.Allowed, detail)); err != nil {
		return err
	}
	err = change(env.Kept())
	if env.Audit.Note(entry.Result(err)); err == nil {
		printf(cmd, "%s will %s", env.Party, detail)
	}
	return err
}
