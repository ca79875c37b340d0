// Package signer presents a group as a crypto.Signer.
package signer

import (
	"context"
	"crypto"
	stdmldsa "crypto/mldsa"
	"fmt"
	"io"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/client"
)

// A Signer signs through Client. It is safe for concurrent use.
type Signer struct {
	Client *client.Client
	// Context bounds every call, since crypto.Signer passes none.
	Context context.Context
	Options client.Options
	// Name and Reason are shown to approvers and kept in the audit logs.
	Name, Reason string
	// Batch, if set, shows approvers that its requests belong together.
	Batch *request.Batch
}

// Public returns a *crypto/mldsa.PublicKey.
func (s *Signer) Public() crypto.PublicKey { return s.Client.Manifest().Key.Std() }

// Sign takes its options as crypto/mldsa does. It ignores the reader.
func (s *Signer) Sign(_ io.Reader, message []byte, opts crypto.SignerOpts) ([]byte, error) {
	job, err := Job(message, opts)
	if err != nil {
		return nil, err
	}
	job.Name, job.Reason, job.Batch = s.Name, s.Reason, s.Batch
	result, err := s.Client.Sign(s.Context, job, s.Options)
	if err != nil {
		return nil, err
	}
	return result.Signature, nil
}

// Job reads opts as crypto/mldsa does: nil or *mldsa.Options to sign message
// itself, and crypto.MLDSAMu if message is an external μ.
func Job(message []byte, opts crypto.SignerOpts) (request.Input, error) {
	if o, ok := opts.(*stdmldsa.Options); ok && o != nil {
		return request.Input{Message: request.Bytes(message), Context: o.Context}, nil
	}
	switch {
	case opts == nil || opts.HashFunc() == 0:
		return request.Input{Message: request.Bytes(message)}, nil
	case opts.HashFunc() != crypto.MLDSAMu:
		return request.Input{}, fault.Input(fmt.Errorf("ML-DSA signs a message and not its %v digest; pass the message, with nil or *mldsa.Options", opts.HashFunc()))
	case len(message) != mldsa.MuSize:
		return request.Input{}, fault.Input(fmt.Errorf("an external μ is %d bytes, and this is %d; compute it as in FIPS 204, Algorithm 7", mldsa.MuSize, len(message)))
	}
	return request.Input{Mu: new([mldsa.MuSize]byte(message))}, nil
}
