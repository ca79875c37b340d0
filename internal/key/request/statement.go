package request

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/wire"
	"github.com/quorate/quorate/internal/key/group"
)

const (
	statementFormat = "quorate-statement"
	statementTag    = "request/statement"

	// MaxDenialReason bounds the reason for a denial, in bytes.
	MaxDenialReason  = 1024
	maxSignatureSize = 4627 // of ML-DSA-87
)

// ErrRepeated reports a second decision on one request.
var ErrRepeated = errors.New("this signer has answered already")

// An Act is what a Statement says has happened to a filed request.
type Act uint8

// The acts, by who signs them.
const (
	Approval     Act = iota + 1 // a signer, for its operator
	Denial                      // likewise
	Allowance                   // a signer whose policy needs no person
	Cancellation                // the client
	Completion                  // the group: its signature is the one asked for
)

// A Statement is a fact about one filed request that proves itself, so anyone
// may pass it on. See docs/protocol/approvals.md.
type Statement struct {
	Act Act
	// Signer made the statement. It is 0 for a Cancellation or a Completion.
	Signer int
	// Time is by its maker's clock, to the millisecond.
	Time time.Time
	// Reason goes with a Denial.
	Reason string
	// Signers made a Completion. Nothing proves them, or its Time.
	Signers   []int
	Signature []byte
}

// Sign makes the statement of a signer, or of the client if signer is 0.
func (a Act) Sign(r *Request, signer int, id *group.Identity, reason string) (s *Statement, err error) {
	if len(reason) > MaxDenialReason {
		return nil, fault.Input(fmt.Errorf("the reason is %d bytes, over the limit of %d; shorten it", len(reason), MaxDenialReason))
	}
	s = &Statement{Act: a, Signer: signer, Time: time.UnixMilli(time.Now().UnixMilli()), Reason: reason}
	s.Signature, err = id.Sign(statementTag, s.hash(r))
	return s, err
}

// hash binds s to r, and through r's manifest to the epoch.
func (s *Statement) hash(r *Request) digest.Digest {
	id := r.Hash()
	return digest.Of(statementTag, s.body().Fixed(id[:]).Finish())
}

// Verify checks that s is about r, and signed by whom it names. A signer's
// statement holds only under r's own manifest.
func (s *Statement) Verify(m *group.Manifest, r *Request) (err error) {
	switch author := m.Identity(group.Signer(s.Signer)); {
	case s.Act == Completion:
		err = m.Key.VerifyMu(&r.Mu, s.Signature)
	case s.Act == Cancellation:
		err = r.Client.Verify(statementTag, s.hash(r), s.Signature)
	case r.Manifest != m.Hash():
		err = ErrOtherManifest
	case author == nil:
		err = errors.New("the group has no such signer")
	default:
		err = author.Verify(statementTag, s.hash(r), s.Signature)
	}
	if err != nil {
		return fault.Refused(fmt.Errorf("the statement %q is altered, forged or about another request: %w", s.Slot(), err))
	}
	return nil
}

// Slot names the place of s among a request's statements. The first to fill a
// slot stays, and an operator's approval and denial share one.
func (s *Statement) Slot() string {
	switch s.Act {
	case Approval, Denial:
		return "decision-" + strconv.Itoa(s.Signer)
	case Allowance:
		return "allowance-" + strconv.Itoa(s.Signer)
	case Cancellation:
		return "cancellation"
	case Completion:
	}
	return "completion"
}

func (s *Statement) body() *wire.Writer {
	w := new(wire.Writer).Header(statementFormat, version).Uint8(uint8(s.Act)).Uint8(uint8(s.Signer))
	return writeSigners(w.Uint64(uint64(s.Time.UnixMilli())).String(s.Reason), s.Signers)
}

// Marshal encodes the statement with its signature.
func (s *Statement) Marshal() []byte { return s.body().Bytes(s.Signature).Finish() }

// ParseStatement reads what Marshal wrote. It does not Verify it.
func ParseStatement(data []byte) (*Statement, error) {
	in := wire.NewReader(data)
	in.Header(statementFormat, version)
	s := &Statement{Act: Act(in.Uint8()), Signer: int(in.Uint8())}
	millis := in.Uint64()
	s.Reason, s.Signers = in.String(MaxDenialReason), readSigners(in)
	s.Signature = bytes.Clone(in.Bytes(maxSignatureSize))
	switch {
	case s.Act < Approval || s.Act > Completion, millis > maxMillis:
		in.Fail("the act or the time is out of range")
	case (s.Signer == 0) != (s.Act >= Cancellation), s.Reason != "" && s.Act != Denial, s.Signers != nil && s.Act != Completion:
		in.Fail("a field does not go with the act")
	}
	if err := in.Finish(); err != nil {
		return nil, fault.Input(fmt.Errorf("cannot read the statement: %w", err))
	}
	s.Time = time.UnixMilli(int64(millis))
	return s, nil
}
