package interop

import (
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/quorate/quorate/internal/dev/doctest"
	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/dev/openssltest"
)

func TestMain(m *testing.M) { daemontest.Main(m) }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// TestGuides runs each page's commands. The tests of internal/dev/dist follow
// the guides for Go, which need the module published.
func TestGuides(t *testing.T) {
	for _, page := range []string{"guides/root-ca", "guides/release-signing", "guides/import-key", "audit", "receipts", "cms-jose"} {
		t.Run(filepath.Base(page), func(t *testing.T) {
			tools, port := t.TempDir(), strconv.Itoa(daemontest.FreePorts(t, 4))
			must(t, os.Symlink(openssltest.Path(t), filepath.Join(tools, "openssl")))
			doctest.Run(t, "docs/"+page+".md", doctest.Options{
				Path:    []string{filepath.Dir(daemontest.Binary(t)), tools},
				Env:     []string{"no_proxy=127.0.0.1"},
				Replace: []string{"7400", port},
			})
		})
	}
}
