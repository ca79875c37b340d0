package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/pki/keyfile"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/client"
)

func init() { register(newSignCommand) }

type signFlags struct {
	*signing
	mode       *messageMode
	envelope   *envelope
	out        string
	noWait     bool
	skipSigned bool
	receipt    bool
	json       *bool
}

// signedFile is what sign --json prints for each file.
type signedFile struct {
	File      string `json:"file"`
	Signature string `json:"signature,omitempty"`
	Receipt   string `json:"receipt,omitempty"`
	Signers   []int  `json:"signers,omitempty"`
	Request   string `json:"request,omitempty"`
	Skipped   bool   `json:"skipped,omitempty"`
}

func newSignCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sign (--dir DIR | --home HOME) FILE...",
		Short: "Sign files, writing FILE.sig",
		Long: `Sign has T signers sign each FILE, and writes the raw FIPS 204 signature to
FILE.sig. Files are streamed and may be of any size. The FILE - is standard
input, whose signature goes to standard output unless --out names a file.

If people must approve, sign files the requests as one batch and waits for them.
Interrupting it cancels those that are open.`,
		Example: `  quorate sign --dir keys --with 1,3 release.tar.gz
  quorate sign --home keys/client --context firmware image.bin`,
		Args: cobra.MinimumNArgs(1),
	}
	f := &signFlags{signing: signingFlags(cmd), mode: messageFlags(cmd), envelope: envelopeFlags(cmd), json: jsonFlag(cmd)}
	cmd.Flags().StringVarP(&f.out, "out", "o", "", "write the signature of the one FILE to `PATH`, or - for standard output")
	cmd.Flags().BoolVar(&f.noWait, "no-wait", false, "raw: file the request and print its id, for quorate request fetch")
	cmd.Flags().BoolVar(&f.skipSigned, "skip-signed", false, "leave out each FILE that has a valid signature already")
	receiptFlag(cmd, &f.receipt)
	cmd.MarkFlagsMutuallyExclusive("no-wait", "out")
	cmd.RunE = f.run
	return cmd
}

func (f *signFlags) run(cmd *cobra.Command, files []string) error {
	job, err := f.mode.job()
	if err != nil {
		return err
	}
	if err := f.check(cmd, files); err != nil {
		return err
	}
	g, err := f.open(cmd)
	if err != nil {
		return err
	}
	defer g.close()
	results, err := f.signAll(cmd, g, job, files)
	if len(results) > 0 {
		f.noteLocal(cmd)
		if *f.json {
			err = errors.Join(err, printJSON(cmd, results))
		}
	}
	return f.adviseIfDown(err)
}

// signAll begins the files in order. It does not wait for a request that has been
// filed, so approvers get those together. It begins no more after a failure, unless
// that is how a filed request ended.
func (f *signFlags) signAll(cmd *cobra.Command, g *groupSigner, job request.Input, files []string) ([]signedFile, error) {
	if len(files) > 1 {
		g.Batch = request.NewBatch()
	}
	results, errs := make([]signedFile, len(files)), make([]error, len(files))
	var printing sync.Mutex
	var signing errgroup.Group
	signing.SetLimit(filed.MaxOpenPerClient)
	var window signWindow
	for i, file := range files {
		before, release, ok := window.enter(windowWidth(g, i, file))
		if !ok {
			break
		}
		own := *g
		own.Options.Filed = func(*request.Request) { release(nil) }
		signing.Go(func() error {
			result, err := f.signWithReceipt(cmd, &own, job, file)
			defer release(err)
			<-before
			printing.Lock()
			defer printing.Unlock()
			switch errs[i] = err; {
			case err != nil:
				return nil
			case result.Skipped && !*f.json:
				warnf(cmd, "%s is signed already", file)
			case !*f.json && result.Signature != stdio:
				printf(cmd, "%s", cmp.Or(result.Signature, result.Request))
			}
			results[i] = result
			return nil
		})
	}
	_ = signing.Wait() // errs has them all
	if cause := context.Cause(cmd.Context()); cause != nil && len(files) > 1 && errors.Join(errs...) != nil {
		errs = []error{fmt.Errorf("%w; to go on with the files that are not signed, add --skip-signed", cause)}
	}
	return slices.DeleteFunc(results, func(r signedFile) bool { return r.File == "" }), errors.Join(errs...)
}

// isSigned reports whether the file at path has what sign would write for message.
func (f *signFlags) isSigned(cmd *cobra.Command, g *groupSigner, job request.Input, message *request.Message, path string) bool {
	key, content := g.Client.Manifest().Key.VerifyingKey, request.Stoppable(cmd.Context(), message.Open())
	if *f.envelope.format != formatRaw {
		_, err := f.envelope.verify(keyfile.Only(key), path, content)
		return err == nil
	}
	return (&verifyFlags{signature: path, mode: f.mode}).verifyRaw(keyfile.Only(key), job, path, content) == nil
}

