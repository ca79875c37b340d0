package transit

import (
	"context"
	stdmldsa "crypto/mldsa"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/quorate/quorate/internal/frontdoor"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/request"
)

const signaturePrefix = "vault:v1:"

// write serves sign/NAME[/ALGORITHM] and verify/NAME[/ALGORITHM].
func (h *handler) write(w http.ResponseWriter, r *http.Request, parts []string) error {
	if len(parts) < 2 || len(parts) > 3 || parts[0] != "sign" && parts[0] != "verify" {
		return unsupported(r)
	}
	key := h.door.Key(parts[1])
	if key == nil {
		return invalid("signing %s", h.notFound(parts[1]))
	}
	if err := onlyParameters(r); err != nil {
		return err
	}
	// The turn comes first, and so bounds the memory that bodies take.
	return h.door.InTurn(r.Context(), key, func(ctx context.Context) error {
		data, err := frontdoor.ReadBody(w, r, maxBody)
		if err != nil {
			return err
		}
		b, err := parseBody(data)
		if err != nil {
			return err
		}
		if b.Name != "" && b.Name != key.Name {
			return invalid("the path names the key %q, and the field \"name\" %.40q", key.Name, b.Name)
		}
		o, err := b.options(strings.Join(parts[2:], ""))
		if err != nil {
			return err
		}
		if parts[0] == "verify" {
			return answer(h.door, w, r, b, func(i item) (verified, error) { return verify(key, i, o) })
		}
		return answer(h.door, w, r, b, func(i item) (signed, error) { return h.sign(ctx, key, i, o) })
	})
}

type batchResult[T any] struct {
	Result    T      `json:",embed"`
	Error     string `json:"error,omitempty"`
	Reference string `json:"reference"`
}

// answer does one item, or a batch. In a batch, as in OpenBao, an item's error
// stands in its result and the request succeeds.
func answer[T any](door *frontdoor.Door, w http.ResponseWriter, r *http.Request, b *body, do func(item) (T, error)) error {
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
				return fmt.Errorf("item %d of a batch, its first to fail: %w", n+1, err)
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		door.Failed(r.RemoteAddr, strconv.Itoa(statusOf(err)), err)
	}
	return succeed(w, map[string][]batchResult[T]{"batch_results": results})
}

type signed struct {
	Signature  string `json:"signature,omitempty"`
	KeyVersion int    `json:"key_version"`
}

func (h *handler) sign(ctx context.Context, key *frontdoor.Key, i item, o options) (signed, error) {
	input, context, err := i.decode()
	in := request.Input{Message: request.Bytes(input), Context: context}
	switch {
	case err != nil:
		return signed{}, err
	case i.Signature != "":
		return signed{}, invalid(`the field "signature" is not supported when signing`)
	case o.mu && (len(input) != mldsa.MuSize || context != ""):
		return signed{}, invalid("with %s, the input is the 64 bytes of μ, which already covers any signature_context", externalMu)
	case o.mu:
		in = request.Input{Mu: (*[mldsa.MuSize]byte)(input)}
	}
	signature, err := h.door.Sign(ctx, key, in)
	if err != nil {
		return signed{}, err
	}
	return signed{signaturePrefix + o.encoding.EncodeToString(signature), keyVersion}, nil
}

type verified struct {
	Valid bool `json:"valid"`
}

func verify(key *frontdoor.Key, i item, o options) (verified, error) {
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
	return verified{stdmldsa.Verify(key.Public.Std(), input, signature, &stdmldsa.Options{Context: context}) == nil}, nil
}
