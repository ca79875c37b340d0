package transit

import (
	"cmp"
	"encoding/base64"
	"encoding/json/jsontext"
	"encoding/json/v2"
	"errors"
	"slices"
	"strconv"
	"strings"
)

// externalMu is the hash_algorithm that, with prehashed, says the input is μ.
const externalMu = "mldsa-mu"

// ignoredHashes say how other key types hash a message. ML-DSA has its own way.
var ignoredHashes = []string{"", "none", "sha1", "sha2-224", "sha2-256", "sha2-384", "sha2-512", "sha3-224", "sha3-256", "sha3-384", "sha3-512"}

// item is one thing to sign or verify.
type item struct {
	Input            *string `json:"input"`
	Signature        string  `json:"signature"`
	SignatureContext string  `json:"signature_context"` // ML-DSA's context, in base64
	Context          string  `json:"context"`           // for key derivation; only "" passes
	Reference        string  `json:"reference"`
}

// body is a request to sign or verify. A field that is not here is refused, since
// it may be one of these misspelt.
type body struct {
	item
	Batch batch `json:"batch_input"`

	KeyVersion    scalar `json:"key_version"`
	Prehashed     scalar `json:"prehashed"`
	HashAlgorithm string `json:"hash_algorithm"`
	Algorithm     string `json:"algorithm"` // the older name of hash_algorithm
	Marshaling    string `json:"marshaling_algorithm"`

	// Clients send these for keys of every type, and they change nothing.
	Name               string `json:"name"` // as in the path
	SignatureAlgorithm string `json:"signature_algorithm"`
	SaltLength         scalar `json:"salt_length"`
}

// scalar is the text of a number or a boolean. The vault and bao commands send
// those as strings.
type scalar string

// UnmarshalJSON implements json.Unmarshaler.
func (s *scalar) UnmarshalJSON(value []byte) error {
	if text := string(value); text != "null" {
		*s = scalar(strings.Trim(text, `"`))
	}
	return nil
}

// batch is nil if the request is for a single item.
type batch []item

var errBatchSize = invalid("batch_input has more than %d items", maxBatch)

// UnmarshalJSONFrom stops at the limit, before a long list takes any memory.
func (b *batch) UnmarshalJSONFrom(d *jsontext.Decoder) error {
	switch token, err := d.ReadToken(); {
	case err != nil || token.Kind() == 'n':
		return err
	case token.Kind() != '[':
		return invalid("batch_input must be a list")
	}
	for *b = (batch{}); d.PeekKind() != ']'; {
		if len(*b) == maxBatch {
			return errBatchSize
		}
		var one item
		if err := json.UnmarshalDecode(d, &one); err != nil {
			return err
		}
		*b = append(*b, one)
	}
	_, err := d.ReadToken()
	return err
}

func parseBody(data []byte) (*body, error) {
	b := new(body)
	err := json.Unmarshal(data, b, json.RejectUnknownMembers(true))
	if e, ok := errors.AsType[*statusError](err); ok {
		return nil, e
	}
	if e, ok := errors.AsType[*json.SemanticError](err); ok && e.JSONPointer != "" {
		if errors.Is(err, json.ErrUnknownName) {
			return nil, invalid("the field %.40q is not supported for an ML-DSA key", e.JSONPointer.LastToken())
		}
		return nil, invalid("the field %.40q has the wrong type", e.JSONPointer.LastToken())
	}
	switch {
	case err != nil:
		return nil, invalid("failed to parse JSON input: the body must be one JSON object with distinct names")
	case b.Batch != nil && len(b.Batch) == 0:
		return nil, invalid("missing batch input to process")
	case b.Batch != nil && (b.Input != nil && *b.Input != "" || b.Signature+b.SignatureContext+b.Context+b.Reference != ""):
		return nil, invalid("with batch_input, each item takes its own input, signature, signature_context and reference")
	case b.Reference != "":
		return nil, invalid(`the field "reference" belongs in an item of batch_input`)
	case b.Batch == nil && b.Input == nil:
		b.Input = new("") // as in OpenBao
	}
	return b, nil
}

// options are a request's choices, which hold for all its items.
type options struct {
	mu       bool
	encoding *base64.Encoding // of signatures
}

func (b *body) options(urlAlgorithm string) (options, error) {
	o := options{encoding: base64.StdEncoding}
	if version := cmp.Or(b.KeyVersion, "0"); version != "0" && version != "1" {
		return o, invalid("key_version %.20q does not exist: the only version is 1", version)
	}
	switch b.Marshaling {
	case "", "asn1":
	case "jws":
		o.encoding = base64.RawURLEncoding
	default:
		return o, invalid("invalid marshaling_algorithm %.40q; use asn1 or jws", b.Marshaling)
	}
	if !slices.Contains([]string{"", "pss", "pkcs1v15"}, b.SignatureAlgorithm) {
		return o, invalid("signature_algorithm %.40q is not supported: the key is ML-DSA, so leave it out", b.SignatureAlgorithm)
	}
	for _, algorithm := range []string{urlAlgorithm, b.HashAlgorithm, b.Algorithm} {
		if !slices.Contains(ignoredHashes, algorithm) && algorithm != externalMu {
			return o, invalid("hash_algorithm %.40q is not supported: ML-DSA hashes the input itself, so leave it out", algorithm)
		}
		o.mu = o.mu || algorithm == externalMu
	}
	if prehashed, err := strconv.ParseBool(string(cmp.Or(b.Prehashed, "false"))); err != nil || prehashed != o.mu {
		return o, invalid("prehashed=true and hash_algorithm=%s are supported only together: ML-DSA signs the message itself, and not its digest", externalMu)
	}
	return o, nil
}

// decode returns an item's input and its ML-DSA context.
func (i item) decode() (input []byte, context string, err error) {
	if i.Context != "" {
		return nil, "", invalid(`the field "context" is not supported: it derives keys; for ML-DSA's context, use signature_context`)
	}
	if i.Input == nil {
		return nil, "", invalid("missing input")
	}
	if input, err = base64.StdEncoding.DecodeString(*i.Input); err != nil {
		return nil, "", invalid("unable to decode input as base64: %v", err)
	}
	raw, err := base64.StdEncoding.DecodeString(i.SignatureContext)
	if err != nil || len(raw) > 255 {
		return nil, "", invalid("signature_context must be at most 255 bytes, in base64")
	}
	return input, string(raw), nil
}
