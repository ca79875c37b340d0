// Package keyfile reads and writes ML-DSA keys in the files that other tools use.
package keyfile

import (
	"bytes"
	stdmldsa "crypto/mldsa"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/pki/jose"
)

const (
	publicLabel  = "PUBLIC KEY"
	privateLabel = "PRIVATE KEY"
)

// PublicPEM returns a SubjectPublicKeyInfo (RFC 9881) in PEM.
func PublicPEM(key *mldsa.VerifyingKey) ([]byte, error) {
	der, err := x509.MarshalPKIXPublicKey(key.Std())
	return pem.EncodeToMemory(&pem.Block{Type: publicLabel, Bytes: der}), err
}

// PrivatePEM returns a PKCS #8 key in the expanded form, with a fresh K, in PEM.
// The caller wipes it.
func PrivatePEM(key *mldsa.PrivateKey) ([]byte, error) {
	der, err := key.MarshalPKCS8(rand.Reader)
	if err != nil {
		return nil, err
	}
	defer clear(der)
	out := bytes.NewBuffer(make([]byte, 0, 2*len(der)))
	err = pem.Encode(out, &pem.Block{Type: privateLabel, Bytes: der})
	return out.Bytes(), err
}

// ReadPublic is ParsePublic on a file.
func ReadPublic(path string) (*mldsa.VerifyingKey, error) {
	return read(path, "public key", ParsePublic)
}

// ReadPrivate is ParsePrivate on a file.
func ReadPrivate(path string) (*mldsa.PrivateKey, error) {
	return read(path, "private key", ParsePrivate)
}

func read[K *mldsa.VerifyingKey | *mldsa.PrivateKey](path, what string, parse func([]byte) (K, error)) (K, error) {
	data, err := textfile.ReadRaw(path, group.MaxManifestSize)
	if err != nil {
		return nil, err
	}
	defer clear(data)
	key, err := parse(data)
	if err != nil {
		return nil, fault.Input(fmt.Errorf("cannot use %s as a %s: %w", path, what, err))
	}
	return key, nil
}

// ParsePublic reads a SubjectPublicKeyInfo or a certificate, in PEM or DER, a
// JWK or a group.json. It does not validate a certificate.
func ParsePublic(data []byte) (*mldsa.VerifyingKey, error) {
	if text := bytes.TrimSpace(textfile.Clean(data)); bytes.HasPrefix(text, []byte("{")) && !bytes.Contains(text, []byte("-----BEGIN")) {
		return parseJSON(text)
	}
	der, err := textfile.Block(data, publicLabel)
	if err != nil {
		if certificate, certErr := textfile.Block(data, "CERTIFICATE"); certErr == nil {
			der = certificate
		} else {
			return nil, fmt.Errorf("%w; give the group's public.pem", err)
		}
	}
	if certificate, err := x509.ParseCertificate(der); err == nil {
		der = certificate.RawSubjectPublicKeyInfo
	}
	parsed, err := x509.ParsePKIXPublicKey(der)
	if err != nil {
		return nil, errors.New("it is damaged, or is no ML-DSA public key; give the group's public.pem")
	}
	key, ok := parsed.(*stdmldsa.PublicKey)
	if !ok {
		algorithm, _, _ := strings.Cut(strings.TrimPrefix(fmt.Sprintf("%T", parsed), "*"), ".")
		return nil, fmt.Errorf("its algorithm is %s, not ML-DSA; give the group's public.pem", strings.ToUpper(algorithm))
	}
	return mldsa.ParseVerifyingKey(key.Bytes())
}

func parseJSON(text []byte) (*mldsa.VerifyingKey, error) {
	if bytes.Contains(text, []byte(group.ManifestFormat)) {
		m, err := group.ParseManifestJSON(text)
		if err != nil {
			return nil, err
		}
		return m.Key.VerifyingKey, nil
	}
	key, err := jose.ParseJWK(text)
	if err != nil {
		return nil, err
	}
	return mldsa.ParseVerifyingKey(key.Bytes())
}

// ParsePrivate reads a PKCS #8 key in PEM or DER, in any of its forms.
func ParsePrivate(data []byte) (*mldsa.PrivateKey, error) {
	der, err := textfile.Block(data, privateLabel, "ENCRYPTED "+privateLabel,
		"ML-DSA "+privateLabel, "ML-DSA-44 "+privateLabel, "ML-DSA-65 "+privateLabel, "ML-DSA-87 "+privateLabel)
	if err != nil {
		return nil, fmt.Errorf("%w; give an ML-DSA key in PKCS #8, as `openssl genpkey -algorithm ML-DSA-65` writes", err)
	}
	defer clear(der)
	return mldsa.ParsePKCS8(der)
}
