package keyfile

import (
	"bytes"
	"crypto/rand"
	"encoding/pem"
	"errors"
	"fmt"

	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/pki/jose"
)

const privateLabel = "PRIVATE KEY"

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

// ParsePrivate reads a PKCS #8 key in PEM or DER, in any of its forms, a JWK, or a
// bare seed. A seed fits every parameter set, and so needs one; params may be nil otherwise.
func ParsePrivate(data []byte, params *mldsa.Params) (*mldsa.PrivateKey, error) {
	text := textfile.Clean(data)
	defer clear(text)
	if len(data) != mldsa.SeedSize && isJSON(text) {
		return parsePrivateJWK(text)
	}
	der, err := textfile.Block(data, privateLabel, "ENCRYPTED "+privateLabel, "PKCS12",
		"ML-DSA "+privateLabel, "ML-DSA-44 "+privateLabel, "ML-DSA-65 "+privateLabel, "ML-DSA-87 "+privateLabel)
	defer clear(der)
	if err == nil && len(der) != mldsa.SeedSize {
		return mldsa.ParsePKCS8(der)
	}
	seed := textfile.Fixed(data, mldsa.SeedSize)
	defer clear(seed)
	switch {
	case seed == nil && bytes.HasPrefix(data, []byte{0x30, 0x80, 2, 1, 3}): // in BER
		return nil, mldsa.ErrPKCS12
	case seed == nil:
		return nil, fmt.Errorf("%w; give an ML-DSA key in PKCS #8, as a JWK, or as its seed of %d bytes", err, mldsa.SeedSize)
	case bytes.Equal(seed, data) && textfile.IsText(text):
		return nil, fmt.Errorf("it is %d bytes of text, and a seed is that many random bytes: 64 hexadecimal digits, or 44 characters of base64", mldsa.SeedSize)
	case params == nil:
		return nil, errors.New("it is a bare seed, which fits every parameter set; name the key's set with --params")
	}
	return mldsa.NewKeyFromSeed(params, (*[mldsa.SeedSize]byte)(seed)), nil
}

func parsePrivateJWK(text []byte) (*mldsa.PrivateKey, error) {
	public, seed, err := jose.ParsePrivateJWK(text)
	if err != nil {
		return nil, err
	}
	defer clear(seed)
	stated, err := mldsa.ParseVerifyingKey(public.Bytes())
	if err != nil {
		return nil, err
	}
	key := mldsa.NewKeyFromSeed(stated.Params(), (*[mldsa.SeedSize]byte)(seed))
	if !bytes.Equal(key.Public.Bytes(), stated.Bytes()) {
		key.Wipe()
		return nil, fmt.Errorf(`%w: its "pub" is another key's`, mldsa.ErrInconsistentKey)
	}
	return key, nil
}
