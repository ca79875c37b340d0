package review

import (
	"bytes"
	"encoding/asn1"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"time"
)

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
		)
		switch oid := a.Type.String(); {
		case oid == "1.2.840.113549.1.9.3" && holds(a.Values, &contentType):
			c.add("Content type", contentType.String())
		case oid == "1.2.840.113549.1.9.4" && holds(a.Values, &digest):
			c.add("Content digest", fmt.Sprintf("%x", digest))
		case oid == "1.2.840.113549.1.9.5" && holds(a.Values, &signed):
			c.add("Signing time", date(signed))
		default:
			c.add("Other attribute", oid+" "+abridged(a.Values.Bytes))
		}
	}
	c.warn("The content is not part of this message. Compare its digest with a copy that you trust.")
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
	if !found || len(input) > MaxText || bytes.ContainsAny(input, "\r\n") {
		return Content{}, false
	}
	header, err := base64.RawURLEncoding.Strict().AppendDecode(nil, encodedHeader)
	if err != nil || !bytes.HasPrefix(header, []byte("{")) || !json.Valid(header) {
		return Content{}, false
	}
	// With "b64": false (RFC 7797) the payload is the text itself.
	if bytes.Contains(header, []byte(`"b64"`)) {
		return Content{}, false
	}
	decoded, err := base64.RawURLEncoding.Strict().AppendDecode(nil, encodedPayload)
	if err != nil {
		return Content{}, false
	}
	c := Content{Kind: KindJWS}
	c.add("Header", string(header))
	if len(decoded) > 0 {
		payload := (&Capture{head: decoded, size: int64(len(decoded))}).unstructured()
		c.add("Payload", string(payload.Kind))
		c.Lines, c.Warnings = payload.Lines, payload.Warnings
	}
	return c, true
}
