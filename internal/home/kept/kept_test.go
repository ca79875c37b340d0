package kept

import (
	"crypto/mldsa"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"math/big"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
)

var client, thief = digest.Of("client"), digest.Of("thief")

type fixture struct {
	*Book
	t      testing.TB
	signer *mldsa.PrivateKey
	issuer string
}

func newFixture(t testing.TB) *fixture {
	key, err := mldsa.NewPrivateKey(mldsa.MLDSA44(), make([]byte, mldsa.PrivateKeySize))
	f := &fixture{At(filepath.Join(t.TempDir(), File), key.PublicKey()), t, key, "Root"}
	f.check(err)
	return f
}

func (f *fixture) check(err error) {
	if f.t.Helper(); err != nil {
		f.t.Fatal(err)
	}
}

func (f *fixture) parent() *x509.Certificate {
	return &x509.Certificate{Subject: pkix.Name{CommonName: f.issuer}, KeyUsage: x509.KeyUsageCRLSign, SubjectKeyId: []byte{1}}
}

// crl lists a negative serial with the reason removeFromCRL.
func (f *fixture) crl(number int64, serials ...int64) *x509.RevocationList {
	template := &x509.RevocationList{Number: big.NewInt(number), ThisUpdate: time.Now(), NextUpdate: time.Now()}
	for _, s := range serials {
		e := x509.RevocationListEntry{SerialNumber: big.NewInt(max(s, -s)), RevocationTime: time.Unix(1e9, 0)}
		if s < 0 {
			e.ReasonCode = removeFromCRL
		}
		template.RevokedCertificateEntries = append(template.RevokedCertificateEntries, e)
	}
	return f.sign(template)
}

func (f *fixture) sign(template *x509.RevocationList) *x509.RevocationList {
	der, err := x509.CreateRevocationList(rand.Reader, template, f.parent(), f.signer)
	f.check(err)
	crl, err := x509.ParseRevocationList(der)
	f.check(err)
	return crl
}

func (f *fixture) certificate(serial int64, life time.Duration) *x509.Certificate {
	template := &x509.Certificate{SerialNumber: big.NewInt(serial), NotAfter: time.Now().Add(life)}
	der, err := x509.CreateCertificate(rand.Reader, template, f.parent(), f.key, f.signer)
	f.check(err)
	c, err := x509.ParseCertificate(der)
	f.check(err)
	return c
}

// try admits a CRL, whose signing then ends with failure.
func (f *fixture) try(crl *x509.RevocationList, failure error) error {
	settle, err := f.AdmitCRL(f.t.Context(), client, crl.RawTBSRevocationList)
	if err == nil {
		f.check(settle(failure))
	}
	return err
}

func (f *fixture) refuses(crls ...*x509.RevocationList) {
	f.t.Helper()
	for i, crl := range crls {
		if err := f.try(crl, nil); !errors.Is(err, ErrBehind) {
			f.t.Errorf("CRL %d of %d: got %v", i+1, len(crls), err)
		}
	}
}

func (f *fixture) count() (items, signed int) {
	f.check(f.Each(f.t.Context(), func(_, signature []byte) error {
		items, signed = items+1, signed+min(len(signature), 1)
		return nil
	}))
	return items, signed
}

func TestACRLMayNotGoBack(t *testing.T) {
	f := newFixture(t)
	five := f.crl(5, 1, 2)
	f.check(f.try(five, nil))
	f.refuses(f.crl(4, 1, 2), f.crl(6, 1), f.crl(6, 1, -2), f.crl(6, 1, 2, -2))
	f.check(f.Confirm(t.Context(), client, five.Raw))
	f.check(f.try(five, errors.New("a retry that fails")))
	f.refuses(f.crl(5, 1, 2, 3), f.crl(6, 2))
	f.issuer = " ROOT"
	f.refuses(f.crl(1))
	f.issuer = "Another"
	f.check(f.try(f.crl(1), nil))
}

func TestARevocationMayNotBePostponed(t *testing.T) {
	f := newFixture(t)
	dated := func(number int64, at time.Time) *x509.RevocationList {
		crl := f.crl(number, 1)
		crl.RevokedCertificateEntries[0].RevocationTime = at
		return f.sign(crl)
	}
	tomorrow := time.Now().Add(24 * time.Hour)
	f.check(errors.Join(f.try(dated(1, tomorrow), nil), f.try(dated(2, tomorrow), nil), f.try(f.crl(3, 1), nil)))
	f.refuses(dated(4, tomorrow))
	f.check(f.try(dated(4, time.Now().Add(-time.Minute)), nil))
}

func TestAnEndlessNumberIsRefused(t *testing.T) {
	f := newFixture(t)
	f.check(f.try(f.crl(1), nil))
	number, err := asn1.Marshal(new(big.Int).Lsh(big.NewInt(1), 1000))
	f.check(err)
	crl := f.crl(2)
	crl.ExtraExtensions = []pkix.Extension{{Id: []int{2, 5, 29, 20}, Value: number}}
	if err := f.try(f.sign(crl), nil); !errors.Is(err, fault.ErrRefused) {
		t.Errorf("got %v", err)
	}
}

