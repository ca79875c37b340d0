package auth

import (
	"context"
	"fmt"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/mpc/block"
)

// Start sets up this party's Source for a new run, with a fresh MAC key and
// fresh base OTs. All parties give the same run, a digest unique to it.
func Start(ctx context.Context, mesh link.Mesh, run digest.Digest) (Source, error) {
	if mesh.Size() < 2 || mesh.Size() > MaxParties {
		return nil, fmt.Errorf("a run has 2 to %d parties, not %d", MaxParties, mesh.Size())
	}
	p := newParty(mesh, run, block.Random)
	if err := p.do(func() error {
		if err := p.connect(ctx, func(int) block.Block { return p.key.Δ }); err != nil {
			return err
		}
		return p.checkOneΔ(ctx)
	}); err != nil {
		return nil, err
	}
	return p, nil
}
