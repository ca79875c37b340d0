package ca

import (
	"bytes"
	"crypto/mldsa"
	"crypto/x509"
	"errors"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/dev/openssltest"
)

// accepts asks OpenSSL and crypto/x509, which must agree, about a chain given from its leaf up.
func accepts(t *testing.T, chain ...*x509.Certificate) bool {
	t.Helper()
	dir, root := t.TempDir(), chain[len(chain)-1]
	options := x509.VerifyOptions{Roots: x509.NewCertPool(), Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}}
	options.Roots.AddCert(root)
	var ders [][]byte
	for _, c := range chain {
		options.Intermediates.AddCert(c)
		ders = append(ders, c.Raw)
	}
	writePEM(t, dir, "root.pem", "CERTIFICATE", root.Raw)
	writePEM(t, dir, "chain.pem", "CERTIFICATE", ders...)
	out, opensslErr := openssltest.Try(t, dir, strings.Fields("verify -x509_strict -check_ss_sig -CAfile root.pem -untrusted chain.pem chain.pem")...)
	_, err := chain[0].Verify(options)
	if (err == nil) != (opensslErr == nil) {
		t.Errorf("crypto/x509 says %v, and OpenSSL %s", err, out)
	}
	return err == nil
}

func TestNameConstraintsBindVerifiersAndTheCA(t *testing.T) {
	root, sub := newRoot(t, mldsa.MLDSA44()), newAuthority(t, mldsa.MLDSA44())
	csr, err := ParseCSR(sub.ownCSR(t, "CN=Issuing CA"))
	must(t, err)
	sub.cert, _, err = root.try(root.cert, csr, Order{
		Kind: Intermediate, Days: 30, Policies: []string{"1.3.6.1.4.1.32473.1"}, Purposes: []string{"server-auth", "1.3.6.1.5.5.7.3.2"},
		Permit:  []string{"dns:Example.com", "IP:10.0.0.0/255.0.0.0", "ip:2001:db8::/32", "email:example.com", "uri:.example.com"},
		Exclude: []string{"dns:closed.example.com", "ip:10.0.0.1", "email:root@example.com", "uri:closed.example.com"},
	})
	must(t, err)
	if !accepts(t, root.cert) || !accepts(t, sub.cert, root.cert) {
		t.Fatal("the CAs are refused")
	}
	careless, err := DraftFromCSR(root.Record.Key, root.cert, csr, Order{Kind: Intermediate, Days: 30}, time.Now())
	must(t, err)
	leafCSR := newCSR(t, named("Leaf"), nil)
	for name, want := range map[string]bool{
		"www.example.com": true, "10.1.2.3": true, "2001:db8::1": true, "a@example.com": true, "spiffe://ci.example.com/a": true,
		"example.org": false, "a.closed.example.com": false, "11.0.0.1": false, "10.0.0.1": false, "a@example.org": false,
		"root@example.com": false, "https://example.org/": false, "https://closed.example.com/": false,
	} {
		order := Order{Kind: Client, Days: 1, Names: []string{name}}
		if _, err := DraftFromCSR(sub.Record.Key, sub.cert, leafCSR, order, time.Now()); errors.Is(err, ErrConstraint) == want {
			t.Errorf("%s: got %v", name, err)
		}
		leaf, _, err := sub.try(careless.Certificate, leafCSR, order)
		must(t, err)
		if accepts(t, leaf, sub.cert, root.cert) != want {
			t.Errorf("%s: the verifiers do not say %t", name, want)
		}
	}
	if _, _, err := sub.try(sub.cert, leafCSR, Order{Kind: Server, Days: 1, Purposes: []string{"codeSigning"}}); !errors.Is(err, ErrConstraint) {
		t.Errorf("a purpose that the CA lacks: got %v", err)
	}
}

