package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/pki/ca"
)

type caRevokeFlags struct {
	findRecord            func() (*ca.Record, error)
	serials, certificates []string
	list, reason          string
	unrecorded            bool
	json                  *bool
}

func newCARevokeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "revoke (--dir DIR | --home HOME) (--cert CERT | --serial HEX | --serials FILE)",
		Short: "Mark certificates as revoked",
		Long: `Revoke marks certificates in the record, for good. It needs no signers, and
verifiers learn of it only from the next "quorate ca crl".`,
		Example: "  quorate ca revoke --dir keys --cert www.pem --reason key-compromise",
		Args:    cobra.NoArgs,
	}
	f := &caRevokeFlags{findRecord: recordFlag(cmd, targetFlags(cmd)), json: jsonFlag(cmd)}
	cmd.Flags().StringArrayVar(&f.certificates, "cert", nil, "the first certificate in the file `CERT` (repeatable)")
	cmd.Flags().StringSliceVar(&f.serials, "serial", nil, "the certificate with this serial, in `HEX` (repeatable)")
	cmd.Flags().StringVar(&f.list, "serials", "", "the serials in `FILE`, one on each line")
	cmd.Flags().StringVar(&f.reason, "reason", "unspecified", "the `REASON`: "+strings.Join(ca.Reasons(), ", "))
	cmd.Flags().BoolVar(&f.unrecorded, "unrecorded", false, "allow serials that this key issued before it had this record")
	choices(cmd, "reason", ca.Reasons()...)
	cmd.MarkFlagsOneRequired("cert", "serial", "serials")
	cmd.RunE = f.run
	return cmd
}

func (f *caRevokeFlags) run(cmd *cobra.Command, _ []string) error {
	reason, err := ca.ParseReason(f.reason)
	if err != nil {
		return err
	}
	record, err := f.findRecord()
	if err != nil {
		return err
	}
	serials, err := f.gather(record)
	if err != nil {
		return err
	}
	added, err := record.Revoke(serials, reason, f.unrecorded, time.Now())
	if err != nil {
		return err
	}
	if *f.json {
		return printJSON(cmd, map[string]int{"revoked": added, "already_revoked": len(serials) - added})
	}
	printf(cmd, "%d revoked, %d already so; publish a new list with `quorate ca crl`", added, len(serials)-added)
	return nil
}

func (f *caRevokeFlags) gather(record *ca.Record) (serials []ca.Serial, err error) {
	if f.list != "" {
		if serials, err = ca.ReadSerials(f.list); err != nil {
			return nil, err
		}
	}
	for _, text := range f.serials {
		serial, err := ca.ParseSerial(text)
		if err != nil {
			return nil, err
		}
		serials = append(serials, serial)
	}
	for _, path := range f.certificates {
		chain, err := ca.ReadCertificates(path)
		if err != nil {
			return nil, err
		}
		if record.Key.Equal(chain[0].PublicKey) && chain[0].IsCA {
			return nil, fault.Input(fmt.Errorf("%s begins with the CA's own certificate, which only its parent or its verifiers can withdraw", path))
		}
		serial, err := record.Adopt(chain[0], f.unrecorded)
		if err != nil {
			return nil, err
		}
		serials = append(serials, serial)
	}
	return serials, nil
}

func newCACRLCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "crl (--dir DIR | --home HOME) --ca CERT --out CRL",
		Short:   "Sign a list of the revoked certificates",
		Example: "  quorate ca crl --dir keys --ca root.pem --days 180 --out root.crl",
		Args:    cobra.NoArgs,
	}
	s, out := signingFlags(cmd), pemOutputFlags(cmd, "X509 CRL")
	findRecord := recordFlag(cmd, s.target)
	issuerPath := cmd.Flags().String("ca", "", "the group's own CA `CERT`")
	days := cmd.Flags().Int("days", 30, "in how many `DAYS` the next list is due; verifiers refuse this one after that")
	minNumber := cmd.Flags().Uint64("min-number", 0, "number the list `N` or higher, to go on from lists made elsewhere")
	require(cmd, "ca")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		record, err := findRecord()
		if err != nil {
			return err
		}
		issuer, err := readIssuer(*issuerPath, record)
		if err != nil {
			return err
		}
		out.force = out.force || holdsCRL(out.path)
		if err := out.check(cmd); err != nil {
			return err
		}
		var crl *ca.CRL
		err = withAuthority(cmd, s, record, func(a *ca.Authority) (err error) {
			crl, err = a.CRL(issuer, *days, *minNumber, time.Now())
			return err
		})
		if err != nil {
			return err
		}
		if err := out.write(cmd, crl.DER); err != nil {
			return err
		}
		return reportWritten(cmd, out, crl,
			fmt.Sprintf("%s: CRL %d, %d revoked; the next is due by %s", out.path, crl.Number, crl.Entries, crl.NextUpdate.Format(time.DateOnly)))
	}
	return cmd
}

func newCAListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "list (--dir DIR | --home HOME)",
		Short: "List what the CA has issued and revoked",
		Args:  cobra.NoArgs,
	}
	findRecord, asJSON := recordFlag(cmd, targetFlags(cmd)), jsonFlag(cmd)
	serial := cmd.Flags().String("serial", "", "print the certificate with this serial, in `HEX`, as PEM")
	cmd.MarkFlagsMutuallyExclusive("serial", "json")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		record, err := findRecord()
		if err != nil {
			return err
		}
		if cmd.Flags().Changed("serial") {
			return printRecorded(cmd, record, *serial)
		}
		entries, err := record.List(time.Now())
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd, entries)
		}
		const row = "%-40s  %-7s  %-12s  %-10s  %s"
		printf(cmd, row, "SERIAL", "STATUS", "TYPE", "EXPIRES", "SUBJECT")
		for _, e := range entries {
			if e.Kind == "" {
				printf(cmd, row, e.Serial, e.Status, "-", "-", "-")
			} else {
				printf(cmd, row, e.Serial, e.Status, e.Kind, e.NotAfter.Format(time.DateOnly), e.Subject)
			}
		}
		return nil
	}
	return cmd
}

func printRecorded(cmd *cobra.Command, record *ca.Record, text string) error {
	serial, err := ca.ParseSerial(text)
	if err != nil {
		return err
	}
	der, err := record.Certificate(serial)
	if err != nil {
		return err
	}
	return (&pemOutput{path: stdio, label: "CERTIFICATE"}).write(cmd, der)
}
