package main

import (
	"cmp"
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/pki/ca"
	"github.com/quorate/quorate/internal/pki/dn"
	"github.com/quorate/quorate/internal/service/approvals/review"
)

// certifying holds the flags of every command that makes a certificate.
type certifying struct {
	*caSigning
	*orderFlags
	dryRun bool
}

// certifyingFlags makes cmd sign what draft returns.
func certifyingFlags(cmd *cobra.Command, defaultDays string, draft func(*ca.Record, ca.Order) (*ca.Draft, error)) *certifying {
	c := &certifying{caSigning: caSigningFlags(cmd), orderFlags: addOrderFlags(cmd, defaultDays)}
	cmd.Flags().BoolVar(&c.dryRun, "dry-run", false, "show the certificate as approvers would see it, and ask nobody")
	cmd.Args = cobra.NoArgs
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		order, err := c.read(cmd)
		if err != nil {
			return err
		}
		record, err := c.findRecord()
		if err != nil {
			return err
		}
		d, err := draft(record, order)
		if err != nil {
			return err
		}
		for _, note := range d.Notes {
			warnf(cmd, "note: %s", note)
		}
		if c.dryRun {
			return c.show(cmd, d)
		}
		return c.issue(cmd, record, d)
	}
	return c
}

func (c *certifying) show(cmd *cobra.Command, d *ca.Draft) error {
	var capture review.Capture
	_, _ = capture.Write(d.RawTBSCertificate)
	content := capture.Content()
	warnf(cmd, "note: nothing was signed or recorded. The real one gets another serial number, and unless --not-before is given its dates follow the clock")
	if *c.out.json {
		return printJSON(cmd, content)
	}
	return content.Print(cmd.OutOrStdout())
}

func (c *certifying) issue(cmd *cobra.Command, record *ca.Record, d *ca.Draft) error {
	var issued *x509.Certificate
	begins := !exists(record.Path) && cmd.Name() != "init"
	done, err := c.sign(cmd, record, func(a *ca.Authority) (_ []byte, err error) {
		if issued, err = a.Sign(d); err == nil {
			return issued.Raw, nil
		}
		// With every party in this process, nobody else can have the signature.
		if c.dir != "" && !c.noWait {
			_ = record.Abandon(d) // at worst it stays, as unconfirmed
		}
		return nil, err
	})
	if begins && exists(record.Path) {
		warnf(cmd, "note: began a new record, %s; if this key had one before, run `quorate ca recover`", record.Path)
	}
	if !done {
		return err
	}
	return errors.Join(c.out.writeCertificate(cmd, issued), err)
}

func newCAInitCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "init (--dir DIR | --home HOME) --subject NAME --out CERT",
		Short:   "Make a self-signed root certificate",
		Example: `  quorate ca init --dir keys --subject "CN=Example Root,O=Example" --out root.pem`,
	}
	c := certifyingFlags(cmd, "7305", func(record *ca.Record, o ca.Order) (*ca.Draft, error) {
		if o.Subject == "" {
			return nil, usagef(cmd, `required flag "subject" not set`)
		}
		o.Days = cmp.Or(o.Days, ca.Root.DefaultDays())
		return ca.DraftRoot(record.Key, o, time.Now())
	})
	cmd.Flags().StringVar(&c.order.Subject, "subject", "", subjectUsage)
	cmd.Flags().StringArrayVar(&c.order.Names, "name", nil, nameUsage)
	return cmd
}

func kindFlag(cmd *cobra.Command, initial ca.Kind) *string {
	defer choices(cmd, "type", ca.Kinds...)
	return cmd.Flags().String("type", string(initial), "the certificate's `TYPE`: "+strings.Join(ca.Kinds, ", "))
}

func newCAIssueCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "issue (--dir DIR | --home HOME) --ca CERT --csr CSR --out CERT",
		Short: "Issue a certificate from a CSR",
		Long: `Issue checks the CSR's signature, and takes its key, and its subject and
alternative names unless --subject or --name replaces them. Everything else comes
from the flags, never from the CSR.`,
		Example: "  quorate ca issue --dir keys --ca root.pem --csr www.csr --days 90 --out www.pem",
	}
	findIssuer, kind := issuerFlag(cmd), kindFlag(cmd, ca.Server)
	csrPath := cmd.Flags().String("csr", "", "the `CSR`, in PEM or DER")
	require(cmd, "csr")
	c := certifyingFlags(cmd, "365; 1826 for an intermediate, 90 for ocsp", func(record *ca.Record, o ca.Order) (_ *ca.Draft, err error) {
		if o.Kind, err = ca.ParseKind(*kind); err != nil {
			return nil, err
		}
		o.Days = cmp.Or(o.Days, o.Kind.DefaultDays())
		issuer, err := findIssuer(record)
		if err != nil {
			return nil, err
		}
		csr, err := ca.ReadCSR(*csrPath)
		if err != nil {
			return nil, err
		}
		return ca.DraftFromCSR(record.Key, issuer, csr, o, time.Now())
	})
	cmd.Flags().StringVar(&c.order.Subject, "subject", "", subjectUsage+", in place of the CSR's")
	cmd.Flags().StringArrayVar(&c.order.Names, "name", nil, nameUsage+", in place of the CSR's")
	return cmd
}

func newCACrossSignCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "cross-sign (--dir DIR | --home HOME) --ca CERT --cert OTHER --out CERT",
		Short: "Certify another CA, so that what it issues chains to this one",
		Long: `Cross-sign keeps the other CA's subject, key and key identifier as they are. It
keeps its path length, name constraints, policies and extended key usage too,
unless flags replace them.`,
		Example: "  quorate ca cross-sign --dir keys --ca root.pem --cert old-root.pem --out cross.pem",
	}
	findIssuer := issuerFlag(cmd)
	path := cmd.Flags().String("cert", "", "the `OTHER` CA's certificate")
	require(cmd, "cert")
	certifyingFlags(cmd, "until the first of the two CAs expires", func(record *ca.Record, o ca.Order) (*ca.Draft, error) {
		issuer, err := findIssuer(record)
		if err != nil {
			return nil, err
		}
		others, err := ca.ReadCertificates(*path)
		if err != nil {
			return nil, err
		}
		if others = slices.DeleteFunc(others, func(c *x509.Certificate) bool { return record.Key.Equal(c.PublicKey) }); len(others) != 1 {
			return nil, fault.Input(fmt.Errorf("%s holds %d certificates for keys other than this group's; give the one to cross-sign", *path, len(others)))
		}
		return ca.DraftCross(record.Key, issuer, others[0], o, time.Now())
	})
	return cmd
}

func newCACSRCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "csr (--dir DIR | --home HOME) --subject NAME --out CSR",
		Short: "Ask another CA for a certificate for the group's key",
		Example: `  quorate ca csr --dir keys --subject "CN=Example Issuing CA" --out issuing.csr
  quorate ca csr --dir keys --type server --subject CN=www --name www.example.com --out www.csr`,
		Args: cobra.NoArgs,
	}
	s, kindName := caSigningFlags(cmd), kindFlag(cmd, ca.Intermediate)
	name := cmd.Flags().String("subject", "", subjectUsage)
	names := cmd.Flags().StringArray("name", nil, nameUsage)
	require(cmd, "subject")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		subject, note, err := dn.Parse(*name)
		if err != nil {
			return err
		} else if note != "" {
			warnf(cmd, "note: %s", note)
		}
		kind, err := ca.ParseKind(*kindName)
		if err != nil {
			return err
		}
		record, err := s.findRecord()
		if err != nil {
			return err
		}
		body, err := ca.DraftCSR(record.Key, kind, subject, *names)
		if err != nil {
			return err
		}
		var signature []byte
		done, err := s.sign(cmd, record, func(a *ca.Authority) (_ []byte, err error) {
			signature, err = a.Signer.Sign(nil, body, crypto.Hash(0))
			return nil, err
		})
		if !done {
			return err
		}
		return errors.Join(s.out.writeCSR(cmd, body, signature), err)
	}
	return cmd
}
