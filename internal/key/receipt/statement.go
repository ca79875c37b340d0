package receipt

import (
	"bytes"
	"fmt"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/wire"
	"github.com/quorate/quorate/internal/key/group"
)

const (
	statementFormat = "quorate-admission"
	statementTag    = "receipt/admitted"

	// MaxStatementSize bounds an encoded statement.
	MaxStatementSize = group.SignatureSize + 256
	// maxMillis is the end of the year 9999.
	maxMillis = 253402300799999
)

// A Statement is a signer's word that it admitted a request. It permits nothing.
type Statement struct {
	// Signer is its maker's place in the manifest under which it is signed.
	Signer int    `json:"signer"`
	Name   string `json:"name,omitempty"`
	// Time is that of the admission, by the signer's clock, to the millisecond.
	Time time.Time `json:"admitted"`
	// Person says that the signer's operator approved the request.
	Person bool `json:"person"`

	signature []byte
}

// Sign returns s encoded, as the word of a signer of m on the request with this hash.
func (s Statement) Sign(m *group.Manifest, request digest.Digest, id *group.Identity) (_ []byte, err error) {
	s.signature, err = id.Sign(statementTag, s.hash(m, request))
	return s.marshal(), err
}

func (s *Statement) body() *wire.Writer {
	return new(wire.Writer).Header(statementFormat, version).Uint8(uint8(s.Signer)).String(s.Name).Uint64(uint64(s.Time.UnixMilli())).Bool(s.Person)
}

func (s *Statement) marshal() []byte { return s.body().Fixed(s.signature).Finish() }

func (s *Statement) hash(m *group.Manifest, request digest.Digest) digest.Digest {
	return digest.New(statementTag).Digest(m.Hash()).Digest(request).Bytes(s.body().Finish()).Sum()
}

// OpenStatement reads what Sign wrote, and verifies it.
func OpenStatement(m *group.Manifest, request digest.Digest, data []byte) (*Statement, error) {
	in := wire.NewReader(data)
	in.Header(statementFormat, version)
	s := &Statement{Signer: int(in.Uint8()), Name: in.String(group.MaxMemberName)}
	millis := in.Uint64()
	s.Time, s.Person, s.signature = time.UnixMilli(int64(millis)).UTC(), in.Bool(), bytes.Clone(in.Next(group.SignatureSize))
	if millis > maxMillis || group.CheckMemberName(s.Name) != nil {
		in.Fail("its time or its name is unfit")
	}
	if err := in.Finish(); err != nil {
		return nil, fault.Refused(fmt.Errorf("cannot read a signer's statement: %w", err))
	}
	if id := m.Identity(group.Signer(s.Signer)); id == nil || id.Verify(statementTag, s.hash(m, request), s.signature) != nil {
		return nil, fault.Refused(fmt.Errorf("the statement of signer-%d is altered, forged, or about another request or epoch", s.Signer))
	}
	return s, nil
}
