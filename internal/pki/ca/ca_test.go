package ca

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/mldsa"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"io"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/base/boltfile"
	"github.com/quorate/quorate/internal/pki/dn"
	"github.com/quorate/quorate/internal/pki/tbs"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// watched counts signatures, and runs before ahead of each.
type watched struct {
	crypto.Signer
	count  atomic.Int32
	before func() error
}

func (w *watched) Sign(random io.Reader, message []byte, opts crypto.SignerOpts) ([]byte, error) {
	if w.count.Add(1); w.before != nil {
		if err := w.before(); err != nil {
			return nil, err
		}
	}
	return w.Signer.Sign(random, message, opts)
}

type fixture struct {
	Authority
	key  *watched
	cert *x509.Certificate
}

func newAuthority(t testing.TB, params mldsa.Parameters) *fixture {
	t.Helper()
	key, err := mldsa.GenerateKey(params)
	must(t, err)
	w := &watched{Signer: key}
	return &fixture{Authority: Authority{w, &Record{filepath.Join(t.TempDir(), "ca.db"), key.PublicKey()}}, key: w}
}

func newRoot(t testing.TB, params mldsa.Parameters) *fixture {
	t.Helper()
	f := newAuthority(t, params)
	d, err := DraftRoot(f.Record.Key, Order{Subject: "CN=Root,O=Example,C=US", Days: 3650}, time.Now())
	must(t, err)
	f.cert, err = f.Sign(d)
	must(t, err)
	return f
}

// try drafts a certificate, and signs it.
func (a *Authority) try(issuer *x509.Certificate, csr *CSR, o Order) (*x509.Certificate, []string, error) {
	d, err := DraftFromCSR(a.Record.Key, issuer, csr, o, time.Now())
	if err != nil {
		return nil, nil, err
	}
	c, err := a.Sign(d)
	return c, d.Notes, err
}

func subjectOf(t testing.TB, text string) []byte {
	t.Helper()
	der, _, err := dn.Parse(text)
	must(t, err)
	return der
}

// ownCSR returns the DER of a request for f's key as a CA.
func (f *fixture) ownCSR(t testing.TB, subject string) []byte {
	t.Helper()
	body, err := DraftCSR(f.Record.Key, Intermediate, subjectOf(t, subject), nil)
	must(t, err)
	signature, err := f.key.Signer.Sign(nil, body, crypto.Hash(0))
	must(t, err)
	der, err := tbs.JoinCSR(body, signature)
	must(t, err)
	return der
}

func revocations(reason Reason, serials ...Serial) (all []Revocation) {
	for _, s := range serials {
		all = append(all, Revocation{s, reason, time.Now()})
	}
	return all
}

// newCSR signs template with key, or with a new ECDSA key if that is nil.
func newCSR(t testing.TB, template x509.CertificateRequest, key crypto.Signer) *CSR {
	t.Helper()
	if key == nil {
		key, _ = ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	}
	der, err := x509.CreateCertificateRequest(rand.Reader, &template, key)
	must(t, err)
	csr, err := ParseCSR(der)
	must(t, err)
	return csr
}

func named(common string) x509.CertificateRequest {
	return x509.CertificateRequest{Subject: pkix.Name{CommonName: common}}
}

func (f *fixture) issue(t testing.TB, csr *CSR, kind Kind) *x509.Certificate {
	t.Helper()
	c, _, err := f.try(f.cert, csr, Order{Kind: kind, Days: 30})
	must(t, err)
	return c
}

func (f *fixture) list(t testing.TB) []Entry {
	t.Helper()
	entries, err := f.Record.List(time.Now())
	must(t, err)
	return entries
}

