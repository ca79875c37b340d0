// Package majority is the engine of [mpcsign] for 2T − 1 signers of a T-of-N key,
// of which fewer than T may be malicious. Comments number the steps as
// docs/protocol/majority.md does.
package majority

import (
	"context"
	"fmt"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/group"
	mpc "github.com/quorate/quorate/internal/mpc/majority"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
)

// version changes whenever the signer's messages or circuits do, or a Run's orders.
const version = 1

// Supports reports whether this engine can sign at that threshold.
func Supports(threshold int) bool {
	return mpc.MinThreshold <= threshold && threshold <= mpc.MaxThreshold
}

// Parties returns the number of signers that it takes.
func Parties(threshold int) int { return 2*threshold - 1 }

// Start is [mpcsign.StartConcurrent] with fresh keys for every set of T parties.
//
// Party k of the mesh is signer signers[k] of m, and there are exactly 2T − 1.
// Start loads share, and keeps no reference to it.
func Start(ctx context.Context, mesh link.Mesh, config mpcsign.Config, m *group.Manifest, signers []int, share *group.Share) (*mpcsign.Run, error) {
	return mpcsign.StartConcurrent(ctx, mesh, config, func(ctx context.Context, online, refills link.Mesh) (mpcsign.ConcurrentEngine, error) {
		return newSigner(ctx, online, refills, config, m, signers, share)
	})
}

func newSigner(ctx context.Context, online, refills link.Mesh, config mpcsign.Config, m *group.Manifest, signers []int, share *group.Share) (*signer, error) {
	if err := m.CheckSigners(signers); err != nil {
		return nil, err
	}
	if !Supports(m.Threshold) || len(signers) != Parties(m.Threshold) || len(signers) != online.Size() || signers[online.Self] != share.Index {
		return nil, fmt.Errorf("the majority engine takes 2T − 1 signers for T up to %d, each with its own share; here T is %d and the signers are %v",
			mpc.MaxThreshold, m.Threshold, signers)
	}
	if err := CheckMemory(m.Params(), m.Threshold, config.Memory); err != nil {
		return nil, err
	}
	if err := share.Check(m); err != nil { // Load, step 1
		return nil, err
	}

	points := make([]uint32, len(signers))
	for k, index := range signers {
		points[k] = uint32(index)
	}
	subject := digest.New("mpc majority signer").Uint(version).Digest(config.Session).Digest(m.Hash()).Sum()
	run, err := mpc.Start(ctx, online, subject, points)
	if err != nil {
		return nil, err
	}
	s := &signer{
		circuits: circuitsFor(m.Params(), m.Threshold), pk: m.Key, run: run,
		mesh: online, online: run.Channel(online), refills: run.Channel(refills),
		share: share.Secret, nonceBits: randomWires,
	}
	// The second flight cannot come before the peers have had the first.
	began := time.Now()
	for range 2 {
		if _, err := s.online.Exchange(ctx, labelRoundTrip, nil); err != nil {
			return nil, err
		}
	}
	s.roundTrip = time.Since(began)
	return s, nil
}
