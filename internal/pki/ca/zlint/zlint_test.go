// Package zlint runs zlint over what the CA makes. It is a module of its own,
// so that Quorate's users do not inherit zlint.
package zlint

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/mldsa"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"path/filepath"
	"slices"
	"testing"
	"time"

	zx509 "github.com/zmap/zcrypto/x509"
	"github.com/zmap/zlint/v3"
	"github.com/zmap/zlint/v3/lint"

	"github.com/quorate/quorate/internal/pki/ca"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func findings(results *zlint.ResultSet) (names []string) {
	for name, r := range results.Results {
		if r.Status > lint.Pass {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

func TestRFC5280(t *testing.T) {
	registry := must(lint.GlobalRegistry().Filter(lint.FilterOptions{IncludeSources: lint.SourceList{lint.RFC5280}}))
	check := func(name string, c *x509.Certificate, want ...string) {
		if got := findings(zlint.LintCertificateEx(must(zx509.ParseCertificate(c.Raw)), registry)); !slices.Equal(got, want) {
			t.Errorf("%s: zlint finds %q, want %q", name, got, want)
		}
	}
	newCA := func() (*ca.Authority, *mldsa.PublicKey) {
		key := must(mldsa.GenerateKey(mldsa.MLDSA65()))
		return &ca.Authority{Signer: key, Record: &ca.Record{Path: filepath.Join(t.TempDir(), "ca.db"), Key: key.PublicKey()}}, key.PublicKey()
	}
	now := time.Now()
	a, key := newCA()
	root := must(a.Sign(must(ca.DraftRoot(key, ca.Order{Subject: "E=pki@example.com,CN=Root,O=Example,C=US", Days: 12000, PathLen: new(2)}, now))))
	check("root", root)

	other, otherKey := newCA()
	old := must(other.Sign(must(ca.DraftRoot(otherKey, ca.Order{Subject: "CN=Old Root", Days: 100}, now))))
	check("cross", must(a.Sign(must(ca.DraftCross(key, root, old, ca.Order{}, now)))))

	csr := must(ca.ParseCSR(must(x509.CreateCertificateRequest(rand.Reader,
		&x509.CertificateRequest{Subject: pkix.Name{CommonName: "www.example.com"}}, must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))))))
	for _, kind := range ca.Kinds {
		o := ca.Order{
			Kind: ca.Kind(kind), Days: 30, Policies: []string{"1.3.6.1.4.1.32473.1"},
			CRLURLs:    []string{"http://pki.example.com/root.crl", "ldap://pki.example.com/CN=Root?certificateRevocationList;binary"},
			IssuerURLs: []string{"http://pki.example.com/root.cer"}, OCSPURLs: []string{"http://ocsp.example.com"},
		}
		if o.Kind == ca.Intermediate {
			o.Purposes = []string{"serverAuth"}
			o.Permit = []string{"dns:example.com", "ip:10.0.0.0/8", "email:example.com", "uri:.example.com"}
			o.Exclude = []string{"dns:closed.example.com", "ip:::/0"}
		}
		c := must(a.Sign(must(ca.DraftFromCSR(key, root, csr, o, now))))
		check(kind, c)
		must(a.Record.Revoke([]ca.Revocation{{Serial: must(a.Record.Adopt(c, false)), Reason: 1, At: now}}, false))
	}

	crl := must(zx509.ParseRevocationList(must(a.CRL(root, 30, 0, now)).DER))
	if got := findings(zlint.LintRevocationListEx(crl, registry)); len(got) > 0 {
		t.Errorf("the CRL: zlint finds %q", got)
	}

	// The lints do run.
	root.KeyUsage = 0
	check("a path length without keyCertSign", must(x509.ParseCertificate(must(x509.CreateCertificate(rand.Reader, root, root, key, a.Signer)))), "e_path_len_constraint_improperly_included")
}
