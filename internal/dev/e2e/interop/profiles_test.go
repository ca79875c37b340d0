package interop

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	vault "github.com/hashicorp/vault/api"

	"github.com/quorate/quorate"
	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/dev/openssltest"
	"github.com/quorate/quorate/internal/frontdoor"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/pki/jose/josetest"
)

// desk is a working directory, in which commands are given as one line each.
type desk struct {
	t   *testing.T
	dir string
}

func newDesk(t *testing.T) desk { return desk{t, t.TempDir()} }

func (d desk) command(line string, target []string) *exec.Cmd {
	cmd := exec.CommandContext(d.t.Context(), daemontest.Binary(d.t), append(strings.Fields(line), target...)...)
	cmd.Dir, cmd.Stderr = d.dir, d.t.Output()
	return cmd
}

func (d desk) quorate(line string, target ...string) string {
	d.t.Helper()
	out, err := d.command(line, target).Output()
	if err != nil {
		d.t.Fatalf("quorate %s: %v", line, err)
	}
	return string(out)
}

func (d desk) openssl(line string) string {
	d.t.Helper()
	return openssltest.Run(d.t, d.dir, strings.Fields(line)...)
}

func (d desk) read(name string) []byte {
	d.t.Helper()
	data, err := os.ReadFile(filepath.Join(d.dir, name))
	must(d.t, err)
	return data
}

func (d desk) write(name string, data []byte) {
	d.t.Helper()
	must(d.t, os.WriteFile(filepath.Join(d.dir, name), data, 0o600))
}

func (d desk) wantRevoked(verify string) {
	d.t.Helper()
	if out, err := openssltest.Try(d.t, d.dir, strings.Fields(verify)...); err == nil || !strings.Contains(out, "certificate revoked") {
		d.t.Errorf("OpenSSL said of a revoked certificate: %s", out)
	}
}

// TestEveryProfile makes a root with --dir, and does the rest against daemons.
func TestEveryProfile(t *testing.T) {
	for _, profile := range []group.Profile{group.ProfileCoordinator, group.ProfileMPC, group.ProfileAsync} {
		t.Run(string(profile), func(t *testing.T) {
			g := daemontest.Keygen(t, profile, 2, 2)
			d, home := newDesk(t), []string{"--home", g.Home(group.Client)}
			d.quorate("ca init --subject CN=Root --out root.pem --dir", g.Dir)
			for i := 1; i <= 2 && profile == group.ProfileAsync; i++ {
				g.Edit(group.Signer(i), store.PolicyFile, "auto_approve = false", "auto_approve = true")
			}
			for _, party := range profile.Parties(2) {
				g.Edit(party, store.ConfigFile, "# attempts = ", "attempts = 0 # ") // no work ahead
			}
			g.Start()

			d.openssl("req -new -newkey ML-DSA-44 -noenc -keyout leaf.key -subj /CN=leaf.example -out leaf.csr")
			d.quorate("ca issue --ca root.pem --csr leaf.csr --out leaf.pem", home...)
			d.quorate("ca crl --ca root.pem --out root.crl", home...)
			const verify = "verify -x509_strict -crl_check -check_ss_sig -CAfile root.pem -CRLfile root.crl leaf.pem"
			d.openssl(verify)
			pair, err := frontdoor.ReadKeyPair(filepath.Join(d.dir, "leaf.pem"), filepath.Join(d.dir, "leaf.key"))
			must(t, err)
			handshake(t, *pair, d.read("root.pem"), "leaf.example")
			d.quorate("ca revoke --cert leaf.pem", home...)
			d.quorate("ca crl --ca root.pem --out root.crl", home...)
			d.wantRevoked(verify)

			d.write("file", []byte("a release"))
			d.quorate("sign --format cms --cert root.pem file", home...)
			d.openssl("cms -verify -binary -inform DER -in file.p7s -content file -CAfile root.pem")

			signThroughTransit(d, home)

			d.quorate("sign --format jws file", home...)
			if !josetest.NobleVerifies(t, []byte(d.quorate("public --format jwk", home...)), d.read("file.jws")) {
				t.Error("noble refuses the JWS")
			}
		})
	}
}

