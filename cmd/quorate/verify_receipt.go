package main

import (
	"bufio"
	"bytes"
	"encoding/pem"
	"errors"
	"io"
	"slices"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/receipt"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/pki/cms"
	"github.com/quorate/quorate/internal/pki/jose"
	"github.com/quorate/quorate/internal/pki/keyfile"
	"github.com/quorate/quorate/internal/pki/tbs"
)

// maxSelfSigned bounds a file that is tried as a certificate, CRL or CSR.
const maxSelfSigned = 128 << 20

var errOtherFile = fault.Refused(errors.New("the receipt is for another file; if it is not, check --format, --context and --prehash, and that a certificate, CRL or CSR is alone in its file"))

// verifyReceipted checks a file's signature, and that the file is the one of r.
func (f *verifyFlags) verifyReceipted(r *receipt.Receipt, job request.Input, name string, content io.Reader) (carried []byte, err error) {
	key := r.Manifest.Key.VerifyingKey
	if *f.format != formatRaw {
		if carried, err = f.format.verify(keyfile.Only(key), f.signature, content); err != nil {
			return nil, err
		}
		// No ML-DSA signature is valid for two messages, short of a collision in SHAKE.
		if !bytes.Equal(f.format.innerSignature(f.signature), r.Signature) {
			return nil, errOtherFile
		}
		return carried, nil
	}
	// A certificate or CRL is a little longer than what is signed of it, and its
	// PEM some times longer.
	start, err := io.ReadAll(io.LimitReader(content, min(4*min(r.Request.Size, maxSelfSigned)+1<<20, maxSelfSigned)))
	if err != nil {
		return nil, textfile.Unreadable(name, err)
	}
	rest := bufio.NewReader(content)
	_, end := rest.Peek(1)
	μ, err := f.mu(key, job, name, io.MultiReader(bytes.NewReader(start), rest))
	switch {
	case err != nil:
		return nil, err
	case *μ != r.Request.Mu && errors.Is(end, io.EOF) && job.Context == "" && job.PreHash == mldsa.Pure && isSignedObject(key, start, r):
		return nil, nil
	case *μ != r.Request.Mu:
		return nil, errOtherFile
	case f.namesSignature || exists(f.signature):
		return nil, f.verifyMu(key, μ)
	}
	return nil, nil // the receipt carries the signature
}

// isSignedObject reports whether file is the certificate, CRL or CSR that r's
// request and signature make, and nothing else.
func isSignedObject(key *mldsa.VerifyingKey, file []byte, r *receipt.Receipt) bool {
	blocks, err := textfile.Blocks(file)
	if err != nil || len(blocks) != 1 || !holdsOnly(file, blocks[0]) {
		return false
	}
	body, _ := tbs.Split(blocks[0].Bytes)
	csr, _ := tbs.JoinCSR(body, r.Signature) // nil is no file's
	if body == nil || !bytes.Equal(blocks[0].Bytes, tbs.Join(body, r.Signature)) && !bytes.Equal(blocks[0].Bytes, csr) {
		return false
	}
	hasher, err := key.NewMu(mldsa.Pure, "")
	if err != nil {
		return false
	}
	_, _ = hasher.Write(body) // never fails
	return hasher.Sum() == r.Request.Mu
}

// holdsOnly reports whether file is block, in DER or PEM. Text around PEM is not
// signed, and could be a script that would then pass for valid.
func holdsOnly(file []byte, block pem.Block) bool {
	if block.Type == "" {
		return bytes.Equal(file, block.Bytes)
	}
	squeezed := func(text []byte) []byte { return bytes.Join(bytes.Fields(text), nil) }
	return slices.Contains([]string{"CERTIFICATE", "X509 CRL", "CERTIFICATE REQUEST"}, block.Type) &&
		bytes.Equal(squeezed(textfile.Clean(file)), squeezed(pem.EncodeToMemory(&block)))
}

// innerSignature returns the one raw signature in a CMS or JWS file, or nil.
func (f *format) innerSignature(path string) []byte {
	if *f == formatJWS {
		text, _ := textfile.Read(path, jose.MaxSize) // no text does not parse
		if token, err := jose.Parse(string(text)); err == nil {
			return token.Signature()
		}
		return nil
	}
	data, _ := textfile.ReadRaw(path, cms.MaxSize) // likewise
	if signed, err := cms.Parse(data); err == nil {
		return signed.Signature()
	}
	return nil
}
