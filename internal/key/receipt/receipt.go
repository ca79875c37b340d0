// Package receipt is the evidence of who agreed to a signature: each signer's
// own statement, checked offline against a manifest. See docs/receipts.md.
package receipt

import (
	"bytes"
	"encoding/pem"
	"errors"
	"fmt"
	"iter"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/base/wire"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
)

const (
	label   = "QUORATE RECEIPT"
	format  = "quorate-receipt"
	sealTag = "receipt/seal"
	version = 1

	// MaxFileSize leaves room for 255 signers, in base64 saved as UTF-16.
	MaxFileSize = 8 << 20
	// MaxExcuse bounds an Absence's reason, in bytes.
	MaxExcuse = 256
)

// A Receipt is a signed request with its signers' statements.
type Receipt struct {
	// Manifest is the epoch in which the statements were made: the request's own,
	// unless they were collected in a later one.
	Manifest *group.Manifest
	Request  *request.Request
	// Signature is the group's, on the request's μ.
	Signature []byte
	// Statements are in the order of their signers.
	Statements []*Statement
	Absent     []Absence
}

// An Absence is the client's word that a signer took part and gave no statement.
type Absence struct {
	Signer int    `json:"signer"`
	Reason string `json:"reason"`
}

// Complete reports whether there are as many statements as it takes to sign.
func (r *Receipt) Complete() bool { return len(r.Statements) >= r.Manifest.Threshold }

// Seal returns the receipt's file, signed by the request's client so that nobody
// else can leave a statement out.
func (r *Receipt) Seal(client *group.Identity) ([]byte, error) {
	w := new(wire.Writer).Header(format, version).Bytes(r.Manifest.Marshal()).Bytes(r.Request.Marshal()).Bytes(r.Signature)
	w.Count(len(r.Statements))
	for _, s := range r.Statements {
		w.Bytes(s.marshal())
	}
	w.Count(len(r.Absent))
	for _, a := range r.Absent {
		w.Uint8(uint8(a.Signer)).String(a.Reason)
	}
	seal, err := client.Sign(sealTag, digest.Of(sealTag, w.Finish()))
	return pem.EncodeToMemory(&pem.Block{Type: label, Bytes: w.Fixed(seal).Finish()}), err
}

// Open reads a receipt's file, and verifies it against a trusted manifest of its
// epoch or a later one. between offers manifests, trusted or not, among which
// are those of the epochs between the two. Whether the receipt is about a given
// message is for the caller to see, from the request's μ.
func Open(file []byte, trusted *group.Manifest, between iter.Seq[*group.Manifest]) (*Receipt, error) {
	r, err := parse(file)
	if err == nil {
		err = descends(trusted, r.Manifest, between)
	}
	if err != nil {
		return nil, fault.Refused(err)
	}
	return r, nil
}

// parse verifies all that follows from the manifest that the receipt carries.
func parse(file []byte) (*Receipt, error) {
	data, err := textfile.Block(file, label)
	if err != nil {
		return nil, err
	}
	in, r := wire.NewReader(data), new(Receipt)
	in.Header(format, version)
	manifest, signed := in.Bytes(group.MaxManifestSize), in.Bytes(request.MaxSize)
	r.Signature = bytes.Clone(in.Bytes(MaxFileSize))
	statements := make([][]byte, in.Count(group.MaxSigners))
	for i := range statements {
		statements[i] = in.Bytes(MaxStatementSize)
	}
	for range in.Count(group.MaxSigners) {
		r.Absent = append(r.Absent, Absence{int(in.Uint8()), in.String(MaxExcuse)})
	}
	seal := in.Next(group.SignatureSize)
	if err = in.Finish(); err == nil {
		r.Request, err = request.Parse(signed)
	}
	if err == nil {
		r.Manifest, err = group.ParseManifest(manifest)
	}
	switch {
	case err != nil:
		return nil, fmt.Errorf("it is altered or cut short: %w", err)
	case r.Request.Client.Verify(sealTag, digest.Of(sealTag, data[:len(data)-len(seal)]), seal) != nil:
		return nil, errors.New("it was altered after its client made it")
	case r.Manifest.Key.VerifyMu(&r.Request.Mu, r.Signature) != nil:
		return nil, errors.New("its signature is not the group's on its request")
	case len(statements) == 0:
		return nil, errors.New("it holds no signer's statement")
	}
	for i, encoded := range statements {
		s, err := OpenStatement(r.Manifest, r.Request.Hash(), encoded)
		if err != nil {
			return nil, err
		}
		if i > 0 && s.Signer <= r.Statements[i-1].Signer {
			return nil, fmt.Errorf("the statement of signer-%d is repeated or out of order", s.Signer)
		}
		r.Statements = append(r.Statements, s)
	}
	return r, nil
}

// ErrGap reports that the manifests at hand do not reach back to a receipt's.
var ErrGap = errors.New("a manifest between the two is missing")

// descends follows the hashes by which each manifest names the one before it.
// The public key proves nothing here: anyone can put it in a manifest.
func descends(from, ancestor *group.Manifest, between iter.Seq[*group.Manifest]) error {
	switch {
	case from.KeyID() != ancestor.KeyID():
		return errors.New("it is about another key")
	case from.Epoch < ancestor.Epoch:
		return fmt.Errorf("it is of epoch %d, and the manifest of epoch %d; give a later manifest", ancestor.Epoch, from.Epoch)
	}
	at, known := from, map[digest.Digest]*group.Manifest{ancestor.Hash(): ancestor}
	arrived := func() bool {
		for at.Epoch > ancestor.Epoch && known[at.Previous] != nil {
			at = known[at.Previous]
		}
		return at.Epoch <= ancestor.Epoch || at.Previous == digest.Digest{}
	}
	if !arrived() && between != nil {
		for m := range between {
			if known[m.Hash()] = m; arrived() {
				break
			}
		}
	}
	switch {
	case !arrived():
		return fmt.Errorf("it is of epoch %d, and the manifest of epoch %d: %w, the one before epoch %d (%s)", ancestor.Epoch, from.Epoch, ErrGap, at.Epoch, at.Previous.Short())
	case at.Hash() != ancestor.Hash():
		return fmt.Errorf("its manifest, of epoch %d, is not one that this group has had", ancestor.Epoch)
	}
	return nil
}
