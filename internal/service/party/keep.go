package party

import (
	"bytes"
	"context"
	"errors"
	"io"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/kept"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/home/policy/kind"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
)

// Kept returns a signer's book of certificates and CRLs.
func (e *Env) Kept() *kept.Book {
	e.firstKept.Do(func() { e.kept = kept.At(e.Home.Path(kept.File), e.Manifest.Key.Std()) })
	return e.kept
}

// A sighting holds a message that may be a certificate or a CRL.
type sighting struct {
	bytes.Buffer
	other bool // it does not begin as a SEQUENCE
}

func (s *sighting) Write(p []byte) (int, error) {
	if s.other = s.other || s.Len() == 0 && len(p) > 0 && p[0] != 0x30; s.other {
		return len(p), nil
	}
	return s.Buffer.Write(p)
}

// watch returns message, and what a signer will have seen once that is read.
func (e *Env) watch(req *request.Request, message io.Reader) (io.Reader, *sighting) {
	seen := new(sighting)
	if e.Party.Role != group.RoleSigner || req.External || req.Context != "" || req.Size > kind.MaxSize {
		return message, seen
	}
	return io.TeeReader(io.LimitReader(message, req.Size+1), seen), seen
}

// errNotKept is what a peer is told when the book cannot be used.
var errNotKept = errors.New("it cannot write its " + kept.File + ", and signs no certificate or CRL without it")

// keep writes a certificate or CRL to the book, or refuses it. The message has
// been checked against req. settle takes the end of the signer's work.
func (e *Env) keep(ctx context.Context, req *request.Request, seen *sighting) (settle func(error), err error) {
	settle = func(error) {}
	if seen.Len() == 0 {
		return settle, nil
	}
	k, _, err := kind.Of(req, bytes.NewReader(seen.Bytes()))
	switch k {
	case kind.Certificate:
		err = e.Kept().AdmitCertificate(ctx, req.Client.Fingerprint(), seen.Bytes())
	case kind.CRL:
		var finish func(error) error
		finish, err = e.Kept().AdmitCRL(ctx, req.Client.Fingerprint(), seen.Bytes())
		settle = func(failure error) {
			if err := finish(failure); err != nil {
				e.Log.Error("cannot note how a CRL ended", "error", err)
			}
		}
	}
	return settle, e.bookError(ctx, err)
}

// bookError logs a failure of the book itself, and returns what a peer is told.
func (e *Env) bookError(ctx context.Context, err error) error {
	if err != nil && !errors.Is(err, fault.ErrRefused) && ctx.Err() == nil {
		e.Log.Error("cannot keep a certificate or CRL", "error", err)
		return fault.Refused(errNotKept)
	}
	return err
}

// Vet is vet for a request that is to be signed later. It also refuses a CRL that
// is behind the book now, but the CRL binds nothing until Admit.
func (e *Env) Vet(ctx context.Context, c *policy.Case, message io.Reader) (policy.Verdict, error) {
	message, seen := e.watch(c.Request, message)
	verdict, err := e.vet(ctx, c, message)
	if err != nil || seen.Len() == 0 {
		return verdict, err
	}
	k, _, err := kind.Of(c.Request, bytes.NewReader(seen.Bytes()))
	if k == kind.CRL {
		err = e.Kept().CheckCRL(ctx, seen.Bytes())
	}
	if err = e.bookError(ctx, err); err != nil {
		e.Audit.Note(audit.ForRequest(c.Request, e.Manifest.Epoch, verdict.Client).With(audit.Refused, err.Error()))
	}
	return verdict, err
}
