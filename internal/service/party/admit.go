package party

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/home/policy/kind"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/request"
)

// An Admission is a party's leave to help sign one μ. It is in the party's
// audit log, on disk.
type Admission struct {
	Mu [mldsa.MuSize]byte
	// Person says that this signer's operator has approved the request.
	Person bool
	// Client is the policy's name for the one who asked.
	Client string
	// How, if it is set before Finish, is recorded with a signature.
	How string

	log    *audit.Log
	entry  audit.Entry
	settle func(error)
}

// ErrAudit is what a peer is told when the audit log cannot be written.
var ErrAudit = errors.New("it cannot write its audit log, and does not sign without it")

// Admit is the one gate before a party contributes to a signature. It checks the
// client's signature on req, applies the party's policy, computes μ from message
// itself, and syncs its decision to the audit log. It reads no message for a
// request that it can refuse without.
//
// If the policy asks for a person, the signer's own inbox must hold its signed
// approval of req. Otherwise the refusal is policy.ErrAwaitsPerson.
func (e *Env) Admit(ctx context.Context, req *request.Request, message io.Reader) (*Admission, error) {
	return e.admit(ctx, &policy.Case{Request: req}, message)
}

// AdmitInPerson is Admit for an operator's own command, which approves req in the
// same step, as in profile async.
func (e *Env) AdmitInPerson(ctx context.Context, req *request.Request, message io.Reader) (*Admission, error) {
	return e.admit(ctx, &policy.Case{Request: req, Approved: true}, message)
}

func (e *Env) admit(ctx context.Context, c *policy.Case, message io.Reader) (*Admission, error) {
	message, seen := e.watch(c.Request, message)
	verdict, err := e.vet(ctx, c, message)
	if err != nil {
		return nil, err
	}
	entry := audit.ForRequest(c.Request, e.Manifest.Epoch, verdict.Client)
	seen.describe(c.Request, &entry)
	settle, err := e.keep(ctx, c.Request, seen)
	if err != nil {
		e.Audit.Note(entry.With(audit.Refused, err.Error()))
		return nil, err
	}
	person, detail := c.Approved && e.Party.Role == group.RoleSigner, ""
	if person {
		detail = audit.ByOperator
	}
	if err := e.Audit.Append(ctx, entry.With(audit.Allowed, detail)); err != nil {
		settle(err)
		if ctx.Err() != nil {
			e.Audit.Note(entry.Result(ctx.Err()))
			return nil, ctx.Err()
		}
		e.Log.Error("audit log failed", "error", err)
		return nil, fault.Refused(ErrAudit)
	}
	return &Admission{Mu: c.Mu, Client: entry.Client, Person: person, log: e.Audit, entry: entry, settle: settle}, nil
}

// vet makes Admit's checks and records a refusal, but permits nothing. It
// completes c, of which the caller gives the request and the occasion.
func (e *Env) vet(ctx context.Context, c *policy.Case, message io.Reader) (verdict policy.Verdict, err error) {
	req := c.Request
	c.Kind = func() (k kind.Kind, err error) {
		k, message, err = kind.Of(req, message)
		return k, err
	}
	c.Read = func(seen io.Writer) error { return req.CheckMessage(e.Manifest, io.TeeReader(message, seen)) }
	entry := audit.ForRequest(req, e.Manifest.Epoch, "")
	known := *req
	known.Client = e.clients.intern(req.Client)
	if err = known.Verify(e.Manifest, time.Now()); err != nil {
		// Nothing shows that the client named in the request made it.
		entry = audit.Entry{Operation: entry.Operation, Request: entry.Request, Epoch: entry.Epoch}
	} else if err = e.recall(c); err == nil {
		verdict, err = e.Policy.Admit(ctx, *c)
		entry.Client = verdict.Client
	} else if client, _ := e.Policy.Client(req.Client.Fingerprint()); client != nil {
		entry.Client = client.Name
	}
	if err == nil || ctx.Err() != nil || errors.Is(err, policy.ErrAwaitsPerson) {
		return verdict, err // nothing is refused: the caller has gone, or a person has yet to decide
	}
	if e.mayLogRefusal() {
		e.Log.Info("request refused", "request", req.ID.String(), "client", entry.Client, "reason", err)
	}
	// The refusal stands whether or not it can be recorded.
	if failure := e.Audit.Append(ctx, entry.With(audit.Refused, err.Error())); failure != nil && ctx.Err() == nil {
		e.Log.Error("audit log failed", "error", failure)
	}
	return verdict, err
}

// mayLogRefusal keeps a flood of refused requests out of the party's log.
func (h *Host) mayLogRefusal() bool {
	h.firstRefusal.Do(func() { h.refusalLog = rate.NewLimiter(rate.Every(time.Second), 20) })
	return h.refusalLog.Allow()
}

// Finish records how the party's work on the request ended.
func (a *Admission) Finish(err error) {
	a.settle(err)
	result := a.entry.Result(err)
	if err == nil {
		result.Detail = a.How
	}
	a.log.Note(result)
}

// maxClientKeys bounds a clientKeys, at about 40 KB for each key.
const maxClientKeys = 128

// clientKeys keeps the identities of recent clients, since one that has verified
// a signature verifies the next sooner.
type clientKeys struct {
	mu   sync.Mutex
	keys map[digest.Digest]*group.PublicIdentity
}

// intern returns an identity equal to id.
func (c *clientKeys) intern(id *group.PublicIdentity) *group.PublicIdentity {
	c.mu.Lock()
	defer c.mu.Unlock()
	if kept := c.keys[id.Fingerprint()]; kept != nil {
		return kept
	}
	if c.keys == nil || len(c.keys) >= maxClientKeys {
		c.keys = map[digest.Digest]*group.PublicIdentity{}
	}
	c.keys[id.Fingerprint()] = id
	return id
}
