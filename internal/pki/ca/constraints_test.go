package ca

import (
	"crypto/mldsa"
	"crypto/x509"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/dev/openssltest"
)

const constrainedCA = `[ca]
basicConstraints = critical,CA:TRUE
keyUsage = critical,keyCertSign
nameConstraints = critical,permitted;dirName:ours,excluded;dirName:closed,permitted;DNS:example.com,permitted;email:example.com
[ours]
O = Example Org
[closed]
O = Example Org
OU = Closed
`

func TestNameConstraintsCoverTheSubjectAsInOpenSSL(t *testing.T) {
	dir, sub := t.TempDir(), newAuthority(t, mldsa.MLDSA44())
	openssl := func(args string) { openssltest.Run(t, dir, strings.Fields(args)...) }
	der := sub.ownCSR(t, "CN=Issuing CA")
	writePEM(t, dir, "sub.csr", "CERTIFICATE REQUEST", der)
	must(t, os.WriteFile(filepath.Join(dir, "ca.cnf"), []byte(constrainedCA), 0o600))
	openssl("req -x509 -newkey ed25519 -noenc -keyout root.key -subj /CN=Root -addext basicConstraints=critical,CA:TRUE -out root.pem")
	openssl("x509 -req -in sub.csr -CA root.pem -CAkey root.key -days 20 -extfile ca.cnf -extensions ca -out sub.pem")
	chain, err := ReadCertificates(filepath.Join(dir, "sub.pem"))
	must(t, err)
	unconstrained := x509.Certificate{
		Raw: chain[0].Raw, RawSubject: chain[0].RawSubject, PublicKey: chain[0].PublicKey, SubjectKeyId: chain[0].SubjectKeyId,
		NotBefore: chain[0].NotBefore, NotAfter: chain[0].NotAfter, IsCA: true, BasicConstraintsValid: true, MaxPathLen: -1,
	}

	for name, want := range map[string]error{
		"/O=Example Org/CN=Alice":                          nil,
		"/O=example  ORG/OU=Open/CN=www.example.com":       nil,
		"/O=Example Org/CN=a/emailAddress=a@example.com":   nil,
		"/O=Other/CN=Alice":                                ErrConstraint,
		"/CN=Alice/O=Example Org":                          ErrConstraint,
		"/O=Example Org/OU=closed/CN=Alice":                ErrConstraint,
		"/O=Example Org/CN=a/emailAddress=a@other.example": ErrConstraint,
		"/O=Example Org/CN=www.other.example":              ErrConstraint,
	} {
		raw := subjectOf(t, name)
		csr, order := newCSR(t, x509.CertificateRequest{RawSubject: raw}, nil), Order{Kind: Client, Days: 1}
		if _, _, err := sub.try(chain[0], csr, order); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", name, err, want)
		}
		leaf, _, err := sub.try(&unconstrained, csr, order)
		must(t, err)
		writePEM(t, dir, "leaf.pem", "CERTIFICATE", leaf.Raw)
		if out, err := openssltest.Try(t, dir, strings.Fields("verify -CAfile root.pem -untrusted sub.pem leaf.pem")...); (err == nil) != (want == nil) {
			t.Errorf("%s: OpenSSL disagrees: %s", name, out)
		}
	}
}

func TestALeafCannotTakeTheCANameInOtherLetters(t *testing.T) {
	root := newRoot(t, mldsa.MLDSA44())
	raw := subjectOf(t, "CN=ROOT,O=example,C=US")
	_, _, err := root.try(root.cert, newCSR(t, x509.CertificateRequest{RawSubject: raw}, nil), Order{Kind: Client, Days: 1})
	if !errors.Is(err, ErrCSRName) {
		t.Errorf("got %v", err)
	}
}

func TestAServerWithNoHostNameGetsANote(t *testing.T) {
	root, template := newRoot(t, mldsa.MLDSA44()), named("host.example")
	template.EmailAddresses = []string{"a@example.com"}
	_, notes, err := root.try(root.cert, newCSR(t, template, nil), Order{Kind: Server, Days: 1})
	if err != nil || len(notes) != 1 || !strings.Contains(notes[0], "no host name") {
		t.Errorf("got %q, %v", notes, err)
	}
}
