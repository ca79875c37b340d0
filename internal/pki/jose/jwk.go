// Package jose makes and checks JSON Web Signatures (RFC 7515) with ML-DSA, and
// reads and writes ML-DSA public keys as JSON Web Keys of type AKP.
package jose

import (
	"bytes"
	"cmp"
	"crypto/mldsa"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json/jsontext"
	"encoding/json/v2"
	"errors"
	"fmt"
	"slices"
	"strings"
)

var b64 = base64.RawURLEncoding.Strict()

// JWK is an ML-DSA public key as JSON.
type JWK struct {
	KeyType    string   `json:"kty"`
	Algorithm  string   `json:"alg"`
	KeyID      string   `json:"kid,omitempty"`
	Use        string   `json:"use,omitempty"`
	Operations []string `json:"key_ops,omitzero"`
	Public     string   `json:"pub"`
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

// ErrSeveralKeys is a JWK Set that needs a key ID.
var ErrSeveralKeys = errors.New("nothing says which is meant")

// A storedJWK may hold its private key too.
type storedJWK struct {
	JWK
	Private jsontext.Value `json:"priv"` // not a string, so that it can be wiped
}

// ParseJWK reads a JWK, or the one key for ML-DSA signatures in a JWK Set. If there
// are several, it takes that whose "kid" or thumbprint is id.
func ParseJWK(data []byte, id string) (*mldsa.PublicKey, error) {
	key, private, err := choose(data, "verify", id)
	clear(private)
	return key, err
}

// ParsePrivateJWK is ParseJWK that also returns the seed in "priv", for the caller
// to compare with the public key, and to wipe.
func ParsePrivateJWK(data []byte) (key *mldsa.PublicKey, seed []byte, err error) {
	key, private, err := choose(data, "sign", "")
	if err != nil {
		return nil, nil, err
	}
	defer clear(private)
	if seed, err = b64.AppendDecode(nil, bytes.Trim(private, `"`)); err != nil || len(seed) != mldsa.PrivateKeySize {
		clear(seed)
		return nil, nil, fmt.Errorf(`the key has no "priv" of %d bytes in base64url, so it may be only the public key`, mldsa.PrivateKeySize)
	}
	return key, seed, nil
}

func choose(data []byte, operation, id string) (chosen *mldsa.PublicKey, private []byte, err error) {
	var set struct {
		storedJWK
		Keys []storedJWK `json:"keys"`
	}
	malformed := json.Unmarshal(data, &set)
	all := append(set.Keys, set.storedJWK)
	defer func() {
		for _, k := range all {
			clear(k.Private)
		}
	}()
	if malformed != nil { // its message could quote a private key's member
		return nil, nil, errors.New("it is not a well-formed JSON Web Key")
	}
	var keys []storedJWK
	unfit := errors.New(`it holds no key whose "kty" is "AKP"`)
	for _, k := range all {
		if k.KeyType != "AKP" {
			continue
		}
		if err := k.serves(operation); err != nil {
			unfit = err
		} else {
			keys = append(keys, k)
		}
	}
	differ := func() bool {
		return slices.ContainsFunc(keys, func(k storedJWK) bool { return k.Public != keys[0].Public })
	}
	if id != "" && differ() {
		keys = slices.DeleteFunc(keys, func(k storedJWK) bool {
			key, err := k.key()
			return k.KeyID != id && (err != nil || Thumbprint(key) != id)
		})
		unfit = fmt.Errorf(`none of its keys has the "kid" %.60q`, id)
	}
	if len(keys) == 0 {
		return nil, nil, unfit
	}
	if differ() {
		return nil, nil, fmt.Errorf("it holds %d keys for ML-DSA, and %w; keep only that one", len(keys), ErrSeveralKeys)
	}
	if chosen, err = keys[0].key(); err != nil {
		return nil, nil, err
	}
	return chosen, bytes.Clone(keys[0].Private), nil
}

func (k JWK) serves(operation string) error {
	switch {
	case !strings.HasPrefix(k.Algorithm, "ML-DSA"):
		return k.algorithmError()
	case cmp.Or(k.Use, "sig") != "sig":
		return errors.New(`the key's "use" is not "sig"`)
	case k.Operations != nil && !slices.Contains(k.Operations, operation):
		return fmt.Errorf(`the key's "key_ops" lacks %q`, operation)
	}
	return nil
}

func (k JWK) algorithmError() error {
	return fmt.Errorf(`the key's "alg" is %.40q, not ML-DSA-44, ML-DSA-65 or ML-DSA-87`, k.Algorithm)
}

func (k JWK) key() (*mldsa.PublicKey, error) {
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
	return nil, k.algorithmError()
}
