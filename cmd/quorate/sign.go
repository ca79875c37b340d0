package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/key/request"
)

func init() { register(newSignCommand) }

type signFlags struct {
	*signing
	mode     *messageMode
	envelope *envelope
	out      string
	noWait   bool
	json     *bool
}

// signedFile is what sign --json prints for each file.
type signedFile struct {
	File      string `json:"file"`
	Signature string `json:"signature,omitempty"`
	Signers   []int  `json:"signers,omitempty"`
	Request   string `json:"request,omitempty"`
}

func newSignCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sign (--dir DIR | --home HOME) FILE...",
		Short: "Sign files, writing FILE.sig",
		Long: `Sign has T signers sign each FILE, and writes the raw FIPS 204 signature to
FILE.sig. Files are streamed and may be of any size. The FILE - is standard
input, whose signature goes to standard output unless --out names a file.`,
		Example: `  quorate sign --dir keys --with 1,3 release.tar.gz
  quorate sign --home keys/client --context firmware image.bin`,
		Args: cobra.MinimumNArgs(1),
	}
	f := &signFlags{signing: signingFlags(cmd), mode: messageFlags(cmd), envelope: envelopeFlags(cmd), json: jsonFlag(cmd)}
	cmd.Flags().StringVarP(&f.out, "out", "o", "", "write the signature of the one FILE to `PATH`, or - for standard output")
	cmd.Flags().BoolVar(&f.noWait, "no-wait", false, "async: file the request and print its id, for quorate request fetch")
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
	results := []signedFile{}
	for _, file := range files {
		var result signedFile
		if result, err = f.signFile(cmd, g, job, file); err != nil {
			break
		}
		results = append(results, result)
		if !*f.json && result.Signature != stdio {
			printf(cmd, "%s", cmp.Or(result.Signature, result.Request))
		}
	}
	if len(results) > 0 {
		f.noteLocal(cmd)
		if *f.json {
			err = errors.Join(err, printJSON(cmd, results))
		}
	}
	return err
}

// check finds the mistakes that would otherwise show only after the signers' work.
func (f *signFlags) check(cmd *cobra.Command, files []string) error {
	if len(files) > 1 && (f.out != "" || slices.Contains(files, stdio)) {
		return usagef(cmd, "--out and standard input take one FILE at a time")
	}
	for _, file := range files {
		out := f.destination(file)
		if out == stdio && !f.noWait && (*f.json || isTerminal(cmd.OutOrStdout()) && *f.envelope.format != formatJWS && !f.envelope.pem) {
			return usagef(cmd, "the signature is binary and cannot share a terminal or --json; name a file with --out")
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

func (f *signFlags) signFile(cmd *cobra.Command, g *groupSigner, job request.Input, file string) (signedFile, error) {
	result := signedFile{File: file, Signature: f.destination(file)}
	message, err := openMessage(cmd, file)
	if err != nil {
		return result, err
	}
	defer func() { _ = message.Close() }()
	defer g.status.clear()
	g.Name = messageName(file)
	if *f.envelope.format != formatRaw {
		signature, err := f.envelope.sign(g, request.Stoppable(cmd.Context(), message.Open()))
		if err != nil {
			return result, fmt.Errorf("cannot sign %s: %w", file, err)
		}
		return result, writeOutput(cmd, result.Signature, signature)
	}
	job.Name, job.Reason = g.Name, g.Reason
	if !f.mode.mu {
		job.Message = message
	} else if job.Mu, err = readMu(file, message.Open()); err != nil {
		return result, err
	}
	if f.noWait {
		id, err := fileRequest(cmd, g, job)
		return signedFile{File: file, Request: id}, err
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
