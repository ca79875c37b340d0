package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/receipt"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/pki/keyfile"
)

func init() { register(newVerifyCommand) }

const maxSignatureFile = 1 << 20

type verifyFlags struct {
	public, signature, out string
	mode                   *messageMode
	format                 *format
	json                   *bool

	receipt        string
	receipts       bool
	epochs         []string
	reader         *receiptReader // nil unless receipts are checked
	namesSignature bool
}

func newVerifyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify --pub PUBLIC FILE...",
		Short: "Check signatures",
		Long: `Verify checks FILE.sig against FILE, or standard input if FILE is -. It takes
any ML-DSA signature, whoever made it. The status is 0 if it is valid, and 1 if not.
Of many files it checks each, and the status is 0 only if all are valid.

A JWS or CMS signature that carries its content needs no FILE: name it with
--sig, and get the content with --out.

With --receipt it also checks who agreed to the signature, and lists them. PUBLIC is
then the group.json of that epoch or a later one, and FILE may be a certificate or CRL.`,
		Example: "  quorate verify --pub keys/public.pem release.tar.gz",
		Args:    cobra.ArbitraryArgs,
	}
	f := &verifyFlags{mode: messageFlags(cmd), format: formatFlag(cmd), json: jsonFlag(cmd)}
	cmd.Flags().StringVar(&f.public, "pub", "", "the `PUBLIC` key: PEM, DER, a certificate or chain, a JWK or group.json")
	cmd.Flags().StringVar(&f.signature, "sig", "", "read the signature from `SIG`, not from beside FILE")
	cmd.Flags().StringVarP(&f.out, "out", "o", "", "write the content that a valid JWS or CMS signature carries to `PATH`")
	cmd.Flags().StringVar(&f.receipt, "receipt", "", "check the signers' statements in `RECEIPT`")
	cmd.Flags().BoolVar(&f.receipts, "receipts", false, "check FILE.receipt for each FILE")
	cmd.Flags().StringArrayVar(&f.epochs, "epochs", nil, "look in `DIR` too for the manifests since a receipt's epoch (repeatable)")
	cmd.MarkFlagsMutuallyExclusive("receipt", "receipts")
	require(cmd, "pub")
	cmd.RunE = f.run
	return cmd
}

func (f *verifyFlags) run(cmd *cobra.Command, args []string) error {
	job, err := f.mode.job()
	if err != nil {
		return err
	}
	if err := f.check(cmd, args); err != nil {
		return err
	}
	keys, err := keyfile.ReadPublicKeys(f.public)
	if err != nil {
		return err
	}
	if f.namesSignature = f.signature != ""; cmd.Flags().Changed("receipt") || f.receipts {
		if f.reader, err = newReceiptReader(f.public, f.epochs); err != nil {
			return err
		}
	}
	if len(args) == 0 {
		return f.verifyFile(cmd, keys, job, nil)
	}
	var errs []error
	for _, file := range args {
		one := *f
		one.signature = cmp.Or(f.signature, file+f.format.suffix())
		if f.receipts {
			one.receipt = file + receiptSuffix
		}
		if errs = append(errs, one.verifyFile(cmd, keys, job, &file)); cmd.Context().Err() != nil {
			break
		}
	}
	if slices.ContainsFunc(errs, func(err error) bool { return fault.ExitStatus(err) == 2 }) {
		return fault.Input(errors.Join(errs...))
	}
	return errors.Join(errs...)
}

// verifyFile checks f.signature against a file, or if that is nil against the
// content that it carries.
func (f *verifyFlags) verifyFile(cmd *cobra.Command, keys *keyfile.PublicKeys, job request.Input, path *string) (err error) {
	name := f.signature
	var content io.Reader
	if path != nil {
		if name, content = *path, cmd.InOrStdin(); name != stdio {
			file, err := os.Open(name)
			if err != nil {
				return textfile.Unreadable(name, err)
			}
			defer func() { _ = file.Close() }()
			content = file
		}
		content = request.Stoppable(cmd.Context(), content)
	}
	var carried []byte
	var r *receipt.Receipt
	switch {
	case f.reader != nil:
		if r, err = f.reader.open(f.receipt); err == nil {
			carried, err = f.verifyReceipted(r, job, name, content)
		}
		if err != nil {
			r = nil
		} else if !r.Complete() {
			err = errIncomplete(r)
		}
	case *f.format == formatRaw:
		err = f.verifyRaw(keys, job, name, content)
	default:
		carried, err = f.format.verify(keys, f.signature, content)
	}
	if err == nil && f.out != "" {
		if err := writeOutput(cmd, f.out, carried); err != nil || f.out == stdio {
			return err
		}
	}
	return f.report(cmd, name, r, err)
}