func TestCrossSigning(t *testing.T) {
	root, dir := newRoot(t, mldsa.MLDSA44()), t.TempDir()
	openssl := func(args string) *x509.Certificate {
		openssltest.Run(t, dir, strings.Fields("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 20 "+args)...)
		all, err := ReadCertificates(filepath.Join(dir, args[strings.LastIndex(args, " ")+1:]))
		must(t, err)
		return all[0]
	}
	old := openssl("-subj /O=Example/CN=Old -addext basicConstraints=critical,CA:TRUE,pathlen:1 -addext keyUsage=critical,keyCertSign " +
		"-addext nameConstraints=critical,permitted;DNS:example.com -addext nsComment=old -keyout old.key -out old.pem")
	const under = "-subj /CN=Leaf -CA old.pem -CAkey old.key -keyout leaf.key -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:"
	inside, outside := openssl(under+"example.com -out leaf.pem"), openssl(under+"example.org -out leaf.pem")

	d, err := DraftCross(root.Record.Key, root.cert, old, Order{}, time.Now())
	must(t, err)
	cross, err := root.Sign(d)
	must(t, err)
	if !bytes.Equal(cross.RawSubject, old.RawSubject) || !bytes.Equal(cross.SubjectKeyId, old.SubjectKeyId) || cross.MaxPathLen != 1 ||
		!cross.NotAfter.Equal(old.NotAfter) || len(d.Notes) != 1 || !strings.Contains(d.Notes[0], "netscapeComment") {
		t.Errorf("got %+v, with %q", cross, d.Notes)
	}
	if !accepts(t, inside, cross, root.cert) || accepts(t, outside, cross, root.cert) {
		t.Error("the chain through the cross-certificate is judged wrongly")
	}
	old.Signature[10] ^= 1
	for want, other := range map[string]*x509.Certificate{"not a CA": inside, "altered": old} {
		if _, err := DraftCross(root.Record.Key, root.cert, other, Order{}, time.Now()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestOrdersThatAreRefused(t *testing.T) {
	root, csr, now := newRoot(t, mldsa.MLDSA44()), newCSR(t, named("host.example"), nil), time.Now()
	permit := func(text string) Order { return Order{Kind: Intermediate, Permit: []string{text}} }
	for want, orders := range map[string][]Order{
		"not a name constraint": {permit("example.com"), permit("dns:"), permit("dns:*.example.com"), permit("dns:a.example,dns:b.example"), permit("ip:10.1.0.0/8"),
			permit("ip:010.0.0.0/8"), permit("ip:10.0.0.0/255.0.255.0"), permit("email:@example.com"), permit("uri:https://example.com"), permit("dns:192.0.2.1")},
		"only a CA":          {{Kind: Server, Exclude: []string{"dns:a"}}, {Kind: Server, PathLen: new(1)}},
		"no other":           {{Kind: Timestamp, Purposes: []string{"serverAuth"}}, {Kind: Server, Purposes: []string{"timeStamping"}}},
		"extended key usage": {{Kind: Server, Purposes: []string{"web"}}},
		"not a policy":       {{Kind: Server, Policies: []string{"1"}}},
		"whole URL":          {{Kind: Server, OCSPURLs: []string{"ocsp.example"}}, {Kind: Server, IssuerURLs: []string{"http:///a"}}},
		"several URLs":       {{Kind: Server, CRLURLs: []string{"http://a.example/c,http://b.example/c"}}},
		"not a host name":    {{Kind: Server, Names: []string{"dns:192.0.2.1"}}, {Kind: Server, Names: []string{"a.example,b.example"}}},
		"later --not-before": {{Kind: Server, NotBefore: now.Add(-time.Hour)}},
		"would have expired": {{Kind: Server, NotBefore: now.AddDate(0, 0, -2)}},
		"beyond the issuer":  {{Kind: Server, NotBefore: now.AddDate(11, 0, 0)}},
	} {
		for _, o := range orders {
			o.Days = 1
			if _, err := DraftFromCSR(root.Record.Key, root.cert, csr, o, now); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%+v: got %v, want %q", o, err, want)
			}
		}
	}
}
