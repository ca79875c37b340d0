//go:build install

package deploy

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/dev/vectors"
)

func TestMain(m *testing.M) { daemontest.Main(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// start runs a program of Kubernetes until the test ends.
func start(t *testing.T, dir, program string, args string) {
	cmd := exec.CommandContext(t.Context(), vectors.Program(t, "kubernetes", program), strings.Fields(args)...)
	var log strings.Builder
	cmd.Dir, cmd.Env, cmd.Stderr = dir, []string{}, &log
	must(t, cmd.Start())
	t.Cleanup(func() {
		if _ = cmd.Wait(); t.Failed() {
			t.Logf("the end of the log of %s: %s", program, log.String()[max(0, log.Len()-2000):])
		}
	})
}

// startAPIServer returns a kubectl that can reach nothing but a new kube-apiserver on loopback.
func startAPIServer(t *testing.T) (kubectl func(input string, args ...string) (string, error)) {
	dir, port := t.TempDir(), daemontest.FreePorts(t, 3)
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	der, err := x509.MarshalECPrivateKey(key)
	must(t, err)
	token := rand.Text()
	must(t, os.WriteFile(filepath.Join(dir, "key"), pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: der}), 0o600))
	must(t, os.WriteFile(filepath.Join(dir, "tokens"), []byte(token+",test,1,system:masters\n"), 0o600))
	start(t, dir, "etcd", fmt.Sprintf(`--data-dir etcd --unsafe-no-fsync --listen-client-urls %[1]s --advertise-client-urls %[1]s
		--listen-peer-urls %[2]s --initial-advertise-peer-urls %[2]s --initial-cluster default=%[2]s`,
		fmt.Sprint("http://127.0.0.1:", port), fmt.Sprint("http://127.0.0.1:", port+1)))
	start(t, dir, "kube-apiserver", fmt.Sprintf(`--etcd-servers http://127.0.0.1:%d --secure-port %d --bind-address 127.0.0.1
		--advertise-address 127.0.0.1 --endpoint-reconciler-type none --cert-dir . --token-auth-file tokens
		--service-account-key-file key --service-account-signing-key-file key --service-account-issuer test
		--service-cluster-ip-range 198.51.100.0/24`, port, port+2))
	kubectl = func(input string, args ...string) (string, error) {
		cmd := exec.CommandContext(t.Context(), vectors.Program(t, "kubernetes", "kubectl"), append([]string{
			fmt.Sprint("--server=https://127.0.0.1:", port+2), "--certificate-authority=apiserver.crt", "--token=" + token, "--warnings-as-errors",
		}, args...)...)
		cmd.Dir, cmd.Env, cmd.Stdin = dir, []string{"HOME=" + dir}, strings.NewReader(input)
		out, err := cmd.CombinedOutput()
		return string(out), err
	}
	daemontest.Eventually(t, func() error {
		_, err := kubectl("", "get", "--raw", "/readyz")
		return err
	})
	return kubectl
}

func TestKubernetesTakesTheManifestsAsRestricted(t *testing.T) {
	kubectl := startAPIServer(t)
	dir := filepath.Join(vectors.Root(t), "deploy", "kubernetes")
	if out, err := kubectl("", "apply", "-f", filepath.Join(dir, "namespace.yaml")); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	paths, err := filepath.Glob(filepath.Join(dir, "*.yaml"))
	must(t, err)
	workloads := 0
	for _, path := range paths {
		manifest, err := os.ReadFile(path)
		must(t, err)
		apply := []string{"apply", "--dry-run=server", "--validate=strict", "-f", "-"}
		if out, err := kubectl(string(manifest), apply...); err != nil {
			t.Errorf("%s: %v: %s", path, err, out)
		}
		if lax := strings.Replace(string(manifest), "allowPrivilegeEscalation: false", "allowPrivilegeEscalation: true", 1); lax != string(manifest) {
			workloads++
			if out, err := kubectl(lax, apply...); err == nil || !strings.Contains(out, `PodSecurity "restricted`) {
				t.Errorf("%s passed with more privilege: %s", path, out)
			}
		}
	}
	if workloads < 4 {
		t.Errorf("%d workloads were tried", workloads)
	}
}
