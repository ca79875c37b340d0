package awskms

import (
	"context"

	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/request"
)

// AWS's limits.
const (
	maxMessage   = 4096
	maxSignature = 6144
)

const externalMu = "EXTERNAL_MU"

type signRequest struct {
	keyRequest
	Message                       []byte
	MessageType, SigningAlgorithm string
	DryRun                        bool
}

type verifyRequest struct {
	signRequest
	Signature []byte
}

type result struct {
	KeyID            string `json:"KeyId"`
	SigningAlgorithm string
	Signature        []byte `json:",omitempty"`
	SignatureValid   bool   `json:",omitzero"`
}

// check returns the key that in names, if the call can go ahead.
func (h *handler) check(in *signRequest) (*key, error) {
	k, err := h.find(in.KeyID)
	switch {
	case err != nil:
		return nil, err
	case len(in.Message) == 0 || len(in.Message) > maxMessage:
		return nil, invalid("Message must have 1 to %d bytes; for a longer one send its μ, with MessageType %s", maxMessage, externalMu)
	case in.SigningAlgorithm == "":
		return nil, invalid("SigningAlgorithm is missing; give %s", signingAlgorithm)
	case in.SigningAlgorithm != signingAlgorithm:
		return nil, final("InvalidKeyUsageException", "SigningAlgorithm %.40q does not fit an ML-DSA key; give %s", in.SigningAlgorithm, signingAlgorithm)
	case in.MessageType != "" && in.MessageType != "RAW" && in.MessageType != externalMu:
		return nil, invalid("MessageType %.40q does not fit an ML-DSA key; give RAW or %s", in.MessageType, externalMu)
	case in.MessageType == externalMu && len(in.Message) != mldsa.MuSize:
		return nil, invalid("with MessageType %s, Message must have %d bytes", externalMu, mldsa.MuSize)
	case in.DryRun:
		return nil, final("DryRunOperationException", "the call is well formed and authenticated; the signers were not asked")
	}
	return k, nil
}

func (h *handler) sign(c call, in *signRequest) (*result, error) {
	k, err := h.check(in)
	if err != nil {
		return nil, err
	}
	input := request.Input{Message: request.Bytes(in.Message)}
	if in.MessageType == externalMu {
		input = request.Input{Mu: (*[mldsa.MuSize]byte)(in.Message)}
	}
	what := content{c.accessKeyID, k, input.Mu != nil, string(in.Message)}
	signature, err := h.signings.await(c.Context(), what, c.Header.Get("Amz-Sdk-Invocation-Id"), func(ctx context.Context) ([]byte, error) {
		return h.door.SignInTurn(ctx, k.Key, input)
	})
	return &result{KeyID: k.arn(c), SigningAlgorithm: signingAlgorithm, Signature: signature}, err
}

func (h *handler) verify(c call, in *verifyRequest) (*result, error) {
	if len(in.Signature) == 0 || len(in.Signature) > maxSignature {
		return nil, invalid("Signature must have 1 to %d bytes", maxSignature)
	}
	k, err := h.check(&in.signRequest)
	if err != nil {
		return nil, err
	}
	var μ [mldsa.MuSize]byte
	if copy(μ[:], in.Message); in.MessageType != externalMu {
		hasher, err := k.Public.NewMu(mldsa.Pure, "")
		if err != nil {
			return nil, err
		}
		_, _ = hasher.Write(in.Message) // a hash takes all
		μ = hasher.Sum()
	}
	if k.Public.VerifyMu(&μ, in.Signature) != nil {
		return nil, final("KMSInvalidSignatureException", "the signature is not one of this message by this key")
	}
	return &result{KeyID: k.arn(c), SigningAlgorithm: signingAlgorithm, SignatureValid: true}, nil
}
