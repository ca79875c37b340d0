package mpcsvc

import (
	"context"
	"fmt"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/quorum"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/protocol/mpcsign/majority"
	"github.com/quorate/quorate/internal/protocol/mpcsign/pairwise"
)

// An engine is a way to compute. The size of a set says which it uses.
type engine string

const (
	pairwiseEngine engine = "pairwise" // T signers
	majorityEngine engine = "majority" // 2T − 1
)

// majoritySize returns how many signers the majority engine takes, or 0 if the
// group cannot use it.
func majoritySize(m *group.Manifest) int {
	if !majority.Supports(m.Threshold) || m.Signers() < majority.Parties(m.Threshold) {
		return 0
	}
	return majority.Parties(m.Threshold)
}

func engineOf(m *group.Manifest, signers quorum.Set) engine {
	if len(signers) == m.Threshold {
		return pairwiseEngine
	}
	return majorityEngine
}

func (s *service) engineOf(signers quorum.Set) engine { return engineOf(s.env.Manifest, signers) }

// describe says how a set signs.
func (s *service) describe(signers quorum.Set) string {
	return fmt.Sprintf("%s engine, signers %s", s.engineOf(signers), signers)
}

// memory returns the least in which a run works, and what it can use with a pool
// of that many attempts.
func (e engine) memory(m *group.Manifest, attempts int) (least, want int64) {
	if e == majorityEngine {
		return majority.Estimate(m.Params(), m.Threshold, 0), majority.Estimate(m.Params(), m.Threshold, max(attempts, headroom))
	}
	least, want = pairwise.Estimate(m.Params(), m.Threshold, 0, 0), pairwise.Estimate(m.Params(), m.Threshold, attempts+headroom, 0)
	if attempts == 0 {
		want = min(want, least*5/4)
	}
	return least, want
}

// startEngine loads this signer's share into a new run.
func (s *service) startEngine(ctx context.Context, signers quorum.Set, mesh link.Mesh, config mpcsign.Config) (*mpcsign.Run, error) {
	if s.engineOf(signers) == majorityEngine {
		return majority.Start(ctx, mesh, config, s.env.Manifest, signers, s.env.Share)
	}
	share, err := s.env.Share.Additive(s.env.Manifest, signers)
	if err != nil {
		_ = mesh.Close()
		return nil, err
	}
	defer share.Wipe()
	return pairwise.Start(ctx, mesh, config, &share)
}
