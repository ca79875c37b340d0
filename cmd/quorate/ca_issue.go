package main

import (
	"crypto/x509"
	"time"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/pki/ca"
)

const subjectUsage = "the `NAME`, like \"CN=Example Root,O=Example,C=US\""

func newCAInitCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "init (--dir DIR | --home HOME) --subject NAME --out CERT",
		Short:   "Make a self-signed root certificate",
		Example: `  quorate ca init --dir keys --subject "CN=Example Root,O=Example" --out root.pem`,
		Args:    cobra.NoArgs,
	}
	s, out := signingFlags(cmd), pemOutputFlags(cmd, "CERTIFICATE")
	findRecord := recordFlag(cmd, s.target)
	name := cmd.Flags().String("subject", "", subjectUsage)
	days := cmd.Flags().Int("days", 7305, "how many `DAYS` it is valid")
	require(cmd, "subject")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		subject, err := ca.ParseSubject(*name)
		if err != nil {
			return err
		}
		if err := out.check(cmd); err != nil {
			return err
		}
		record, err := findRecord()
		if err != nil {
			return err
		}
		var root *x509.Certificate
		err = withAuthority(cmd, s, record, func(a *ca.Authority) (err error) {
			root, err = a.Init(subject, *days, time.Now())
			return err
		})
		if err != nil {
			return err
		}
		return out.writeCertificate(cmd, root)
	}
	return cmd
}

func kindFlag(cmd *cobra.Command, initial ca.Kind) *string {
	defer choices(cmd, "type", ca.Kinds...)
	return cmd.Flags().String("type", string(initial), "the certificate's `TYPE`: server, client, code-signing or intermediate")
}

func newCACSRCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "csr (--dir DIR | --home HOME) --subject NAME --out CSR",
		Short: "Ask another CA for a certificate for the group's key",
		Example: `  quorate ca csr --dir keys --subject "CN=Example Issuing CA" --out issuing.csr
  quorate ca csr --dir keys --type server --subject CN=www --name www.example.com --out www.csr`,
		Args: cobra.NoArgs,
	}
	s, out, kindName := signingFlags(cmd), pemOutputFlags(cmd, "CERTIFICATE REQUEST"), kindFlag(cmd, ca.Intermediate)
	name := cmd.Flags().String("subject", "", subjectUsage)
	names := cmd.Flags().StringArray("name", nil, "an alternative `NAME`: a host name, IP address, email address or URI (repeatable)")
	require(cmd, "subject")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		subject, err := ca.ParseSubject(*name)
		if err != nil {
			return err
		}
		kind, err := ca.ParseKind(*kindName)
		if err != nil {
			return err
		}
		if err := out.check(cmd); err != nil {
			return err
		}
		var der []byte
		err = withAuthority(cmd, s, nil, func(a *ca.Authority) (err error) {
			der, err = ca.NewCSR(a.Signer, kind, subject, *names)
			return err
		})
		if err != nil {
			return err
		}
		if err := out.write(cmd, der); err != nil {
			return err
		}
		shown := ca.FormatName(subject)
		return reportWritten(cmd, out, map[string]string{"subject": shown, "type": string(kind)}, out.path+": request for "+shown)
	}
	return cmd
}

type caIssueFlags struct {
	*signing
	out         *pemOutput
	findRecord  func() (*ca.Record, error)
	issuer, csr string
	kind        *string
	order       ca.Order
}

func newCAIssueCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "issue (--dir DIR | --home HOME) --ca CERT --csr CSR --out CERT",
		Short: "Issue a certificate from a CSR",
		Long: `Issue checks the CSR's signature, and takes its key, its subject and its
alternative names. Everything else comes from the flags, never from the CSR.`,
		Example: "  quorate ca issue --dir keys --ca root.pem --csr www.csr --days 90 --out www.pem",
		Args:    cobra.NoArgs,
	}
	f := &caIssueFlags{signing: signingFlags(cmd), out: pemOutputFlags(cmd, "CERTIFICATE"), kind: kindFlag(cmd, ca.Server)}
	f.findRecord = recordFlag(cmd, f.target)
	cmd.Flags().StringVar(&f.issuer, "ca", "", "the group's own CA `CERT`")
	cmd.Flags().StringVar(&f.csr, "csr", "", "the `CSR`, in PEM or DER")
	cmd.Flags().IntVar(&f.order.Days, "days", 0, "how many `DAYS` it is valid (default 365, or 1826 for an intermediate)")
	cmd.Flags().IntVar(&f.order.PathLen, "path-len", 0, "how many `LEVELS` of CA may stand below an intermediate")
	cmd.Flags().StringVar(&f.order.CRLURL, "crl-url", "", "the `URL` at which you publish the CRL")
	require(cmd, "ca", "csr")
	cmd.RunE = f.run
	return cmd
}

func (f *caIssueFlags) run(cmd *cobra.Command, _ []string) (err error) {
	if f.order.Kind, err = ca.ParseKind(*f.kind); err != nil {
		return err
	}
	if !cmd.Flags().Changed("days") {
		if f.order.Days = 365; f.order.Kind == ca.Intermediate {
			f.order.Days = 1826
		}
	}
	record, err := f.findRecord()
	if err != nil {
		return err
	}
	issuer, err := readIssuer(f.issuer, record)
	if err != nil {
		return err
	}
	csr, err := ca.ReadCSR(f.csr)
	if err != nil {
		return err
	}
	if err := f.out.check(cmd); err != nil {
		return err
	}
	var issued *x509.Certificate
	var notes []string
	begins := !exists(record.Path)
	err = withAuthority(cmd, f.signing, record, func(a *ca.Authority) (err error) {
		issued, notes, err = a.Issue(issuer, csr, f.order, time.Now())
		return err
	})
	if begins && exists(record.Path) {
		notes = append(notes, "began a new record, "+record.Path+"; CRLs made from it know of no earlier revocations")
	}
	for _, note := range notes {
		warnf(cmd, "note: %s", note)
	}
	if err != nil {
		return err
	}
	return f.out.writeCertificate(cmd, issued)
}