// check finds the mistakes that would otherwise show only after the signers' work.
func (f *signFlags) check(cmd *cobra.Command, files []string) error {
	if len(files) > 1 && (f.out != "" || slices.Contains(files, stdio)) {
		return usagef(cmd, "--out and standard input take one FILE at a time")
	}
	if f.noWait && len(files) > filed.MaxOpenPerClient && !f.skipSigned {
		return usagef(cmd, "a client may have %d requests open; give fewer files, or leave out --no-wait", filed.MaxOpenPerClient)
	}
	for _, file := range files {
		out := f.destination(file)
		if out == stdio && !f.noWait && (*f.json || isTerminal(cmd.OutOrStdout()) && *f.envelope.format != formatJWS && !f.envelope.pem) {
			return usagef(cmd, "the signature is binary and cannot share a terminal or --json; name a file with --out")
		}
		if f.receipt && !f.noWait && file == stdio && out == stdio {
			return usagef(cmd, "the receipt of standard input goes beside its signature; name that with --out")
		}
		var source fs.FileInfo
		if file != stdio {
			var err error
			if source, err = os.Stat(file); err != nil {
				return textfile.Unreadable(file, err)
			}
		}
		if existing, err := os.Stat(out); err == nil && source != nil && os.SameFile(source, existing) {
			return usagef(cmd, "the signature would overwrite %s itself; choose another --out", file)
		}
		if _, err := os.Stat(filepath.Dir(out)); err != nil {
			return fault.Input(atomicfile.Explain(out, err))
		}
	}
	return f.envelope.check(cmd)
}

func (f *signFlags) destination(file string) string {
	switch {
	case f.out != "":
		return f.out
	case file == stdio:
		return stdio
	}
	return file + f.envelope.suffix()
}

// signWithReceipt is signFile, and then writes the receipt if one is wanted.
func (f *signFlags) signWithReceipt(cmd *cobra.Command, g *groupSigner, job request.Input, file string) (signedFile, error) {
	var signed *client.Result
	if f.receipt {
		g.Options.Receipt = func(r *client.Result) { signed = r }
	}
	result, err := f.signFile(cmd, g, job, file)
	if err != nil || signed == nil {
		return result, err
	}
	result.Receipt = f.receiptPath(file)
	return result, writeReceipt(cmd, g.Client, signed, result.Receipt)
}

// receiptPath is FILE.receipt, or with --out the like beside the signature.
func (f *signFlags) receiptPath(file string) string {
	if out := f.destination(file); out != stdio {
		file = strings.TrimSuffix(out, f.envelope.suffix())
	}
	return file + receiptSuffix
}

func (f *signFlags) signFile(cmd *cobra.Command, g *groupSigner, job request.Input, file string) (signedFile, error) {
	result := signedFile{File: file, Signature: f.destination(file)}
	message, err := openMessage(cmd, file)
	if err != nil {
		return result, err
	}
	defer func() { _ = message.Close() }()
	defer g.status.clear()
	if f.skipSigned && result.Signature != stdio && (!f.receipt || exists(f.receiptPath(file))) && f.isSigned(cmd, g, job, message, result.Signature) {
		result.Skipped = true
		return result, nil
	}
	g.Name = messageName(file)
	if *f.envelope.format != formatRaw {
		signature, err := f.envelope.sign(g, request.Stoppable(cmd.Context(), message.Open()))
		if err != nil {
			return result, fmt.Errorf("cannot sign %s: %w", file, err)
		}
		return result, writeOutput(cmd, result.Signature, signature)
	}
	job.Name, job.Reason, job.Batch = g.Name, g.Reason, g.Batch
	if !f.mode.mu {
		job.Message = message
	} else if job.Mu, err = readMu(file, message.Open()); err != nil {
		return result, err
	}
	if f.noWait {
		r, err := g.Client.File(cmd.Context(), job, g.Options)
		if err != nil {
			return result, fmt.Errorf("cannot file %s: %w", file, err)
		}
		return signedFile{File: file, Request: r.Hash().String()}, nil
	}
	signed, err := g.Client.Sign(cmd.Context(), job, g.Options)
	if err != nil {
		return result, fmt.Errorf("cannot sign %s: %w", file, err)
	}
	result.Signers, result.Request = signed.Signers, signed.Request.Hash().String()
	return result, writeOutput(cmd, result.Signature, signed.Signature)
}

// messageName is what approvers see a file called.
func messageName(file string) string {
	if file == stdio {
		return ""
	}
	name := filepath.Base(file)
	return strings.ToValidUTF8(name[:min(len(name), request.MaxName)], "")
}

// writeOutput replaces a public file atomically, or writes to standard output.
func writeOutput(cmd *cobra.Command, path string, data []byte) error {
	if path == stdio {
		_, err := cmd.OutOrStdout().Write(data)
		return atomicfile.Explain("standard output", err)
	}
	return atomicfile.Write(path, data, 0o644)
}