// signThroughTransit has the official client sign the desk's file.
func signThroughTransit(d desk, home []string) {
	t := d.t
	const token = "a-token-for-tests-only"
	d.write("tokens", []byte(token))
	server := d.command("transit --token-file tokens --listen 127.0.0.1:0", home)
	stdout, err := server.StdoutPipe()
	must(t, err)
	must(t, server.Start())
	t.Cleanup(func() { _ = server.Wait() })
	line, err := bufio.NewReader(stdout).ReadString('\n')
	must(t, err)
	address, _, _ := strings.Cut(strings.TrimPrefix(line, "serving "), "/v1/")

	client, err := vault.NewClient(&vault.Config{Address: address})
	must(t, err)
	client.SetToken(token)
	signed, err := client.Logical().Write("transit/sign/quorate", map[string]any{"input": d.read("file")})
	must(t, err)
	verdict, err := client.Logical().Write("transit/verify/quorate", map[string]any{"input": d.read("file"), "signature": signed.Data["signature"]})
	if must(t, err); verdict.Data["valid"] != true {
		t.Errorf("the verdict is %v", verdict.Data)
	}
	signature, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(signed.Data["signature"].(string), "vault:v1:"))
	must(t, err)
	d.write("file.sig", signature)
	d.openssl("pkeyutl -verify -rawin -certin -inkey root.pem -in file -sigfile file.sig")
	must(t, server.Process.Signal(os.Interrupt))
	must(t, server.Wait())
}

// handshake connects a Go client to a Go server that has the given certificate.
func handshake(t *testing.T, certificate tls.Certificate, root []byte, name string) {
	t.Helper()
	listener, err := tls.Listen("tcp", "127.0.0.1:0", &tls.Config{Certificates: []tls.Certificate{certificate}})
	must(t, err)
	defer func() { _ = listener.Close() }()
	go func() {
		if conn, err := listener.Accept(); err == nil {
			_, _ = io.WriteString(conn, "hello")
			_ = conn.Close()
		}
	}()
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(root)
	conn, err := tls.Dial("tcp", listener.Addr().String(), &tls.Config{RootCAs: roots, ServerName: name})
	must(t, err)
	defer func() { _ = conn.Close() }()
	if got, err := io.ReadAll(conn); string(got) != "hello" {
		t.Errorf("read %q, %v", got, err)
	}
}

func TestTLSWithAThresholdServerKey(t *testing.T) {
	authority := daemontest.Keygen(t, group.ProfileCoordinator, 2, 3, "--params", "ML-DSA-87")
	web := daemontest.Keygen(t, group.ProfileCoordinator, 2, 3).Start()
	d := newDesk(t)
	d.quorate("ca init --subject CN=Root --out root.pem --dir", authority.Dir)
	d.quorate("ca csr --type server --subject CN=web --name web.example --out web.csr --home", web.Home(group.Client))
	d.quorate("ca issue --ca root.pem --csr web.csr --der --out web.der --dir", authority.Dir)
	key, err := quorate.Dial(web.Home(group.Client), nil)
	must(t, err)
	defer func() { must(t, key.Close()) }()
	handshake(t, tls.Certificate{Certificate: [][]byte{d.read("web.der")}, PrivateKey: key}, d.read("root.pem"), "web.example")
}

func TestAddedClientOutlivesAnEpoch(t *testing.T) {
	g, d := daemontest.Keygen(t, group.ProfileCoordinator, 2, 3), newDesk(t)
	d.quorate("refresh --dir", g.Dir)
	fingerprint := d.quorate("client new --home ci --no-passphrase --from", g.Home(group.Client))
	d.quorate("client add ci "+fingerprint+" --dir", g.Dir)
	d.quorate("reshare --threshold 3 --signers 3 --dir", g.Dir)
	g.Start()
	d.write("file", nil)
	d.quorate("sign --home ci file")
	d.quorate("verify file --pub", filepath.Join(g.Dir, "public.pem"))
}

// Every signer hashes the whole list, of about 10 MB, as it crosses the network.
func TestCRLOf200000Entries(t *testing.T) {
	const entries = 200_000
	g := daemontest.Keygen(t, group.ProfileCoordinator, 2, 3).Start()
	d, home := newDesk(t), []string{"--home", g.Home(group.Client)}
	d.quorate("ca init --subject CN=Root --out root.pem", home...)
	d.openssl("req -new -newkey ed25519 -noenc -keyout leaf.key -subj /CN=leaf -out leaf.csr")
	d.quorate("ca issue --ca root.pem --csr leaf.csr --out good.pem", home...)
	d.quorate("ca issue --ca root.pem --csr leaf.csr --out bad.pem", home...)
	serials := []byte(d.openssl("x509 -in bad.pem -noout -serial"))
	for i := range uint32(entries - 1) {
		serials = fmt.Appendf(serials, "7f%08x%030x\n", i*2654435761, i) // distinct, and out of order
	}
	d.write("serials", serials)
	d.quorate("ca revoke --serials serials --unrecorded --reason superseded", home...)
	d.quorate("ca crl --ca root.pem --der --out root.crl", home...)

	crl, err := x509.ParseRevocationList(d.read("root.crl"))
	if must(t, err); len(crl.RevokedCertificateEntries) != entries {
		t.Errorf("the CRL has %d entries", len(crl.RevokedCertificateEntries))
	}
	d.openssl("verify -x509_strict -crl_check -CAfile root.pem -CRLfile root.crl good.pem")
	d.wantRevoked("verify -x509_strict -crl_check -CAfile root.pem -CRLfile root.crl bad.pem")
}
