//go:build linux

package doors

import (
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/quorate/quorate/internal/dev/doctest"
	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/dev/vectors"
)

func TestMain(m *testing.M) { daemontest.Main(m) }

func follow(t *testing.T, page string, o doctest.Options) {
	o.Path = append(o.Path, filepath.Dir(daemontest.Binary(t)))
	o.Env = append(o.Env, "no_proxy=127.0.0.1")
	doctest.Run(t, page, o)
}

func TestPKCS11Guide(t *testing.T) {
	clients := filepath.Join(vectors.Root(t), ".tools", "pkcs11", "bin")
	if _, err := os.Stat(clients); err != nil {
		vectors.Missing(t, "OpenSC and pkcs11-provider (run .ci/pkcs11-clients .tools/pkcs11)")
	}
	module := filepath.Join(t.TempDir(), "libquorate-pkcs11.so")
	if out, err := exec.CommandContext(t.Context(), "make", "-C", vectors.Root(t), "pkcs11", "OUT="+module).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	port := daemontest.FreePorts(t, 5)
	follow(t, "docs/pkcs11.md", doctest.Options{
		Path:    []string{clients},
		Replace: []string{"7400", strconv.Itoa(port), "8443", strconv.Itoa(port + 4), "/usr/local/lib/libquorate-pkcs11.so", module},
	})
}

func TestKMSGuide(t *testing.T) {
	// Nothing of this machine's own AWS settings may reach the command.
	aws := filepath.Join(t.TempDir(), "aws")
	wrapper := "#!/bin/sh\nexec env -i HOME=\"$PWD\" AWS_SHARED_CREDENTIALS_FILE=\"${AWS_SHARED_CREDENTIALS_FILE:?}\" AWS_REGION=\"${AWS_REGION:?}\" " +
		"AWS_ENDPOINT_URL=\"${AWS_ENDPOINT_URL:?}\" AWS_EC2_METADATA_DISABLED=true '" + vectors.Program(t, "awscli", "aws") + "' \"$@\"\n"
	if err := os.WriteFile(aws, []byte(wrapper), 0o700); err != nil {
		t.Fatal(err)
	}
	follow(t, "docs/kms.md", doctest.Options{Path: []string{filepath.Dir(aws)}, Replace: []string{"8300", strconv.Itoa(daemontest.FreePorts(t, 1))}})
}

func TestTransitGuide(t *testing.T) {
	for _, python := range []string{"python3", "/usr/bin/python3"} {
		if exec.CommandContext(t.Context(), python, "-c", "import hvac").Run() == nil {
			follow(t, "docs/transit.md", doctest.Options{Replace: []string{"python3", python, "8200", strconv.Itoa(daemontest.FreePorts(t, 1))}})
			return
		}
	}
	vectors.Missing(t, "hvac (Debian's python3-hvac)")
}
