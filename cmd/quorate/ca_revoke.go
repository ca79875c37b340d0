package main

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/pki/ca"
)

type caRevokeFlags struct {
	findRecord                   func() (*ca.Record, error)
	serials, certificates, lists []string
	reason                       string
	unrecorded                   bool
	json                         *bool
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
	cmd.Flags().StringArrayVar(&f.certificates, "cert", nil, "the certificate in the file `CERT`, or the leaf of its chain (repeatable)")
	cmd.Flags().StringSliceVar(&f.serials, "serial", nil, "the certificate with this serial, in `HEX` (repeatable)")
	cmd.Flags().StringArrayVar(&f.lists, "serials", nil, "the serials in `FILE`, one on each line, or the revoked ones of OpenSSL's index.txt (repeatable)")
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
	serials, err := f.gather(record, ca.Revocation{Reason: reason, At: time.Now()})
	if err != nil {
		return err
	}
	added, err := record.Revoke(serials, f.unrecorded)
	if err != nil {
		return err
	}
	if added < len(serials) {
		noteFirstReasons(cmd, record, serials)
	}
	if *f.json {
		return printJSON(cmd, map[string]int{"revoked": added, "already_revoked": len(serials) - added})
	}
	printf(cmd, "%d revoked, %d already so; publish a new list with `quorate ca crl`", added, len(serials)-added)
	return nil
}

// noteFirstReasons says where a reason was given in vain.
func noteFirstReasons(cmd *cobra.Command, record *ca.Record, asked []ca.Revocation) {
	if !cmd.Flags().Changed("reason") {
		asked = slices.DeleteFunc(slices.Clone(asked), func(r ca.Revocation) bool { return r.Reason == 0 })
	}
	recorded, err := record.Differing(asked)
	if err != nil {
		warnf(cmd, "warning: %v", err)
	}
	if len(recorded) > 0 {
		r := recorded[0]
		warnf(cmd, "note: %s was revoked on %s for the reason %s, which cannot be changed", r.Serial, r.At.Format(time.DateOnly), r.Reason)
	}
	if len(recorded) > 1 {
		warnf(cmd, "note: %d more keep their first reason too; `quorate ca list --json` shows each", len(recorded)-1)
	}
}

func (f *caRevokeFlags) gather(record *ca.Record, usual ca.Revocation) (all []ca.Revocation, err error) {
	for _, path := range f.lists {
		listed, err := ca.ReadSerials(path, usual)
		if err != nil {
			return nil, err
		}
		all = append(all, listed...)
	}
	for _, text := range f.serials {
		if usual.Serial, err = ca.ParseSerial(text); err != nil {
			return nil, err
		}
		all = append(all, usual)
	}
	for _, path := range f.certificates {
		bundle, err := ca.ReadCertificates(path)
		if err != nil {
			return nil, err
		}
		leaves := ca.Leaves(bundle)
		if len(leaves) != 1 {
			return nil, fault.Input(fmt.Errorf("%s holds %d certificates that are not one chain; give each to revoke with a --cert of its own", path, len(bundle)))
		}
		if record.Key.Equal(leaves[0].PublicKey) && leaves[0].IsCA {
			return nil, fault.Input(fmt.Errorf("%s holds the CA's own certificate, which only its parent or its verifiers can withdraw", path))
		}
		if usual.Serial, err = record.Adopt(leaves[0], f.unrecorded); err != nil {
			return nil, err
		}
		all = append(all, usual)
	}
	return all, nil
}

// A crlNumber refuses a leading zero, with which OpenSSL pads its hexadecimal ones.
type crlNumber uint64

func (n *crlNumber) String() string { return strconv.FormatUint(uint64(*n), 10) }
func (n *crlNumber) Type() string   { return "number" }

func (n *crlNumber) Set(text string) error {
	number, err := strconv.ParseUint(text, 0, 64)
	if err != nil || len(text) > 1 && text[0] == '0' && (text[1] <= '9' || text[1] == '_' || text[1]|0x20 == 'b') {
		return errors.New("give it in decimal with no leading zero, or in hexadecimal, as OpenSSL's crlnumber file has it, after 0x")
	}
	*n = crlNumber(number)
	return nil
}

func newCACRLCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "crl (--dir DIR | --home HOME) --ca CERT --out CRL",
		Short:   "Sign a list of the revoked certificates",
		Example: "  quorate ca crl --dir keys --ca root.pem --days 180 --out root.crl",
		Args:    cobra.NoArgs,
	}
	s := caSigningFlags(cmd)
	findIssuer := issuerFlag(cmd)
	days := cmd.Flags().Int("days", 30, "in how many `DAYS` the next list is due; verifiers refuse this one after that")
	var minNumber crlNumber
	cmd.Flags().Var(&minNumber, "min-number", "number the list `N` or higher, to go on from lists made elsewhere")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		record, err := s.findRecord()
		if err != nil {
			return err
		}
		issuer, err := findIssuer(record)
		if err != nil {
			return err
		}
		s.out.force = s.out.force || crlAt(s.out.path) != nil
		var crl *ca.CRL
		done, err := s.sign(cmd, record, func(a *ca.Authority) (_ []byte, err error) {
			if crl, err = a.CRL(issuer, *days, uint64(minNumber), time.Now()); err != nil {
				return nil, err
			}
			return crl.DER, nil
		})
		if !done {
			return err
		}
		return errors.Join(s.out.writeCRL(cmd, crl), err)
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
		width := len("revoked")
		for _, e := range entries {
			width = max(width, len(e.Status))
		}
		row := "%-40s  %-" + strconv.Itoa(width) + "s  %-12s  %-10s  %s"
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
	return (&pemOutput{path: stdio}).write(cmd, "CERTIFICATE", der)
}
