package async

import (
	"context"
	"encoding/pem"
	"fmt"
	"io"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/base/wire"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
)

// Limits on the files that reach a signer with no network, and come back.
const (
	// MaxMessage is the longest message that travels with its request. A longer
	// one is streamed, or its signers bring their own copies.
	MaxMessage = 64 << 20
	// MaxRequestFile and MaxDecisionFile leave room for base64 saved as UTF-16.
	MaxRequestFile  = 3 * MaxMessage
	MaxDecisionFile = 8 * MaxDecisionSize
)

const (
	requestLabel       = "QUORATE REQUEST"
	requestFileFormat  = "quorate-request-file"
	decisionLabel      = "QUORATE DECISION"
	decisionFileFormat = "quorate-decision-file"
	statementLabel     = "QUORATE STATEMENT"
)

// Papers are all that a signer needs to decide. Whoever carries them is not
// trusted: see Verify.
type Papers struct {
	Request *request.Request
	Offers  [2][]byte
	// Message is nil if the message does not travel with the request.
	Message []byte
	// Stream, if set, hands use a longer message from whoever keeps it. use must
	// check what it reads, and is called again if there is another copy to try.
	// A file has no Stream.
	Stream func(ctx context.Context, use func(io.Reader) error) error
}

// Verify checks the client's signature on the request and the servers' on their
// offers. The message is for [request.Request.CheckMessage].
func (p *Papers) Verify(m *group.Manifest) (*Call, error) {
	if err := p.Request.Verify(m, time.Now()); err != nil {
		return nil, err
	}
	subject, err := ForSigning(m, p.Request)
	if err != nil {
		return nil, fault.Refused(err)
	}
	call, err := NewCall(subject, p.Offers)
	return call, fault.Refused(err)
}

// Encode returns the papers as a PEM file.
func (p *Papers) Encode() []byte {
	w := new(wire.Writer).Header(requestFileFormat, version).
		Bytes(p.Request.Marshal()).Bytes(p.Offers[0]).Bytes(p.Offers[1]).Bool(p.Message != nil)
	if p.Message != nil {
		w.Bytes(p.Message)
	}
	return pem.EncodeToMemory(&pem.Block{Type: requestLabel, Bytes: w.Finish()})
}

// DecodePapers reads what Encode wrote, however an editor or a mail program has
// saved it.
func DecodePapers(file []byte) (*Papers, error) {
	block, err := textfile.Block(file, requestLabel)
	if err != nil {
		return nil, fault.Input(err)
	}
	r, p := wire.NewReader(block), new(Papers)
	r.Header(requestFileFormat, version)
	signed := r.Bytes(request.MaxSize)
	p.Offers = [2][]byte{r.Bytes(MaxOfferSize), r.Bytes(MaxOfferSize)}
	if r.Bool() {
		p.Message = append([]byte{}, r.Bytes(MaxMessage)...)
	}
	if err := r.Finish(); err != nil {
		return nil, fault.Input(fmt.Errorf("this is not a whole request file (%w); export the request again", err))
	}
	if p.Request, err = request.Parse(signed); err != nil {
		return nil, err
	}
	return p, nil
}

// An Envelope is a decision and the request that it is to be delivered to.
type Envelope struct {
	Request  digest.Digest
	Decision []byte
	// Statement, if there is one, is for a receipt. It has a PEM block of its own,
	// which the first release passes over.
	Statement []byte
}

// Encode returns the envelope as a PEM file.
func (e *Envelope) Encode() []byte {
	w := new(wire.Writer).Header(decisionFileFormat, version).Fixed(e.Request[:]).Bytes(e.Decision)
	file := pem.EncodeToMemory(&pem.Block{Type: decisionLabel, Bytes: w.Finish()})
	if e.Statement != nil {
		file = append(file, pem.EncodeToMemory(&pem.Block{Type: statementLabel, Bytes: e.Statement})...)
	}
	return file
}

// DecodeEnvelope reads what Encode wrote, however it has been saved.
func DecodeEnvelope(file []byte) (*Envelope, error) {
	block, err := textfile.Block(file, decisionLabel)
	if err != nil {
		return nil, fault.Input(err)
	}
	r, e := wire.NewReader(block), new(Envelope)
	r.Header(decisionFileFormat, version)
	r.Fixed(e.Request[:])
	e.Decision = r.Bytes(MaxDecisionSize)
	if err := r.Finish(); err != nil {
		return nil, fault.Input(fmt.Errorf("this is not a whole approval or denial (%w); copy the file again", err))
	}
	e.Statement, _ = textfile.Block(file, statementLabel) // most have none
	return e, nil
}