func TestOnlyAnExpiredSerialMayBeDropped(t *testing.T) {
	f := newFixture(t)
	for _, c := range []*x509.Certificate{f.certificate(1, -time.Hour), f.certificate(2, time.Hour), f.certificate(2, -time.Hour)} {
		f.check(f.AdmitCertificate(t.Context(), client, c.RawTBSCertificate))
	}
	f.issuer = "Another"
	f.check(f.AdmitCertificate(t.Context(), client, f.certificate(3, -time.Hour).RawTBSCertificate))
	f.issuer = "Root"
	f.check(f.try(f.crl(1, 1, 2, 3), nil))
	f.refuses(f.crl(2, 1, 3), f.crl(2, 1, 2))
	f.check(f.try(f.crl(2, 2, 3), nil))
}

func TestACRLThatWasNeverSignedJamsNothing(t *testing.T) {
	f := newFixture(t)
	f.check(f.try(f.crl(1, 1), nil))
	settle, err := f.AdmitCRL(t.Context(), thief, f.crl(1000, 1, 666).RawTBSRevocationList)
	f.check(err)
	f.refuses(f.crl(2, 1)) // it may be signed at any moment
	f.check(settle(errors.New("no quorum")))
	f.refuses(f.crl(2))
	for n := range int64(2 * maxBinding) {
		f.check(f.try(f.crl(2+n, 1), nil))
	}
	if items, _ := f.count(); items != 1 {
		t.Errorf("it keeps %d lists", items)
	}
}

func TestAListSignedByOthersBindsToo(t *testing.T) {
	f := newFixture(t)
	forged := f.crl(9, 9)
	forged.Raw[len(forged.Raw)-99] ^= 1
	if err := f.Confirm(t.Context(), thief, forged.Raw); err == nil {
		t.Error("a forgery is kept")
	}
	// Quorums that do not meet signed 2 and 3, and neither covers the other.
	for _, crl := range []*x509.RevocationList{f.crl(2, 1), f.crl(3, 2), f.crl(1)} {
		f.check(f.Confirm(t.Context(), client, crl.Raw))
	}
	f.refuses(f.crl(4, 1), f.crl(4, 2))
	f.check(f.Confirm(t.Context(), client, f.crl(4, 1, 2).Raw))
	if items, signed := f.count(); items != 1 || signed != 1 {
		t.Errorf("it keeps %d lists, %d signed", items, signed)
	}
}

func TestAListThatIsSetAsideStaysSo(t *testing.T) {
	f := newFixture(t)
	good, bad := f.crl(1, 1), f.crl(1000, 1, 666)
	f.check(f.Confirm(t.Context(), thief, bad.Raw))
	if forgotten, err := f.SetAside(t.Context(), good.RawIssuer, good); err != nil || len(forgotten) != 1 {
		t.Fatalf("got %v, %v", forgotten, err)
	}
	if err := f.try(bad, errors.New("no quorum")); err == nil {
		t.Error("it is admitted again")
	}
	if err := f.Confirm(t.Context(), thief, bad.Raw); err == nil {
		t.Error("the thief brought it back")
	}
	f.refuses(f.crl(2))
	f.check(f.try(f.crl(2, 1), nil))
}

func TestAClientFillsOnlyItsOwnAllowance(t *testing.T) {
	f := newFixture(t)
	f.maxCertificates, f.maxLists = 3*overhead, 2*overhead
	admit := func(who digest.Digest, serial int64) error {
		return f.AdmitCertificate(t.Context(), who, f.certificate(serial, time.Hour).RawTBSCertificate)
	}
	f.check(errors.Join(admit(client, 1), admit(client, 2), f.try(f.crl(1), nil)))
	f.issuer = "Another"
	for _, err := range []error{admit(client, 3), f.Confirm(t.Context(), client, f.certificate(3, 0).Raw), f.try(f.crl(1), nil)} {
		if !errors.Is(err, ErrFull) {
			t.Errorf("got %v", err)
		}
	}
	f.check(errors.Join(admit(thief, 4), f.AllowMore(t.Context()), admit(client, 3)))
}

func TestVersion1Fixture(t *testing.T) {
	f := newFixture(t)
	image, err := os.ReadFile("testdata/v1.db")
	f.check(err)
	f.check(errors.Join(os.WriteFile(f.store.Path, image, 0o600), Verify(f.store.Path)))
	if items, signed := f.count(); items != 2 || signed != 1 {
		t.Errorf("it has %d items, %d signed", items, signed)
	}
	f.refuses(f.crl(7, 1, 2), f.crl(8, 1))
	f.check(f.try(f.crl(8, 2), nil))
}
