package cms

import (
	"encoding/asn1"
	"errors"
	"fmt"
	"regexp"
	"slices"

	"golang.org/x/crypto/cryptobyte"
	cbasn1 "golang.org/x/crypto/cryptobyte/asn1"

	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/pki/ber"
)

// maxSigners bounds the verifications that one SignedData can ask for.
const maxSigners = 32

var errMalformed = errors.New("it is not a CMS SignedData in BER or DER")

// SignedData is a parsed signature that is not yet verified.
type SignedData struct {
	Content  []byte // what it carries inside, unless it is detached
	Detached bool

	signers []signerInfo
}

type signerInfo struct {
	digest, algorithm algorithmID
	attributes        []byte // tagged as a SET, as they are signed; nil if absent
	signature         []byte
}

type algorithmID struct {
	oid        asn1.ObjectIdentifier
	parameters []byte
}

// ErrSMIME is a signature inside a mail.
var ErrSMIME = errors.New("it is S/MIME; take the signature out with `openssl cms -cmsout -in MAIL -outform DER -out FILE.p7s`")

var mimeHeader = regexp.MustCompile(`(?i)content-type:\s*(multipart/signed|application/(x-)?pkcs7-)`)

// Parse reads a ContentInfo that holds a SignedData over plain data, in BER, DER or PEM.
func Parse(data []byte) (*SignedData, error) {
	encoded, err := textfile.Block(data, "CMS", "PKCS7", "PKCS #7 SIGNED DATA")
	switch {
	case err == nil:
	case len(data) > 1 && data[0] == byte(cbasn1.SEQUENCE) && data[1] >= 0x80:
		encoded = data
	case mimeHeader.Match(data):
		return nil, ErrSMIME
	default:
		return nil, err
	}
	sd, err := parseDER(encoded)
	if errors.Is(err, errMalformed) {
		if der, ok := ber.Definite(encoded); ok {
			return parseDER(der)
		}
	}
	return sd, err
}

func parseDER(der []byte) (*SignedData, error) {
	input := cryptobyte.String(der)
	var info, wrapper, body, encapsulated, content, signers cryptobyte.String
	var kind, contentType asn1.ObjectIdentifier
	var attached bool
	if !input.ReadASN1(&info, cbasn1.SEQUENCE) || !input.Empty() ||
		!info.ReadASN1ObjectIdentifier(&kind) || !kind.Equal(oidSignedData) ||
		!info.ReadASN1(&wrapper, tag0) || !info.Empty() ||
		!wrapper.ReadASN1(&body, cbasn1.SEQUENCE) || !wrapper.Empty() ||
		!body.SkipASN1(cbasn1.INTEGER) || !body.SkipASN1(cbasn1.SET) || // version, digest algorithms
		!body.ReadASN1(&encapsulated, cbasn1.SEQUENCE) ||
		!body.SkipOptionalASN1(tag0) || !body.SkipOptionalASN1(tag1) || // certificates, CRLs
		!body.ReadASN1(&signers, cbasn1.SET) || !body.Empty() ||
		!encapsulated.ReadASN1ObjectIdentifier(&contentType) ||
		!encapsulated.ReadOptionalASN1(&content, &attached, tag0) || !encapsulated.Empty() {
		return nil, errMalformed
	}
	if !contentType.Equal(oidData) {
		return nil, errors.New("it signs another type of content than plain data")
	}
	sd := &SignedData{Detached: !attached}
	if attached && (!content.ReadASN1Bytes(&sd.Content, cbasn1.OCTET_STRING) || !content.Empty()) {
		return nil, errMalformed
	}
	for !signers.Empty() {
		var s signerInfo
		if !s.read(&signers) {
			return nil, errMalformed
		}
		if sd.signers = append(sd.signers, s); len(sd.signers) > maxSigners {
			return nil, fmt.Errorf("it has more than %d signers", maxSigners)
		}
	}
	return sd, nil
}

func (s *signerInfo) read(from *cryptobyte.String) bool {
	var body, identifier, attributes cryptobyte.String
	var tag cbasn1.Tag
	if !from.ReadASN1(&body, cbasn1.SEQUENCE) || !body.SkipASN1(cbasn1.INTEGER) ||
		!body.ReadAnyASN1(&identifier, &tag) || !s.digest.read(&body, cbasn1.SEQUENCE) {
		return false
	}
	if body.PeekASN1Tag(tag0) {
		if !body.ReadASN1Element(&attributes, tag0) {
			return false
		}
		s.attributes = slices.Concat([]byte{byte(cbasn1.SET)}, attributes[1:])
	}
	return s.algorithm.read(&body, cbasn1.SEQUENCE) && body.ReadASN1Bytes(&s.signature, cbasn1.OCTET_STRING) &&
		body.SkipOptionalASN1(tag1) && body.Empty() // unsigned attributes
}

func (a *algorithmID) read(from *cryptobyte.String, tag cbasn1.Tag) bool {
	var body cryptobyte.String
	ok := from.ReadASN1(&body, tag) && body.ReadASN1ObjectIdentifier(&a.oid)
	a.parameters = body
	return ok
}

// attribute returns the contents of the SET of values of the signed attribute
// oid, or nil. None of those that we look at may be repeated.
func (s *signerInfo) attribute(oid asn1.ObjectIdentifier) (found cryptobyte.String, ok bool) {
	var all cryptobyte.String
	if input := cryptobyte.String(s.attributes); !input.ReadASN1(&all, cbasn1.SET) {
		return nil, false
	}
	for !all.Empty() {
		var one, values cryptobyte.String
		var kind asn1.ObjectIdentifier
		if !all.ReadASN1(&one, cbasn1.SEQUENCE) || !one.ReadASN1ObjectIdentifier(&kind) ||
			!one.ReadASN1(&values, cbasn1.SET) || !one.Empty() {
			return nil, false
		}
		if kind.Equal(oid) {
			if found != nil {
				return nil, false
			}
			found = values
		}
	}
	return found, true
}
