// Package audit keeps a party's log of who asked for what, what the party
// decided and how it ended. The log is a bbolt file whose entries form a hash
// chain; docs/audit.md gives the format and says what the chain proves.
//
// Several processes may write and read one log. Each holds the file for a
// short lease at a time, so a running daemon does not lock its operator out.
package audit

import (
	"encoding/hex"
	"strings"
	"time"

	"github.com/quorate/quorate/internal/key/request"
)

// Event says what an entry records.
type Event string

// The first two events are decisions, the last two results.
const (
	Allowed Event = "allowed" // the party agreed to take part
	Refused Event = "refused" // its policy, a check or its operator said no
	Done    Event = "done"    // the party finished its part
	Failed  Event = "failed"  // the work was allowed but did not finish
)

const signing = "sign"

// ByOperator is the Detail of an admission that a person has approved.
const ByOperator = "approved by the operator"

// Entry is one event. It holds public values only. Fields that do not apply
// stay empty.
type Entry struct {
	Seq  uint64    `json:"seq"`  // set by the log, from 1
	Time time.Time `json:"time"` // set by the log

	Event     Event  `json:"event"`
	Operation string `json:"operation,omitempty"` // "sign", "refresh", "reshare"…
	Request   string `json:"request,omitempty"`   // ties a result to its decision
	ID        string `json:"id,omitempty"`        // the request's hash, by which people name it
	Epoch     uint64 `json:"epoch,omitempty"`

	Client    string `json:"client,omitempty"`     // the name that the policy gives the asker
	ClientKey string `json:"client_key,omitempty"` // the fingerprint of the asker's identity

	Mode    string `json:"mode,omitempty"`
	Context Hex    `json:"context,omitempty"`
	Size    *int64 `json:"size,omitempty"`
	SHA256  Hex    `json:"sha256,omitempty"`
	Mu      Hex    `json:"mu,omitempty"`
	Name    string `json:"name,omitempty"` // in the asker's words, like Reason
	Reason  string `json:"reason,omitempty"`

	// A signer reads these from a certificate, CRL or CSR.
	Kind      string `json:"kind,omitempty"`
	Subject   string `json:"subject,omitempty"`
	Serial    string `json:"serial,omitempty"`
	CRLNumber string `json:"crl_number,omitempty"`

	// Joined and Left are the members that a reshare changes.
	Joined []string `json:"joined,omitempty"`
	Left   []string `json:"left,omitempty"`

	Detail string `json:"detail,omitempty"` // why it was refused, or how it ended
}

// ForRequest returns the entry that allows r in an epoch. The policy knows r's
// client by the given name, if at all.
func ForRequest(r *request.Request, epoch uint64, client string) Entry {
	e := Entry{
		Event: Allowed, Operation: signing, Request: r.ID.String(), ID: r.Hash().String(), Epoch: epoch,
		Client: client, ClientKey: r.Client.Fingerprint().String(),
		Mode: "external-mu", Mu: r.Mu[:], Name: r.Name, Reason: r.Reason,
	}
	if !r.External {
		e.Mode, e.Context, e.Size, e.SHA256 = r.PreHash.String(), Hex(r.Context), new(r.Size), r.SHA256[:]
	}
	return e
}

// With returns a copy of e that records the given event.
func (e Entry) With(event Event, detail string) Entry {
	e.Event, e.Detail = event, detail
	return e
}

// Result returns the entry that records how the work allowed by e ended. It
// names the request and μ, and does not repeat the rest.
func (e Entry) Result(err error) Entry {
	r := Entry{Event: Done, Operation: e.Operation, Request: e.Request, ID: e.ID, Epoch: e.Epoch, Client: e.Client, Mu: e.Mu}
	if err != nil {
		return r.With(Failed, err.Error())
	}
	return r
}

// maxField bounds every field, so that a peer cannot choose an entry's size.
const maxField = request.MaxReason

// clipped returns e with each field cut to maxField bytes.
func (e Entry) clipped() Entry {
	for _, s := range []*string{&e.Operation, &e.Request, &e.ID, &e.Client, &e.ClientKey, &e.Mode, &e.Name, &e.Reason, &e.Subject, &e.Serial, &e.CRLNumber, &e.Detail} {
		if len(*s) > maxField {
			*s = strings.ToValidUTF8((*s)[:maxField], "") + "…"
		}
	}
	for _, h := range []*Hex{&e.Context, &e.SHA256, &e.Mu} {
		*h = (*h)[:min(len(*h), maxField)]
	}
	return e
}

// Hex is a byte string that JSON shows in hexadecimal.
type Hex []byte

// MarshalText implements encoding.TextMarshaler.
func (h Hex) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, h), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (h *Hex) UnmarshalText(text []byte) (err error) {
	*h, err = hex.AppendDecode(nil, text)
	return err
}
