// Package pairwise is the engine of [mpcsign] for parties that hold additive
// shares of a key, of which all but one may be malicious. Comments number the
// steps as docs/protocol/mpc.md does. [Shares] offers the same parts to key
// ceremonies.
package pairwise

import (
	"context"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
	"github.com/quorate/quorate/internal/mpc/pairwise/engine"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
)

// version changes whenever the signer's messages or circuits do, or a Run's orders.
const version = 1

// Start is [mpcsign.Start] with fresh base OTs and MAC keys.
//
// If the run has one key for all its jobs, share is this party's share of it.
// Start loads it and keeps no reference to it. Either all parties give one, or
// every job does.
func Start(ctx context.Context, mesh link.Mesh, config mpcsign.Config, share *mldsa.AdditiveShare) (*mpcsign.Run, error) {
	return mpcsign.Start(ctx, mesh, config, func(ctx context.Context, mesh link.Mesh) (mpcsign.Engine, error) {
		if err := CheckMemory(config.Key.Params(), mesh.Size(), config.Memory); err != nil {
			return nil, err
		}
		source, err := auth.Start(ctx, mesh, config.Session)
		if err != nil {
			return nil, err
		}
		e, err := engine.New(ctx, mesh, source, engine.Config{})
		if err != nil {
			return nil, err
		}
		return newSigner(ctx, e, mesh, config, share)
	})
}

// newSigner takes over e, and confirms that all parties mean the same run.
func newSigner(ctx context.Context, e *engine.Engine, mesh link.Mesh, config mpcsign.Config, share *mldsa.AdditiveShare) (*signer, error) {
	pk := config.Key
	subject := digest.New("mpc signer").Uint(version).Digest(config.Session).Bytes(pk.Bytes()).Bytes(mldsa.Pack(nil, pk.T()))
	if share != nil {
		subject.String("one key")
	}
	if err := e.Agree(ctx, subject.Sum()); err != nil {
		e.Close()
		return nil, err
	}
	return &signer{
		circuits: newCircuits(pk.Params(), mesh.Size()), e: e, mesh: mesh, pk: pk,
		perJob: share == nil, share: share, random: e.Random, inputs: inputs,
	}, nil
}
