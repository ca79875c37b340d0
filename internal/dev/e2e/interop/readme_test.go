package interop

import (
	"path/filepath"
	"testing"

	"github.com/quorate/quorate/internal/dev/doctest"
	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/dev/openssltest"
)

func TestFirstSteps(t *testing.T) {
	for _, page := range []string{"README.md", "docs/cli.md"} {
		t.Run(filepath.Base(page), func(t *testing.T) {
			doctest.Run(t, page, doctest.Options{Path: []string{filepath.Dir(daemontest.Binary(t)), filepath.Dir(openssltest.Path(t))}})
		})
	}
}
