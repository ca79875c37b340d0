package request

import (
	"bytes"
	"errors"
	"fmt"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/wire"
	"github.com/quorate/quorate/internal/key/group"
)

const (
	filingFormat = "quorate-filing"
	filingTag    = "request/file"
)

// A Filing asks the members of a group to keep a request until enough signers
// are willing. The client signs it apart from the request, so that a leader
// cannot use up the client's room with requests that were not meant to wait.
type Filing struct {
	*Request
	// With lists the signers that may be used. Empty means any.
	With []int

	signature []byte
}

// NewFiling signs a filing of r, as r's client.
func NewFiling(r *Request, client *group.Identity, with []int) (f *Filing, err error) {
	f = &Filing{Request: r, With: with}
	f.signature, err = client.Sign(filingTag, digest.Of(filingTag, f.body().Finish()))
	return f, err
}

func (f *Filing) body() *wire.Writer {
	return writeSigners(new(wire.Writer).Header(filingFormat, version).Bytes(f.Request.Marshal()), f.With)
}

// Marshal encodes the filing with its signature.
func (f *Filing) Marshal() []byte { return f.body().Fixed(f.signature).Finish() }

// ParseFiling reads what Marshal wrote. It does not Verify it.
func ParseFiling(data []byte) (f *Filing, err error) {
	in, f := wire.NewReader(data), new(Filing)
	in.Header(filingFormat, version)
	encoded := in.Bytes(MaxSize)
	f.With = readSigners(in)
	f.signature = bytes.Clone(in.Next(group.SignatureSize))
	if err := in.Finish(); err != nil {
		return nil, fault.Input(fmt.Errorf("cannot read the filed request: %w", err))
	}
	if f.Request, err = Parse(encoded); err != nil {
		return nil, err
	}
	return f, nil
}

// Verify is Request.Verify, and checks that the client has filed the request.
func (f *Filing) Verify(m *group.Manifest, now time.Time) error {
	if err := f.Request.Verify(m, now); err != nil {
		return err
	}
	if err := f.VerifyClient(); err != nil || len(f.With) == 0 {
		return err
	}
	return m.CheckSigners(f.With)
}

// VerifyClient checks only the client's signature on the filing, which holds in
// any epoch and at any time.
func (f *Filing) VerifyClient() error {
	if f.Client.Verify(filingTag, digest.Of(filingTag, f.body().Finish()), f.signature) != nil {
		return fault.Refused(errors.New("the request's client has not filed it"))
	}
	return nil
}

// Candidates lists the signers of m that may be used.
func (f *Filing) Candidates(m *group.Manifest) []int {
	if len(f.With) > 0 {
		return f.With
	}
	all := make([]int, m.Signers())
	for i := range all {
		all[i] = i + 1
	}
	return all
}

func writeSigners(w *wire.Writer, signers []int) *wire.Writer {
	w.Count(len(signers))
	for _, i := range signers {
		w.Uint8(uint8(i))
	}
	return w
}

func readSigners(in *wire.Reader) (signers []int) {
	for range in.Count(group.MaxSigners) {
		signers = append(signers, int(in.Uint8()))
	}
	return signers
}
