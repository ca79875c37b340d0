//go:build linux

package asyncsvc_test

import (
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/doctest"
	"github.com/quorate/quorate/internal/e2e/daemontest"
)

func TestGuide(t *testing.T) {
	doctest.Run(t, "docs/approvals.md", doctest.Options{
		Path:    []string{filepath.Dir(daemontest.Binary(t))},
		Replace: []string{"7400", strconv.Itoa(daemontest.FreePorts(t, 6))},
		Timeout: 5 * time.Minute,
	})
}
