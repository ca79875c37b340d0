package cms

import (
	"bufio"
	"bytes"
	"crypto/mldsa"
	"encoding/asn1"
	"errors"
	"fmt"
	"io"
	"slices"

	"golang.org/x/crypto/cryptobyte"
	cbasn1 "golang.org/x/crypto/cryptobyte/asn1"

	arithmetic "github.com/quorate/quorate/internal/key/mldsa"
)

// Each check has its own error.
var (
	ErrSignature  = errors.New("this key did not make the signature")
	ErrContent    = errors.New("the signature is over other content")
	ErrAttributes = errors.New("the signed attributes are missing, repeated or at odds with the signature")
	ErrDigest     = errors.New("the digest algorithm is unknown, or too weak for the key")
	ErrStripped   = errors.New("the content is the signed attributes of a signature over something else")
)

// Verify checks that key signed content, which it reads at most once. Trust
// rests in key alone: certificates and identifiers in the signature play no part.
func (sd *SignedData) Verify(key *mldsa.PublicKey, content io.Reader) error {
	whole := bufio.NewReaderSize(content, maxText)
	start, err := whole.Peek(maxText)
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	lines := bytes.ReplaceAll(start, []byte("\r\n"), []byte("\n"))
	if err = sd.verify(key, whole); err == nil || len(start) == maxText {
		return err
	}
	switch {
	case sd.verify(key, bytes.NewReader(bytes.ReplaceAll(lines, []byte("\n"), []byte("\r\n")))) == nil:
		return fmt.Errorf("%w: it fits this file with CRLF line ends, as when `openssl cms -sign` lacks -binary", err)
	case sd.verify(key, bytes.NewReader(lines)) == nil:
		return fmt.Errorf("%w: it fits this file with LF line ends, so something has changed them since", err)
	}
	return err
}

// maxText is the size up to which a failure is tried again with other line ends, to explain it.
const maxText = 1 << 20

func (sd *SignedData) verify(key *mldsa.PublicKey, content io.Reader) error {
	if !sd.Detached {
		// Other tools would hand on the content inside, so it must be the same.
		other, err := io.ReadAll(io.LimitReader(content, int64(len(sd.Content))+1))
		if err != nil {
			return err
		}
		if !bytes.Equal(other, sd.Content) {
			return ErrContent
		}
		content = bytes.NewReader(other)
	}
	var bare [][]byte
	for _, s := range sd.signers {
		switch {
		case !s.algorithm.oid.Equal(signature[key.Parameters()].oid) || len(s.algorithm.parameters) > 0:
		case s.attributes == nil:
			bare = append(bare, s.signature)
		case mldsa.Verify(key, s.attributes, s.signature, nil) == nil:
			return s.verifyContent(key, content)
		}
	}
	if len(bare) == 0 {
		return ErrSignature
	}
	return verifyBare(key, content, bare)
}

// verifyContent checks content against attributes whose signature is good.
func (s *signerInfo) verifyContent(key *mldsa.PublicKey, content io.Reader) error {
	want, ok := s.messageDigest()
	if !ok || !s.signsPlainData() || !s.algorithmsAgree() {
		return ErrAttributes
	}
	i := slices.IndexFunc(digestAlgorithms, func(d digestAlgorithm) bool { return d.oid.Equal(s.digest.oid) })
	// RFC 5754, section 2: verifiers accept NULL for absent parameters.
	if i < 0 || len(s.digest.parameters) > 0 && !bytes.Equal(s.digest.parameters, asn1.NullBytes) {
		return ErrDigest
	}
	algorithm := digestAlgorithms[i]
	if algorithm.bits < 2*signature[key.Parameters()].λ {
		return fmt.Errorf("%w: %s with %s", ErrDigest, algorithm.name, key.Parameters())
	}
	got, err := algorithm.sum(content)
	if err != nil {
		return err
	}
	if !bytes.Equal(got, want) {
		return ErrContent
	}
	return nil
}

func (s *signerInfo) messageDigest() (digest []byte, ok bool) {
	value, ok := s.attribute(oidMessageDigest)
	ok = ok && value.ReadASN1Bytes(&digest, cbasn1.OCTET_STRING) && value.Empty()
	return digest, ok
}

func (s *signerInfo) signsPlainData() bool {
	var kind asn1.ObjectIdentifier
	value, ok := s.attribute(oidContentType)
	return ok && value.ReadASN1ObjectIdentifier(&kind) && value.Empty() && kind.Equal(oidData)
}

// algorithmsAgree checks the protection attribute of RFC 6211, if there is one.
func (s *signerInfo) algorithmsAgree() bool {
	value, ok := s.attribute(oidAlgorithmProtection)
	if !ok || value == nil {
		return ok
	}
	var body cryptobyte.String
	var digest, algorithm algorithmID
	return value.ReadASN1(&body, cbasn1.SEQUENCE) && value.Empty() &&
		digest.read(&body, cbasn1.SEQUENCE) && algorithm.read(&body, tag1) && body.Empty() &&
		digest.oid.Equal(s.digest.oid) && algorithm.oid.Equal(s.algorithm.oid)
}

// maxStripped is the size up to which content is recognised as signed attributes.
const maxStripped = 64 << 10

// verifyBare checks signatures without attributes, which cover the content
// itself. It streams the content into μ, which crypto/mldsa cannot verify.
func verifyBare(key *mldsa.PublicKey, content io.Reader, signatures [][]byte) error {
	// Anyone can take the attributes out of a signature and call them its content.
	buffered := bufio.NewReaderSize(content, maxStripped)
	start, err := buffered.Peek(maxStripped)
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	if _, ok := (&signerInfo{attributes: start}).messageDigest(); ok {
		return ErrStripped
	}
	vk, err := arithmetic.ParseVerifyingKey(key.Bytes())
	if err != nil {
		return err
	}
	hasher, err := vk.NewMu(arithmetic.Pure, "")
	if err != nil {
		return err
	}
	if _, err := io.Copy(hasher, buffered); err != nil {
		return err
	}
	μ := hasher.Sum()
	if !slices.ContainsFunc(signatures, func(sig []byte) bool { return vk.VerifyMu(&μ, sig) == nil }) {
		return ErrSignature
	}
	return nil
}