func (f *verifyFlags) check(cmd *cobra.Command, args []string) error {
	switch {
	case len(args) == 0 && (*f.format == formatRaw || f.signature == ""):
		return usagef(cmd, "name the FILE that was signed")
	case len(args) > 0 && f.out != "":
		return usagef(cmd, "--out is for a signature that carries its content, and goes with no FILE")
	case len(args) > 1 && (f.signature != "" || slices.Contains(args, stdio)):
		return usagef(cmd, "--sig and standard input take one FILE at a time")
	case len(args) > 1 && f.receipt != "":
		return usagef(cmd, "--receipt takes one FILE; --receipts checks FILE.receipt for each")
	case f.receipts && (len(args) == 0 || args[0] == stdio):
		return usagef(cmd, "name the receipt with --receipt")
	case f.signature == "" && args[0] == stdio && f.receipt == "":
		return usagef(cmd, "name the signature of standard input with --sig")
	}
	return f.format.check(cmd)
}

func (f *verifyFlags) verifyRaw(keys *keyfile.PublicKeys, job request.Input, name string, content io.Reader) error {
	key, err := keys.Choose("")
	if err != nil {
		return err
	}
	if _, err := os.Stat(f.signature); err != nil {
		return textfile.Unreadable(f.signature, err) // before a long file is read
	}
	μ, err := f.mu(key, job, name, content)
	if err != nil {
		return err
	}
	return f.verifyMu(key, μ)
}

func (f *verifyFlags) mu(key *mldsa.VerifyingKey, job request.Input, name string, content io.Reader) (*[mldsa.MuSize]byte, error) {
	if f.mode.mu {
		return readMu(name, content)
	}
	hasher, err := key.NewMu(job.PreHash, job.Context)
	if err != nil {
		return nil, fault.Input(err)
	}
	if _, err := io.Copy(hasher, content); err != nil {
		return nil, textfile.Unreadable(name, err)
	}
	return new(hasher.Sum()), nil
}

func (f *verifyFlags) verifyMu(key *mldsa.VerifyingKey, μ *[mldsa.MuSize]byte) error {
	signature, err := textfile.ReadRaw(f.signature, maxSignatureFile)
	if err != nil {
		return err
	}
	advice := "check the file, the public key, --context and --prehash"
	if unwrapped := textfile.Fixed(signature, key.Params().SignatureSize()); unwrapped != nil {
		signature = unwrapped
	} else {
		advice = "check the public key, and --format if the signature is CMS or a JWS"
	}
	if err := key.VerifyMu(μ, signature); err != nil {
		return fmt.Errorf("%w; %s", err, advice)
	}
	return nil
}

func (f *verifyFlags) report(cmd *cobra.Command, name string, r *receipt.Receipt, err error) error {
	if fault.ExitStatus(err) == 2 {
		return err
	}
	if *f.json {
		verdict := struct {
			File    string       `json:"file"`
			Valid   bool         `json:"valid"`
			Reason  string       `json:"reason,omitempty"`
			Receipt *receiptJSON `json:"receipt,omitempty"`
		}{File: name, Valid: err == nil, Receipt: describeReceipt(r)}
		if err != nil {
			verdict.Reason = err.Error()
		}
		if err := printJSON(cmd, verdict); err != nil {
			return err
		}
	} else if err == nil {
		printf(cmd, "%s: valid", name)
	}
	if r != nil && !*f.json {
		printReceipt(cmd, r)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}
