package transit

import (
	"crypto"
	"crypto/mldsa"
	"crypto/rand"
	"net/http"
	"strings"

	"golang.org/x/sync/errgroup"
)

const signaturePrefix = "vault:v1:"

// write serves sign/NAME[/ALGORITHM] and verify/NAME[/ALGORITHM].
func (h *handler) write(w http.ResponseWriter, r *http.Request, parts []string) error {
	if len(parts) < 2 || len(parts) > 3 || parts[0] != "sign" && parts[0] != "verify" {
		return unsupported(r)
	}
	if parts[1] != h.Name {
		return invalid("signing key not found: the only key here is %q", h.Name)
	}
	if err := onlyParameters(r); err != nil {
		return err
	}
	select {
	case h.turns <- struct{}{}:
		defer func() { <-h.turns }()
	case <-r.Context().Done():
		return failure(http.StatusTooManyRequests, "%d other requests were at work for all of this one's time", maxRequests)
	}
	b, err := readBody(w, r)
	if err != nil {
		return err
	}
	o, err := b.options(strings.Join(parts[2:], ""))
	if err != nil {
		return err
	}
	if parts[0] == "verify" {
		return answer(w, b, func(i item) (verified, error) { return h.verify(i, o) })
	}
	signer := h.Signer(r.Context())
	return answer(w, b, func(i item) (signed, error) { return sign(signer, i, o) })
}

type batchResult[T any] struct {
	Result    T      `json:",embed"`
	Error     string `json:"error,omitempty"`
	Reference string `json:"reference"`
}

// answer does one item, or a batch. In a batch, as in OpenBao, an item's error
// stands in its result and the request succeeds.
func answer[T any](w http.ResponseWriter, b *body, do func(item) (T, error)) error {
	if b.Batch == nil {
		result, err := do(b.item)
		if err != nil {
			return err
		}
		return succeed(w, result)
	}
	results := make([]batchResult[T], len(b.Batch))
	var group errgroup.Group
	group.SetLimit(batchWidth)
	for n, i := range b.Batch {
		group.Go(func() error {
			result, err := do(i)
			results[n] = batchResult[T]{Result: result, Reference: i.Reference}
			if err != nil {
				results[n].Error = strings.ToValidUTF8(err.Error(), "?")
			}
			return nil
		})
	}
	_ = group.Wait()
	return succeed(w, map[string][]batchResult[T]{"batch_results": results})
}

type signed struct {
	Signature  string `json:"signature,omitempty"`
	KeyVersion int    `json:"key_version"`
}

func sign(signer crypto.Signer, i item, o options) (signed, error) {
	input, context, err := i.decode()
	var opts crypto.SignerOpts = &mldsa.Options{Context: context}
	switch {
	case err != nil:
		return signed{}, err
	case i.Signature != "":
		return signed{}, invalid(`the field "signature" is not supported when signing`)
	case o.mu && (len(input) != crypto.MLDSAMu.Size() || context != ""):
		return signed{}, invalid("with %s, the input is the 64 bytes of μ, which already covers any signature_context", externalMu)
	case o.mu:
		opts = crypto.MLDSAMu
	}
	signature, err := signer.Sign(rand.Reader, input, opts)
	if err != nil {
		return signed{}, err
	}
	return signed{signaturePrefix + o.encoding.EncodeToString(signature), keyVersion}, nil
}

type verified struct {
	Valid bool `json:"valid"`
}

func (h *handler) verify(i item, o options) (verified, error) {
	input, context, err := i.decode()
	encoded, prefixed := strings.CutPrefix(i.Signature, signaturePrefix)
	switch {
	case err != nil:
		return verified{}, err
	case o.mu:
		return verified{}, invalid("%s is not supported when verifying: send the message itself", externalMu)
	case i.Signature == "":
		return verified{}, invalid("missing signature")
	case !prefixed:
		return verified{}, invalid("invalid signature: it does not begin with %s", signaturePrefix)
	}
	signature, err := o.encoding.DecodeString(encoded)
	if err != nil {
		return verified{}, invalid("invalid base64 signature value")
	}
	return verified{mldsa.Verify(h.Key, input, signature, &mldsa.Options{Context: context}) == nil}, nil
}