func TestOnlyNamesAreTakenFromACSR(t *testing.T) {
	root := newRoot(t, mldsa.MLDSA44())
	template := named("host.example")
	template.DNSNames, template.EmailAddresses = []string{"*.example.com"}, []string{"a@example.com"}
	template.URIs = []*url.URL{{Scheme: "spiffe", Host: "example", Path: "/ci"}}
	template.ExtraExtensions = []pkix.Extension{
		{Id: oidBasicConstraints, Critical: true, Value: []byte{0x30, 0x03, 0x01, 0x01, 0xff}},
		{Id: oidKeyUsage, Value: []byte{0x03, 0x02, 0x01, 0x86}},
		{Id: []int{1, 2, 3}, Value: []byte{5, 0}},
	}
	key, err := mldsa.GenerateKey(mldsa.MLDSA65())
	must(t, err)
	csr := newCSR(t, template, key)
	c, notes, err := root.try(root.cert, csr, Order{Kind: Server, Days: 1})
	must(t, err)
	if c.IsCA || c.KeyUsage != x509.KeyUsageDigitalSignature || len(c.Extensions) != 6 || c.SerialNumber.BitLen() != 159 ||
		!bytes.Equal(c.RawSubject, csr.subject) || strings.Join(Names(c), " ") != "*.example.com a@example.com spiffe://example/ci" {
		t.Errorf("issued %+v", c)
	}
	if !slices.Equal(notes, []string{"not copied from the CSR: basicConstraints (critical), keyUsage, extension 1.2.3"}) {
		t.Errorf("the notes are %q", notes)
	}
	for common, want := range map[string]string{"host.example": "host.example", "192.0.2.1": "192.0.2.1", "A Server": ""} {
		if got := strings.Join(Names(root.issue(t, newCSR(t, named(common), nil), Server)), " "); got != want {
			t.Errorf("%s: the names are %q", common, got)
		}
	}
}

func TestRefusalsSignNothingAndKeepTheRecord(t *testing.T) {
	root, other := newRoot(t, mldsa.MLDSA44()), newRoot(t, mldsa.MLDSA44())
	weak, err := rsa.GenerateKey(rand.Reader, 1024)
	must(t, err)
	type call struct {
		issuer x509.Certificate
		csr    *CSR
		order  Order
		record Record
	}
	before, err := os.ReadFile(root.Record.Path)
	must(t, err)
	for name, c := range map[string]struct {
		change func(*call)
		want   error
	}{
		"bad signature":      {func(c *call) { c.csr.signed[20] ^= 1 }, ErrCSRSignature},
		"MD5":                {func(c *call) { c.csr.bare.SignatureAlgorithm = x509.MD5WithRSA }, ErrCSRAlgorithm},
		"weak key":           {func(c *call) { c.csr = newCSR(t, named("a"), weak) }, ErrCSRKey},
		"no names":           {func(c *call) { c.csr = newCSR(t, named(""), nil) }, ErrCSRName},
		"NUL in subject":     {func(c *call) { c.csr = newCSR(t, named("a.example\x00.b.example"), nil) }, ErrCSRName},
		"bad host name":      {func(c *call) { c.csr = newCSR(t, x509.CertificateRequest{DNSNames: []string{"a b"}}, nil) }, ErrCSRName},
		"the CA's subject":   {func(c *call) { c.csr = newCSR(t, x509.CertificateRequest{RawSubject: c.issuer.RawSubject}, nil) }, ErrCSRName},
		"another key's CA":   {func(c *call) { c.issuer = *other.cert }, ErrOtherKey},
		"not a CA":           {func(c *call) { c.issuer.IsCA = false }, ErrNotCA},
		"no keyCertSign":     {func(c *call) { c.issuer.KeyUsage = x509.KeyUsageCRLSign }, ErrNotCA},
		"outlives the CA":    {func(c *call) { c.order.Days = 3651 }, ErrLifetime},
		"CA not yet valid":   {func(c *call) { c.issuer.NotBefore = time.Now().Add(time.Hour) }, ErrLifetime},
		"path length":        {func(c *call) { c.issuer.MaxPathLen, c.issuer.MaxPathLenZero, c.order.Kind = 0, true, Intermediate }, ErrConstraint},
		"purpose":            {func(c *call) { c.issuer.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageCodeSigning} }, ErrConstraint},
		"name constraint":    {func(c *call) { c.issuer = constrained(t, root, "other.example") }, ErrConstraint},
		"other key's record": {func(c *call) { c.record.Path = other.Record.Path }, ErrOtherRecord},
	} {
		call := call{*root.cert, newCSR(t, named("host.example"), nil), Order{Kind: Server, Days: 30}, *root.Record}
		c.change(&call)
		a := Authority{root.key, &call.record}
		if _, _, err := a.try(&call.issuer, call.csr, call.order); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
	if after, _ := os.ReadFile(root.Record.Path); !bytes.Equal(before, after) || root.key.count.Load() != 1 {
		t.Errorf("the record changed, or the key signed (%d times in all)", root.key.count.Load())
	}
	within := constrained(t, root, "example")
	_, _, err = root.try(&within, newCSR(t, named("host.example"), nil), Order{Kind: Server, Days: 30})
	must(t, err)
}

