// Package keyfile reads and writes ML-DSA keys in the files that other tools use.
package keyfile

import (
	"bytes"
	"cmp"
	"crypto"
	stdmldsa "crypto/mldsa"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/pki/ca"
	"github.com/quorate/quorate/internal/pki/jose"
)

const publicLabel = "PUBLIC KEY"

// PublicPEM returns a SubjectPublicKeyInfo (RFC 9881) in PEM.
func PublicPEM(key *mldsa.VerifyingKey) ([]byte, error) {
	der, err := x509.MarshalPKIXPublicKey(key.Std())
	return pem.EncodeToMemory(&pem.Block{Type: publicLabel, Bytes: der}), err
}

// ReadPublic is ParsePublic on a file.
func ReadPublic(path string) (*mldsa.VerifyingKey, error) {
	keys, err := ReadPublicKeys(path)
	if err != nil {
		return nil, err
	}
	return keys.Choose("")
}

// PublicKeys are a file of one key, or a JWK Set of several.
type PublicKeys struct {
	path string
	only *mldsa.VerifyingKey
	set  []byte // if only is nil
}

// ReadPublicKeys is ReadPublic for a file that may hold several keys.
func ReadPublicKeys(path string) (*PublicKeys, error) {
	data, err := textfile.ReadRaw(path, group.MaxManifestSize)
	if err != nil {
		return nil, err
	}
	defer clear(data) // it may be a private key, by mistake
	keys := &PublicKeys{path: path}
	if keys.only, err = ParsePublic(data); errors.Is(err, jose.ErrSeveralKeys) {
		keys.set, err = bytes.Clone(data), nil
	}
	return keys, keys.unusable(err)
}

// Only returns key as PublicKeys.
func Only(key *mldsa.VerifyingKey) *PublicKeys { return &PublicKeys{only: key} }

// Choose returns the only key, or else the one whose "kid" is id.
func (k *PublicKeys) Choose(id string) (*mldsa.VerifyingKey, error) {
	if k.only != nil {
		return k.only, nil
	}
	key, err := parsePublic(k.set, id)
	return key, k.unusable(err)
}

func (k *PublicKeys) unusable(err error) error {
	if err == nil {
		return nil
	}
	return fault.Input(fmt.Errorf("cannot use %s as a public key: %w", k.path, err))
}

// ParsePublic reads a SubjectPublicKeyInfo or a certificate, in PEM or DER, the leaf
// of a chain, a bare key, a JWK or a group.json. It does not validate a certificate.
func ParsePublic(data []byte) (*mldsa.VerifyingKey, error) { return parsePublic(data, "") }

func parsePublic(data []byte, id string) (*mldsa.VerifyingKey, error) {
	var sizes []int
	for _, p := range mldsa.AllParams() {
		sizes = append(sizes, p.PublicKeySize())
	}
	text := textfile.Clean(data)
	if isJSON(text) {
		return parseJSON(text, id)
	}
	parsed, err := parseX509(data)
	if err != nil {
		// Any bytes of the right length are a key, so text and cut DER are not taken for one.
		bare := textfile.Fixed(data, sizes...)
		if bare != nil && !textfile.IsText(bare) && (bare[0] != 0x30 || bare[1] != 0x82 || bare[4] != 0x30 && bare[4] != 0x02) {
			return mldsa.ParseVerifyingKey(bare)
		}
		return nil, fmt.Errorf("%w; give the group's public.pem", err)
	}
	key, ok := parsed.(*stdmldsa.PublicKey)
	if !ok {
		algorithm, _, _ := strings.Cut(strings.TrimPrefix(fmt.Sprintf("%T", parsed), "*"), ".")
		return nil, fmt.Errorf("its algorithm is %s, not ML-DSA; give the group's public.pem", strings.ToUpper(algorithm))
	}
	return mldsa.ParseVerifyingKey(key.Bytes())
}

// parseX509 takes a SubjectPublicKeyInfo, or else that of the one certificate that issued no other.
func parseX509(data []byte) (crypto.PublicKey, error) {
	der, err := textfile.Block(data, publicLabel)
	if key, keyErr := x509.ParsePKIXPublicKey(der); keyErr == nil {
		return key, nil
	}
	if bundle, bundleErr := ca.ParseCertificates(data); bundleErr == nil {
		if err == nil && bytes.Contains(bytes.ToUpper(data), []byte(publicLabel+"-----")) {
			return nil, errors.New("its PUBLIC KEY block is damaged")
		}
		leaves := ca.Leaves(bundle)
		if len(leaves) == 0 || slices.ContainsFunc(leaves, func(c *x509.Certificate) bool {
			return !bytes.Equal(c.RawSubjectPublicKeyInfo, leaves[0].RawSubjectPublicKeyInfo)
		}) {
			return nil, errors.New("its certificates are not one chain, so it is not clear whose key is meant")
		}
		if key, keyErr := x509.ParsePKIXPublicKey(leaves[0].RawSubjectPublicKeyInfo); keyErr == nil {
			return key, nil
		}
		err = nil
	}
	return nil, cmp.Or(err, errors.New("it is damaged, or is no ML-DSA public key"))
}

// isJSON is false for a bare key that happens to begin with a brace.
func isJSON(text []byte) bool {
	return bytes.HasPrefix(bytes.TrimSpace(text), []byte("{")) && utf8.Valid(text) && !bytes.Contains(text, []byte("-----BEGIN"))
}

func parseJSON(text []byte, id string) (*mldsa.VerifyingKey, error) {
	if bytes.Contains(text, []byte(group.ManifestFormat)) {
		m, err := group.ParseManifestJSON(text)
		if err != nil {
			return nil, err
		}
		return m.Key.VerifyingKey, nil
	}
	key, err := jose.ParseJWK(text, id)
	if err != nil {
		return nil, err
	}
	return mldsa.ParseVerifyingKey(key.Bytes())
}
