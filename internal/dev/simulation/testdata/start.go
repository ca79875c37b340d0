package auth

import (
	"context"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
)

// Start takes the real function's place in a test built with ideal.json.
var Start func(ctx context.Context, mesh link.Mesh, run digest.Digest) (Source, error)
