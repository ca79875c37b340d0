package main

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/pki/ca"
	"github.com/quorate/quorate/internal/pki/tbs"
)

func init() { register(newCACommand) }

func newCACommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ca",
		Short: "Run a certificate authority on the group's key",
		Long: `The ca commands make X.509 certificates and CRLs with the group's key. They keep
a record of what was issued and revoked in ca.db, in the client's home. Back it
up: CRLs are made from it.`,
	}
	cmd.AddCommand(newCAInitCommand(), newCACSRCommand(), newCAIssueCommand(), newCACrossSignCommand(),
		newCARevokeCommand(), newCACRLCommand(), newCAListCommand(), newCAFinishCommand(), newCARecoverCommand(), newCAOverrideCommand())
	return cmd
}

// recordFlag adds --record, and returns the function that finds the CA's record.
func recordFlag(cmd *cobra.Command, t *target) func() (*ca.Record, error) {
	path := cmd.Flags().String("record", "", "the CA's record `FILE` (default ca.db in the client's home)")
	return func() (*ca.Record, error) {
		key, err := t.publicKey()
		if err != nil {
			return nil, err
		}
		if *path == "" {
			*path = t.recordPath()
		}
		return &ca.Record{Path: *path, Key: key.Std()}, nil
	}
}

// recordPath makes --dir share the record of its client's home. A directory that
// has no such home keeps the record itself.
func (t *target) recordPath() string {
	if t.home != "" {
		return filepath.Join(t.home, ca.RecordFile)
	}
	own, home := filepath.Join(t.dir, ca.RecordFile), filepath.Join(t.dir, group.Client.String())
	if exists(own) || !exists(home) {
		return own
	}
	return filepath.Join(home, ca.RecordFile)
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

// pemOutput is where a ca command writes what was signed.
type pemOutput struct {
	path       string
	der, force bool
	json       *bool
}

func pemOutputFlags(cmd *cobra.Command) *pemOutput {
	o := &pemOutput{json: jsonFlag(cmd)}
	cmd.Flags().StringVarP(&o.path, "out", "o", "", "write the result to `FILE`, or - for standard output")
	cmd.Flags().BoolVar(&o.der, "der", false, "write DER, not PEM")
	cmd.Flags().BoolVar(&o.force, "force", false, "replace the file if it exists")
	return o
}

// check finds what would otherwise fail only after the signers' work.
func (o *pemOutput) check(cmd *cobra.Command) error {
	if o.path == "" {
		return usagef(cmd, `required flag "out" not set`)
	}
	if o.path == stdio {
		if *o.json || o.der && isTerminal(cmd.OutOrStdout()) {
			return usagef(cmd, "the result cannot share standard output with --json, nor go to a terminal as DER; name a file with --out")
		}
		return nil
	}
	if _, err := os.Stat(filepath.Dir(o.path)); err != nil {
		return fault.Input(atomicfile.Explain(o.path, err))
	}
	if info, err := os.Stat(o.path); err == nil && (info.IsDir() || info.Mode().IsRegular() && info.Size() > 0 && !o.force) {
		return fault.Input(fmt.Errorf("%s exists; choose another --out, or replace a file with --force", o.path))
	}
	return nil
}

func (o *pemOutput) write(cmd *cobra.Command, label string, der []byte) error {
	if !o.der {
		der = pem.EncodeToMemory(&pem.Block{Type: label, Bytes: der})
	}
	return writeOutput(cmd, o.path, der)
}

// reportWritten prints result as JSON, or else lines, unless the output is there.
func reportWritten[T any](cmd *cobra.Command, o *pemOutput, result T, lines ...string) error {
	if *o.json {
		return printJSON(cmd, result)
	}
	for _, line := range lines {
		if o.path != stdio {
			printf(cmd, "%s", line)
		}
	}
	return nil
}

// writeCertificate hands over a certificate that is in the record already.
func (o *pemOutput) writeCertificate(cmd *cobra.Command, c *x509.Certificate) error {
	e := ca.Describe(c, time.Now())
	if err := o.write(cmd, "CERTIFICATE", c.Raw); err != nil {
		return fmt.Errorf("%w\nthe certificate is in the record: `quorate ca list --serial %s` prints it", err, e.Serial)
	}
	lines := []string{fmt.Sprintf("%s: %s certificate for %s", o.path, e.Kind, e.Subject)}
	if len(e.Names) > 0 {
		lines = append(lines, "  names    "+strings.Join(e.Names, ", "))
	}
	return reportWritten(cmd, o, e, append(lines, "  serial   "+e.Serial.String(), "  expires  "+e.NotAfter.Format(time.DateOnly))...)
}

func (o *pemOutput) writeCRL(cmd *cobra.Command, crl *ca.CRL) error {
	if err := o.write(cmd, "X509 CRL", crl.DER); err != nil {
		return err
	}
	return reportWritten(cmd, o, crl,
		fmt.Sprintf("%s: CRL %d, %d revoked; the next is due by %s", o.path, crl.Number, crl.Entries, crl.NextUpdate.Format(time.DateOnly)))
}

func (o *pemOutput) writeCSR(cmd *cobra.Command, body, signature []byte) error {
	der, err := tbs.JoinCSR(body, signature)
	if err != nil {
		return err
	}
	csr, err := x509.ParseCertificateRequest(der)
	if err != nil {
		return err
	}
	if err := o.write(cmd, "CERTIFICATE REQUEST", der); err != nil {
		return err
	}
	result := map[string]string{"subject": ca.FormatName(csr.RawSubject)}
	if kind, err := cmd.Flags().GetString("type"); err == nil {
		result["type"] = strings.ToLower(kind)
	}
	return reportWritten(cmd, o, result, o.path+": request for "+result["subject"])
}

// issuerFlag adds --ca, and returns the function that reads it.
func issuerFlag(cmd *cobra.Command) func(*ca.Record) (*x509.Certificate, error) {
	path := cmd.Flags().String("ca", "", "the group's own CA `CERT`")
	require(cmd, "ca")
	return func(record *ca.Record) (*x509.Certificate, error) { return readIssuer(*path, record) }
}

// readIssuer returns the certificate of the record's key from a file that may hold a chain.
func readIssuer(path string, record *ca.Record) (*x509.Certificate, error) {
	chain, err := ca.ReadCertificates(path)
	if err != nil {
		return nil, err
	}
	chain = slices.DeleteFunc(chain, func(c *x509.Certificate) bool { return !record.Key.Equal(c.PublicKey) })
	switch len(chain) {
	case 0:
		return nil, fmt.Errorf("%s: %w", path, ca.ErrOtherKey)
	case 1:
		return chain[0], nil
	}
	return nil, fault.Input(fmt.Errorf("%s holds %d certificates for this key; keep only the one to sign under", path, len(chain)))
}

// crlAt returns the CRL at path, which a newer one may replace, or nil.
func crlAt(path string) *x509.RevocationList {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return nil
	}
	crl, _ := ca.ReadCRL(path)
	return crl
}
