// Package kind tells from a message's bytes what a signature on it could be
// used as. It names a kind only for a message that no verifier could take for
// another, and Other only for one that none could take for any. See docs/policy.md.
package kind

import (
	"bytes"
	"io"

	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/request"
)

// A Kind is what a message is, by the name that a policy uses.
type Kind string

// The kinds.
const (
	Certificate Kind = "certificate"
	CRL         Kind = "crl"
	CSR         Kind = "csr"
	CMS         Kind = "cms"
	JWS         Kind = "jws"
	// Other is none of the above, to any verifier. CMS without signed attributes
	// signs the file itself, so it has no kind of its own.
	Other Kind = "other"
	// Unknown could be any of them, or some other signed ASN.1 structure.
	Unknown Kind = "unknown"
)

// All lists the kinds.
var All = []Kind{Certificate, CRL, CSR, CMS, JWS, Other, Unknown}

const (
	// MaxSize is the longest message that can be of a kind but Other and Unknown.
	MaxSize  = 32 << 20
	headSize = 4 << 10
)

// Of judges the message of r, and returns a reader of the whole message again.
// The verdict counts once r.CheckMessage has passed that reader.
func Of(r *request.Request, message io.Reader) (Kind, io.Reader, error) {
	switch {
	case r.External:
		return Unknown, message, nil
	case r.Context != "":
		// μ covers the context, and all these formats verify under the empty one.
		return Other, message, nil
	}
	var head bytes.Buffer
	kind := Unknown
	for _, limit := range []int64{headSize, MaxSize} {
		if _, err := head.ReadFrom(io.LimitReader(message, min(limit, r.Size)-int64(head.Len()))); err != nil {
			return Unknown, nil, err
		}
		if kind = judge(head.Bytes(), r.Size); kind != Unknown {
			break
		}
	}
	// Some verifiers take HashML-DSA for these formats, and others know it only for files.
	if kind != Other && r.PreHash != mldsa.Pure {
		kind = Unknown
	}
	return kind, io.MultiReader(&head, message), nil
}

// judge takes the start of a message of the given size, or all of it.
func judge(head []byte, size int64) Kind {
	whole := int64(len(head)) == size
	asn1, jws := mayBeASN1(head, size), mayBeJWS(head, whole)
	switch {
	case !asn1 && !jws:
		return Other
	case !whole:
		return Unknown
	case asn1:
		return structure(head)
	case isJWS(head):
		return JWS
	}
	return Unknown
}
