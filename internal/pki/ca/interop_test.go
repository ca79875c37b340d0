package ca

import (
	"crypto/mldsa"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/dev/openssltest"
)

func writePEM(t *testing.T, dir, name, label string, ders ...[]byte) {
	t.Helper()
	var text []byte
	for _, der := range ders {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: label, Bytes: der})...)
	}
	must(t, os.WriteFile(filepath.Join(dir, name), text, 0o600))
}

func (f *fixture) crl(t testing.TB) []byte {
	t.Helper()
	crl, err := f.CRL(f.cert, 7, 0, time.Now())
	must(t, err)
	return crl.DER
}

func TestOpenSSLAcceptsChainsAndRevocations(t *testing.T) {
	dir := t.TempDir()
	root, sub := newRoot(t, mldsa.MLDSA87()), newAuthority(t, mldsa.MLDSA65())
	der := sub.ownCSR(t, "CN=Issuing CA")
	writePEM(t, dir, "sub.csr", "CERTIFICATE REQUEST", der)
	if out := openssltest.Run(t, dir, "req", "-in", "sub.csr", "-verify", "-text"); !strings.Contains(out, "CA:TRUE") || !strings.Contains(out, "Certificate Sign, CRL Sign") {
		t.Errorf("OpenSSL reads the CSR as %s", out)
	}
	csr, err := ReadCSR(filepath.Join(dir, "sub.csr"))
	must(t, err)
	sub.cert, _, err = root.try(root.cert, csr, Order{Kind: Intermediate, Days: 365})
	must(t, err)
	writePEM(t, dir, "root.pem", "CERTIFICATE", root.cert.Raw)
	writePEM(t, dir, "sub.pem", "CERTIFICATE", sub.cert.Raw)

	for _, c := range []struct {
		key, form string
		kind      Kind
		purpose   string
	}{
		{"rsa:2048", "PEM", Server, "sslserver"},
		{"ec -pkeyopt ec_paramgen_curve:P-384", "DER", Client, "sslclient"},
		{"ed25519", "PEM -text", CodeSigning, "codesign"},
		{"ML-DSA-44", "PEM -newhdr", Server, "sslserver"},
	} {
		openssltest.Run(t, dir, strings.Fields("req -new -noenc -keyout key.pem -out leaf.csr -subj /CN=host.example -newkey "+c.key+" -outform "+c.form)...)
		csr, err := ReadCSR(filepath.Join(dir, "leaf.csr"))
		must(t, err)
		leaf := sub.issue(t, csr, c.kind)
		writePEM(t, dir, "leaf.pem", "CERTIFICATE", leaf.Raw)
		verify := strings.Fields("verify -x509_strict -crl_check_all -check_ss_sig -CAfile root.pem -untrusted sub.pem -CRLfile crls.pem -purpose " + c.purpose + " leaf.pem")
		writePEM(t, dir, "crls.pem", "X509 CRL", root.crl(t), sub.crl(t))
		openssltest.Run(t, dir, verify...)

		serial, err := ParseSerial(openssltest.Run(t, dir, "x509", "-in", "leaf.pem", "-noout", "-serial"))
		must(t, err)
		_, err = sub.Record.Revoke(revocations(1, serial), false)
		must(t, err)
		writePEM(t, dir, "crls.pem", "X509 CRL", root.crl(t), sub.crl(t))
		if out, err := openssltest.Try(t, dir, verify...); err == nil || !strings.Contains(out, "certificate revoked") {
			t.Errorf("%s, revoked: OpenSSL said %s", c.key, out)
		}
	}
}

func (f *fixture) revokeRandom(t testing.TB, n int) {
	t.Helper()
	serials := make([]Serial, n)
	for i := range serials {
		_, _ = rand.Read(serials[i][:])
		serials[i][0] &= 0x7f
	}
	_, err := f.Record.Revoke(revocations(4, serials...), true)
	must(t, err)
}

// BenchmarkCRL reads the record, signs, parses and verifies. Time and memory
// grow linearly if the figures for each entry stay level.
func BenchmarkCRL(b *testing.B) {
	for _, n := range []int{25_000, 50_000, 100_000, 200_000} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			root := newRoot(b, mldsa.MLDSA65())
			root.revokeRandom(b, n)
			b.ReportAllocs()
			for b.Loop() {
				crl, err := x509.ParseRevocationList(root.crl(b))
				must(b, err)
				must(b, crl.CheckSignatureFrom(root.cert))
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*n), "ns/entry")
		})
	}
}
