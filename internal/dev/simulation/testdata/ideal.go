package simulation

import (
	"bytes"
	"context"
	"encoding/binary"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth/authtest"
)

func init() {
	ideal = true
	auth.Start = func(ctx context.Context, mesh link.Mesh, run digest.Digest) (auth.Source, error) {
		// As the real one does, it fails among parties that mean different runs.
		runs, err := mesh.Exchange(ctx, bytes.Clone(run[:]))
		if err != nil {
			return nil, err
		}
		for _, peer := range mesh.Peers() {
			if !bytes.Equal(runs[peer], run[:]) {
				return nil, abort.New(abort.Agreement, peer)
			}
		}
		return authtest.Sources(mesh.Size(), binary.LittleEndian.Uint64(run[:]))[mesh.Self], nil
	}
}