// constrained returns f's certificate again, limited to one domain.
func constrained(t *testing.T, f *fixture, domain string) x509.Certificate {
	t.Helper()
	template := *f.cert
	template.PermittedDNSDomains = []string{domain}
	der, err := x509.CreateCertificate(rand.Reader, &template, &template, f.cert.PublicKey, f.key.Signer)
	must(t, err)
	c, err := x509.ParseCertificate(der)
	must(t, err)
	return *c
}

func TestNoCertificateWithoutItsRecord(t *testing.T) {
	root := newRoot(t, mldsa.MLDSA44())
	csr, order := newCSR(t, named("host.example"), nil), Order{Kind: Server, Days: 1}
	noQuorum := errors.New("no quorum")
	root.key.before = func() error { return noQuorum }
	if _, _, err := root.try(root.cert, csr, order); !errors.Is(err, noQuorum) || !slices.ContainsFunc(root.list(t), func(e Entry) bool { return e.Status == "unconfirmed" }) {
		t.Errorf("got %v", err)
	}
	root.key.before = func() error { return os.Remove(root.Record.Path) }
	if c, _, err := root.try(root.cert, csr, order); c != nil || !errors.Is(err, ErrNoRecord) {
		t.Errorf("got %v", err)
	}
	// An empty list from a lost record would bring revoked certificates back.
	if _, err := root.CRL(root.cert, 1, 0, time.Now()); !errors.Is(err, ErrNoRecord) {
		t.Errorf("got %v", err)
	}
	must(t, os.WriteFile(root.Record.Path, nil, 0o600))
	if _, err := root.CRL(root.cert, 1, 0, time.Now()); !errors.Is(err, boltfile.ErrDamaged) {
		t.Errorf("got %v", err)
	}
}

func TestConcurrentIssuesAreAllRecorded(t *testing.T) {
	root, csr := newRoot(t, mldsa.MLDSA44()), newCSR(t, named("host.example"), nil)
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() {
			if _, _, err := root.try(root.cert, csr, Order{Kind: Client, Days: 1}); err != nil {
				t.Error(err)
			}
		})
	}
	if wg.Wait(); len(root.list(t)) != 9 {
		t.Errorf("the record has %d entries", len(root.list(t)))
	}
}

func TestRevoke(t *testing.T) {
	root, other := newRoot(t, mldsa.MLDSA44()), newRoot(t, mldsa.MLDSA44())
	leaf := root.issue(t, newCSR(t, named("host.example"), nil), Server)
	serial, err := root.Record.Adopt(leaf, false)
	must(t, err)
	if _, err := root.Record.Adopt(other.cert, true); !errors.Is(err, ErrNotIssued) {
		t.Errorf("a stranger's certificate: got %v", err)
	}
	both := []Serial{serial, {0x7f, 0xff}}
	if _, err := root.Record.Revoke(revocations(1, both...), false); !errors.Is(err, ErrNotIssued) {
		t.Errorf("an unknown serial: got %v", err)
	}
	for i, want := range []int{2, 0} {
		if added, err := root.Record.Revoke(revocations(Reason(1+i), both...), true); err != nil || added != want {
			t.Errorf("revoked %d (%v), want %d", added, err, want)
		}
	}
	for _, numbers := range [][2]uint64{{0, 1}, {70, 70}, {5, 71}} {
		crl, err := root.CRL(root.cert, 7, numbers[0], time.Now())
		must(t, err)
		parsed, err := x509.ParseRevocationList(crl.DER)
		must(t, err)
		must(t, parsed.CheckSignatureFrom(root.cert))
		first := parsed.RevokedCertificateEntries[0]
		if parsed.Number.Uint64() != numbers[1] || crl.Entries != 2 || first.SerialNumber.Cmp(leaf.SerialNumber) != 0 ||
			first.ReasonCode != 1 || first.RevocationTime.After(parsed.ThisUpdate) {
			t.Errorf("CRL %v begins with %+v", parsed.Number, first)
		}
	}
}

func TestVersion1Fixture(t *testing.T) {
	key, err := mldsa.NewPrivateKey(mldsa.MLDSA44(), make([]byte, mldsa.PrivateKeySize))
	must(t, err)
	entries, err := (&Record{"testdata/v1.db", key.PublicKey()}).List(time.Now())
	must(t, err)
	if len(entries) != 2 || entries[0].Reason != "superseded" || entries[1].Kind != Root || entries[1].Subject != "CN=Root" {
		t.Errorf("read %+v", entries)
	}
}
