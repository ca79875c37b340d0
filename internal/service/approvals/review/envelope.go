package review

import (
	"bytes"
	"crypto/sha256"
	"crypto/sha512"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"hash"
	"io"
	"slices"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/pki/x509text"
)

// Reasons for which [Content.CheckEnclosed] refuses.
var (
	ErrNoEnvelope   = errors.New("this request is for no CMS or JWS signature that Quorate can read; give a copy of the message itself with --message")
	ErrOtherContent = errors.New("your copy is not the content that this request would sign")
)

const unseenContent = "The content is not part of this message. Compare its digest with a copy that you trust, or give one to `quorate approve --content`."

const oidData = "1.2.840.113549.1.7.1"

var oidNames = map[string]string{
	oidData:                      "data",
	"1.2.840.113549.1.9.16.1.4":  "timestamp",
	"1.2.840.113549.1.9.16.1.16": "firmwarePackage",
	"1.2.840.113549.1.9.16.2.12": "signingCertificate",
	"1.2.840.113549.1.9.16.2.47": "signingCertificateV2",
	"2.16.840.1.101.3.4.2.1":     "SHA-256",
	"2.16.840.1.101.3.4.2.2":     "SHA-384",
	"2.16.840.1.101.3.4.2.3":     "SHA-512",
	"2.16.840.1.101.3.4.3.17":    "ML-DSA-44",
	"2.16.840.1.101.3.4.3.18":    "ML-DSA-65",
	"2.16.840.1.101.3.4.3.19":    "ML-DSA-87",
}

func oidName(oid asn1.ObjectIdentifier) string {
	if name, ok := oidNames[oid.String()]; ok {
		return name
	}
	name, _ := x509text.Name(oid.String())
	return name
}

// CheckEnclosed requires that the message is a CMS or JWS signature's input, and
// that content is what that signature would cover. c then says so.
func (c *Content) CheckEnclosed(content io.Reader) error {
	if len(c.enclosed) == 0 {
		return fault.Input(ErrNoEnvelope)
	}
	// CMS need not sign the name of its digest, so the length picks it.
	newHash := map[int]func() hash.Hash{sha256.Size: sha256.New, sha512.Size384: sha512.New384, sha512.Size: sha512.New}[len(c.enclosed[0])]
	if newHash == nil {
		return fault.Input(ErrNoEnvelope)
	}
	h := newHash()
	if _, err := io.Copy(h, content); err != nil {
		return fmt.Errorf("cannot read your copy: %w", err)
	}
	if slices.ContainsFunc(c.enclosed, func(digest []byte) bool { return !bytes.Equal(digest, h.Sum(nil)) }) {
		return fault.Refused(ErrOtherContent)
	}
	c.Warnings = slices.DeleteFunc(c.Warnings, func(w string) bool { return w == unseenContent })
	c.add("Content", "the same as your copy")
	return nil
}

// signedAttributes reads what a CMS signature covers (RFC 5652, 5.4): a SET of
// attributes, among them the digest of the content.
func signedAttributes(der []byte) (Content, bool) {
	var attributes []struct {
		Type   asn1.ObjectIdentifier
		Values asn1.RawValue
	}
	if rest, err := asn1.UnmarshalWithParams(der, &attributes, "set"); err != nil || len(rest) > 0 || len(attributes) == 0 {
		return Content{}, false
	}
	c := Content{Kind: KindCMS}
	for _, a := range attributes {
		var (
			contentType asn1.ObjectIdentifier
			digest      []byte
			signed      time.Time
			algorithms  struct { // RFC 6211
				Digest    pkix.AlgorithmIdentifier
				Signature pkix.AlgorithmIdentifier `asn1:"tag:1"`
			}
		)
		switch oid := a.Type.String(); {
		case oid == "1.2.840.113549.1.9.3" && holds(a.Values, &contentType):
			c.add("Content type", oidName(contentType))
			if contentType.String() != oidData && len(c.Warnings) == 0 {
				c.warn("The content is not plain data: software will read it as a structure of that type.")
			}
		case oid == "1.2.840.113549.1.9.4" && holds(a.Values, &digest):
			c.add("Content digest", fmt.Sprintf("%x", digest))
			c.enclosed = append(c.enclosed, digest)
		case oid == "1.2.840.113549.1.9.5" && holds(a.Values, &signed):
			c.add("Signing time", date(signed))
		case oid == "1.2.840.113549.1.9.52" && holds(a.Values, &algorithms):
			c.add("Digest algorithm", oidName(algorithms.Digest.Algorithm))
			c.add("Signature algorithm", oidName(algorithms.Signature.Algorithm))
		default:
			c.add("Other attribute", oidName(a.Type)+" "+abridged(a.Values.Bytes))
		}
	}
	c.warn(unseenContent)
	return c, true
}

// holds reports whether set has exactly one value, and stores it in v.
func holds[T any](set asn1.RawValue, v *T) bool {
	rest, err := asn1.Unmarshal(set.Bytes, v)
	return err == nil && len(rest) == 0
}

// webSignature reads a JWS signing input (RFC 7515, 5.1): a header and a
// payload in base64url, which as text would tell an approver nothing.
func webSignature(input []byte) (Content, bool) {
	encodedHeader, encodedPayload, found := bytes.Cut(input, []byte("."))
	if !found || bytes.ContainsAny(input, "\r\n") {
		return Content{}, false
	}
	header, err := base64.RawURLEncoding.Strict().AppendDecode(nil, encodedHeader)
	var members map[string]json.RawMessage
	if err != nil || json.Unmarshal(header, &members) != nil || members == nil {
		return Content{}, false
	}
	// With "b64": false (RFC 7797) the payload is the text itself.
	if string(members["b64"]) == "false" {
		return Content{}, false
	}
	decoded, err := base64.RawURLEncoding.Strict().AppendDecode(nil, encodedPayload)
	if err != nil {
		return Content{}, false
	}
	sum := sha256.Sum256(decoded)
	c := Content{Kind: KindJWS, enclosed: [][]byte{sum[:]}}
	c.add("Header", string(header))
	if len(decoded) > 0 {
		payload := (&Capture{head: decoded, size: int64(len(decoded))}).unstructured()
		c.add("Payload", fmt.Sprintf("%s, %d bytes", payload.Kind, len(decoded)))
		c.add("Payload SHA-256", fmt.Sprintf("%x", sum))
		c.Lines, c.Warnings = payload.Lines, append(c.Warnings, payload.Warnings...)
	}
	return c, true
}
