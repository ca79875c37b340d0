package review

import (
	"slices"
	"strings"
)

// maxSummary bounds, in bytes, what a summary repeats of a field.
const maxSummary = 256

// For each kind of structure: what its bytes are, of the file that will hold the
// signature, and the field that tells one from another.
var structures = map[Kind]struct{ part, field, words string }{
	KindCertificate: {"the body", "Subject", "Certificate for"},
	KindCRL:         {"the body", "Issuer", "CRL of"},
	KindCSR:         {"the body", "Subject", "Signing request for"},
	KindCMS:         {"attributes", "Content digest", "CMS, content digest"},
	KindJWS:         {"JWS input", "Payload SHA-256", "JWS, payload SHA-256"},
}

// Describe gives s its checked message.
func (s *Sheet) Describe(c Content) {
	structure := structures[c.Kind]
	s.Content, s.Part = &c, structure.part
	if i := slices.IndexFunc(c.Fields, func(f Field) bool { return f.Name == structure.field }); i >= 0 {
		value := c.Fields[i].Value
		if len(value) > maxSummary {
			value = Text(strings.ToValidUTF8(string(value[:maxSummary]), "") + "…")
		}
		s.Summary = &Field{structure.words, value}
	}
}

// measure labels a size or digest, which is not the file's if the message is only a part.
func (s *Sheet) measure(name string) string {
	if s.Part == "" {
		return name
	}
	return name + " of " + s.Part
}
