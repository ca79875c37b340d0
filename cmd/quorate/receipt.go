package main

import (
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/home/keydir"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/receipt"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/client"
)

const receiptSuffix = ".receipt"

// receiptFlag adds --receipt to a command that writes FILE or its signature.
func receiptFlag(cmd *cobra.Command, wanted *bool) {
	cmd.Flags().BoolVar(wanted, "receipt", false, "also write FILE.receipt, in which each signer states that it agreed")
}

func resultOf(s *filed.State) *client.Result {
	return &client.Result{Signature: s.Signature, Signers: s.Signers, Request: s.Request}
}

// writeReceipt collects the receipt of a signature, and says what it lacks.
func writeReceipt(cmd *cobra.Command, c *client.Client, signed *client.Result, path string) error {
	r, file, err := c.Receipt(cmd.Context(), signed)
	if err == nil {
		err = writeOutput(cmd, path, file)
	}
	if err != nil {
		return fmt.Errorf("the signature is made, but not %s: %w", path, err)
	}
	for _, a := range r.Absent {
		warnf(cmd, "warning: %s has no statement of %s: %s", path, group.Signer(a.Signer), a.Reason)
	}
	if !r.Complete() {
		warnf(cmd, "warning: %s: %v", path, errIncomplete(r))
	}
	return nil
}

func errIncomplete(r *receipt.Receipt) error {
	return fault.Refused(fmt.Errorf("the receipt is incomplete: it takes %d signers to sign, and it has the statements of %d", r.Manifest.Threshold, len(r.Statements)))
}

// A receiptReader opens receipts against one trusted manifest.
type receiptReader struct {
	trusted *group.Manifest
	// places are the directories that may hold the manifests of earlier epochs.
	places []string
}

func newReceiptReader(public string, epochs []string) (*receiptReader, error) {
	m, err := group.ReadManifest(public)
	if err != nil {
		return nil, fmt.Errorf("a receipt is checked against the group's manifest, so --pub must be its %s: %w", keydir.ManifestFile, err)
	}
	for _, dir := range epochs {
		if _, err := os.ReadDir(dir); err != nil {
			return nil, fault.Input(fmt.Errorf("cannot use --epochs: %w", err))
		}
	}
	places := append(epochs, filepath.Dir(public))
	if home := epochsOf(public); home != "" {
		places = append(places, home)
	}
	return &receiptReader{m, places}, nil
}

// epochsOf returns the epochs directory that a manifest lies in, by whatever path
// or link it is named, or "".
func epochsOf(manifest string) string {
	path, err := filepath.Abs(manifest)
	if err == nil {
		path, err = filepath.EvalSymlinks(path)
	}
	if above := filepath.Dir(filepath.Dir(path)); err == nil && filepath.Base(above) == "epochs" {
		return above
	}
	return ""
}

// manifests finds those in a group's directory, a home, or a copy of its epochs.
func (rr *receiptReader) manifests() iter.Seq[*group.Manifest] {
	return func(yield func(*group.Manifest) bool) {
		for _, dir := range rr.places {
			for _, pattern := range []string{"epochs/*/group.json", "*/epochs/*/group.json", "*/group.json", "group*.json"} {
				names, _ := fs.Glob(os.DirFS(dir), pattern) // the pattern is valid
				for _, name := range names {
					if m, err := group.ReadManifest(filepath.Join(dir, name)); err == nil && !yield(m) {
						return
					}
				}
			}
		}
	}
}

func (rr *receiptReader) open(path string) (*receipt.Receipt, error) {
	file, err := textfile.ReadRaw(path, receipt.MaxFileSize)
	if err != nil {
		return nil, err
	}
	r, err := receipt.Open(file, rr.trusted, rr.manifests())
	if errors.Is(err, receipt.ErrGap) {
		err = fmt.Errorf("%w; name a home, or a copy of its epochs/*/group.json, with --epochs", err)
	}
	if err != nil {
		return nil, fmt.Errorf("the receipt %s is refused: %w", path, err)
	}
	return r, nil
}

// receiptJSON is what verify --json says of a receipt.
type receiptJSON struct {
	Request    string               `json:"request"`
	ClientKey  string               `json:"client_key"`
	Name       string               `json:"name,omitempty"`
	Reason     string               `json:"reason,omitempty"`
	Epoch      uint64               `json:"epoch"`
	Threshold  int                  `json:"threshold"`
	Statements []*receipt.Statement `json:"statements"`
	Absent     []receipt.Absence    `json:"absent,omitempty"`
}

func describeReceipt(r *receipt.Receipt) *receiptJSON {
	if r == nil {
		return nil
	}
	q := r.Request
	return &receiptJSON{q.Hash().String(), q.Client.Fingerprint().String(), q.Name, q.Reason, r.Manifest.Epoch, r.Manifest.Threshold, r.Statements, r.Absent}
}

func printReceipt(cmd *cobra.Command, r *receipt.Receipt) {
	q, m := r.Request, r.Manifest
	printf(cmd, "  request %s", q.Hash())
	printf(cmd, "  asked by the client %s, name %q, reason %q", q.Client, q.Name, q.Reason)
	if printf(cmd, "  epoch %d, %d of %d, profile %s", m.Epoch, m.Threshold, m.Signers(), m.Profile); q.Manifest != m.Hash() {
		printf(cmd, "  the request is of an earlier epoch, in which these signers may have had other numbers")
	}
	for _, s := range r.Statements {
		how := "by its policy, with no person"
		if s.Person {
			how = "approved by a person"
		}
		printf(cmd, "  %s admitted it at %s, %s", group.Signer(s.Signer).Called(s.Name), s.Time.Format(time.RFC3339), how)
	}
	for _, a := range r.Absent {
		printf(cmd, "  %s gave no statement; the client says: %q", group.Signer(a.Signer), a.Reason)
	}
}
