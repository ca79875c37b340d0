package ca

import (
	"crypto/mldsa"
	"crypto/x509"
	"path/filepath"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/pki/tbs"
)

func TestRecoveryBelievesSignaturesAndQuorums(t *testing.T) {
	root := newRoot(t, mldsa.MLDSA44())
	leaf := root.issue(t, newCSR(t, named("host.example"), nil), Server)
	list := func(serial byte, number uint64) (body, signature []byte) {
		_, err := root.Record.Revoke(revocations(1, Serial{19: serial}), true)
		must(t, err)
		crl, err := root.CRL(root.cert, 1, number, time.Now())
		must(t, err)
		return tbs.Split(crl.DER)
	}
	first, signature := list(1, 1)
	second, _ := list(2, 2)
	third, _ := list(3, 3)
	invented, _ := list(4, 1<<62)

	for trustAll, want := range map[bool]Recovered{
		false: {Certificates: 1, Unconfirmed: 1, Revocations: 2, CRLNumber: 3, Unusable: 2},
		true:  {Certificates: 1, Unconfirmed: 1, Revocations: 4, CRLNumber: 1 << 62, Unusable: 2},
	} {
		r := &Recovery{Record: &Record{filepath.Join(t.TempDir(), RecordFile), root.Record.Key}, Threshold: 3}
		a, b, corrupt := r.Witness(), r.Witness(), r.Witness()
		for _, err := range []error{
			a(first, signature), a(second, nil), a(root.cert.RawTBSCertificate, nil), a(leaf.RawTBSCertificate, nil),
			b(third, nil), b(root.cert.RawTBSCertificate, root.cert.Signature),
			corrupt(invented, nil), corrupt(invented, nil), corrupt(invented, signature), corrupt([]byte("junk"), nil),
		} {
			must(t, err)
		}
		got, err := r.Finish(trustAll)
		if err != nil || got.Certificates != want.Certificates || got.Unconfirmed != want.Unconfirmed || got.Revocations != want.Revocations ||
			got.CRLNumber != want.CRLNumber || got.Unusable != want.Unusable || len(got.Doubtful) != 4-want.Revocations {
			t.Errorf("trusting all is %t: got %+v, %v", trustAll, got, err)
		}
		serial := Describe(leaf, time.Now()).Serial
		if _, err := r.Record.Certificate(serial); err == nil {
			t.Error("a certificate with no signature is printed")
		}
		_, err = r.Record.Revoke(revocations(1, serial), false)
		must(t, err)
		if err := r.Published(&x509.RevocationList{RawTBSRevocationList: invented, Signature: signature}); err == nil {
			t.Error("a forged CRL is taken")
		}
	}
}
