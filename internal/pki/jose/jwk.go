// Package jose makes and checks JSON Web Signatures (RFC 7515) with ML-DSA, and
// reads and writes ML-DSA public keys as JSON Web Keys of type AKP.
package jose

import (
	"crypto/mldsa"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json/v2"
	"errors"
	"fmt"
	"slices"
)

var b64 = base64.RawURLEncoding.Strict()

// JWK is an ML-DSA public key as JSON.
type JWK struct {
	KeyType   string `json:"kty"`
	Algorithm string `json:"alg"`
	KeyID     string `json:"kid,omitempty"`
	Use       string `json:"use,omitempty"`
	Public    string `json:"pub"`
}

// NewJWK returns key as a JWK, whose key ID is its thumbprint.
func NewJWK(key *mldsa.PublicKey) JWK {
	return JWK{KeyType: "AKP", Algorithm: key.Parameters().String(), KeyID: Thumbprint(key), Use: "sig", Public: b64.EncodeToString(key.Bytes())}
}

// Thumbprint returns the SHA-256 thumbprint of RFC 7638.
func Thumbprint(key *mldsa.PublicKey) string {
	sum := sha256.Sum256(fmt.Appendf(nil, `{"alg":"%s","kty":"AKP","pub":"%s"}`, key.Parameters(), b64.EncodeToString(key.Bytes())))
	return b64.EncodeToString(sum[:])
}

// ParseJWK reads a JWK, or a JWK Set that holds exactly one ML-DSA key.
func ParseJWK(data []byte) (*mldsa.PublicKey, error) {
	var set struct {
		Keys []JWK `json:"keys"`
	}
	var single JWK
	if json.Unmarshal(data, &set) != nil || json.Unmarshal(data, &single) != nil {
		// The decoder's message could quote a private key's member.
		return nil, errors.New("it is not a well-formed JSON Web Key")
	}
	keys := slices.DeleteFunc(append(set.Keys, single), func(k JWK) bool { return k.KeyType != "AKP" })
	if len(keys) != 1 {
		return nil, fmt.Errorf(`it holds %d keys whose "kty" is "AKP", and should hold one`, len(keys))
	}
	return keys[0].key()
}

func (k JWK) key() (*mldsa.PublicKey, error) {
	if k.Use != "" && k.Use != "sig" {
		return nil, errors.New(`the key's "use" is not "sig"`)
	}
	for _, params := range []mldsa.Parameters{mldsa.MLDSA44(), mldsa.MLDSA65(), mldsa.MLDSA87()} {
		if k.Algorithm != params.String() {
			continue
		}
		raw, err := b64.DecodeString(k.Public)
		if err != nil || len(raw) != params.PublicKeySize() {
			return nil, fmt.Errorf(`the key's "pub" is not %d bytes in base64url`, params.PublicKeySize())
		}
		return mldsa.NewPublicKey(params, raw)
	}
	return nil, fmt.Errorf(`the key's "alg" is %.40q, not ML-DSA-44, ML-DSA-65 or ML-DSA-87`, k.Algorithm)
}
