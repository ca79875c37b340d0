package jose

import (
	"bytes"
	"crypto"
	"crypto/mldsa"
	"crypto/rand"
	"encoding/json/jsontext"
	"encoding/json/v2"
	"errors"
	"fmt"
	"strings"
)

// A JWS is built in memory, so its size is bounded. CMS suits larger content.
const (
	MaxPayload = 64 << 20
	MaxSize    = MaxPayload/3*4 + 1<<20
	maxHeader  = 256 << 10 // room for a chain of ML-DSA certificates
)

// Each check has its own error.
var (
	ErrAlgorithm = errors.New("the token's algorithm is not the key's")
	ErrCritical  = errors.New(`the token's header has "crit", and no extension is supported`)
	ErrPayload   = errors.New("the token carries another payload")
	ErrSignature = errors.New("this key did not sign this payload")
)

type header struct {
	Algorithm string         `json:"alg"`
	KeyID     string         `json:"kid,omitempty"`
	Type      string         `json:"typ,omitempty"`
	Critical  jsontext.Value `json:"crit,omitzero"`
}

// Options shape a JWS.
type Options struct {
	Type     string // the "typ" header, such as "JWT"
	Detached bool   // leave the payload out (RFC 7515, appendix F)
}

// Sign returns a JWS over payload in the compact serialization.
func Sign(signer crypto.Signer, payload []byte, o Options) (string, error) {
	key, ok := signer.Public().(*mldsa.PublicKey)
	if !ok {
		return "", errors.New("the signing key is not an ML-DSA key")
	}
	protected, err := json.Marshal(header{Algorithm: key.Parameters().String(), KeyID: Thumbprint(key), Type: o.Type})
	if err != nil {
		return "", fmt.Errorf("the type is not valid text: %w", err)
	}
	encoded := b64.EncodeToString(protected)
	input := signingInput(encoded, payload)
	signature, err := signer.Sign(rand.Reader, input, &mldsa.Options{})
	if err != nil {
		return "", err
	}
	if o.Detached {
		input = input[:len(encoded)+1]
	}
	return string(input) + "." + b64.EncodeToString(signature), nil
}

func signingInput(protected string, payload []byte) []byte {
	return b64.AppendEncode([]byte(protected+"."), payload)
}

// JWS is a parsed token that is not yet verified.
type JWS struct {
	Payload []byte // empty if it is detached

	protected string
	header    header
	signature []byte
}

// Parse reads a JWS in the compact serialization. White space around it is ignored.
func Parse(token string) (*JWS, error) {
	token = strings.TrimSpace(token)
	if strings.HasPrefix(token, "{") {
		return nil, errors.New("it is JSON, and only the compact serialization of JWS is supported")
	}
	parts := strings.SplitN(token, ".", 4)
	if len(parts) != 3 || strings.ContainsAny(token, "\r\n") {
		return nil, errors.New("it is not a JWS, which is one line of three parts joined by dots")
	}
	if len(parts[0]) > maxHeader {
		return nil, fmt.Errorf("its header is over the limit of %d bytes", maxHeader)
	}
	var decoded [3][]byte
	for i, name := range []string{"header", "payload", "signature"} {
		var err error
		if decoded[i], err = b64.DecodeString(parts[i]); err != nil {
			return nil, fmt.Errorf("its %s is not unpadded base64url", name)
		}
	}
	j := &JWS{protected: parts[0], Payload: decoded[1], signature: decoded[2]}
	if json.Unmarshal(decoded[0], &j.header) != nil {
		return nil, errors.New("its header is not a JSON object with distinct names")
	}
	return j, nil
}

// KeyID returns the header's "kid", which nothing has vouched for.
func (j *JWS) KeyID() string { return j.header.KeyID }

// Verify checks that key signed payload. The key alone picks the algorithm, and
// keys or addresses in the header play no part. Claims are not looked at.
func (j *JWS) Verify(key *mldsa.PublicKey, payload []byte) error {
	switch {
	case j.header.Algorithm != key.Parameters().String():
		return fmt.Errorf("%w: %.40q, not %s", ErrAlgorithm, j.header.Algorithm, key.Parameters())
	case j.header.Critical != nil:
		return ErrCritical
	case len(j.Payload) > 0 && !bytes.Equal(j.Payload, payload):
		return ErrPayload
	case mldsa.Verify(key, signingInput(j.protected, payload), j.signature, nil) != nil:
		return ErrSignature
	}
	return nil
}
