package simulation

import (
	"context"
	"encoding/binary"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth/authtest"
)

func init() {
	ideal = true
	auth.Start = func(_ context.Context, mesh link.Mesh, run digest.Digest) (auth.Source, error) {
		return authtest.Sources(mesh.Size(), binary.LittleEndian.Uint64(run[:]))[mesh.Self], nil
	}
}
