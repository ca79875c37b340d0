package main

import (
	"bytes"
	"crypto"
	"crypto/mldsa"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/pki/ca"
	"github.com/quorate/quorate/internal/pki/cms"
	"github.com/quorate/quorate/internal/pki/jose"
	"github.com/quorate/quorate/internal/pki/keyfile"
)

// A format is how a signature is packaged.
type format string

const (
	formatRaw format = "raw"
	formatCMS format = "cms"
	formatJWS format = "jws"
)

var formatSuffixes = map[format]string{formatRaw: ".sig", formatCMS: ".p7s", formatJWS: ".jws"}

// formatFlag adds --format.
func formatFlag(cmd *cobra.Command) *format {
	f := formatRaw
	cmd.Flags().Var(&f, "format", "the signature's `FORMAT`: raw (FILE.sig), cms (FILE.p7s) or jws (FILE.jws)")
	choices(cmd, "format", string(formatRaw), string(formatCMS), string(formatJWS))
	return &f
}

func (f *format) String() string { return string(*f) }
func (f *format) Type() string   { return "string" }
func (f *format) suffix() string { return formatSuffixes[*f] }

func (f *format) Set(name string) error {
	if *f = format(strings.ToLower(name)); f.suffix() == "" {
		return errors.New("use raw, cms or jws")
	}
	return nil
}

// check refuses the flags that the format has no place for. CMS and JWS both
// fix pure ML-DSA and the empty context.
func (f *format) check(cmd *cobra.Command) error {
	if cmd.Flags().Changed("no-wait") && *f != formatRaw {
		return usagef(cmd, "--no-wait goes only with --format raw, since request fetch writes no other; without it, sign waits for the approvals, for as long as --timeout")
	}
	for flag, needs := range map[string]format{
		"context": formatRaw, "prehash": formatRaw, "mu": formatRaw, "external-mu": formatRaw,
		"cert": formatCMS, "pem": formatCMS, "typ": formatJWS, "detached": formatJWS,
	} {
		if cmd.Flags().Changed(flag) && *f != needs {
			return usagef(cmd, "--%s goes only with --format %s", flag, needs)
		}
	}
	return nil
}

// An envelope is the format that sign writes, with its options.
type envelope struct {
	*format
	certificate string
	pem         bool
	jws         jose.Options
}

// envelopeFlags adds --format and the flags of each format.
func envelopeFlags(cmd *cobra.Command) *envelope {
	e := &envelope{format: formatFlag(cmd)}
	cmd.Flags().StringVar(&e.certificate, "cert", "", "cms: include this key's certificate, and any others in the `FILE`")
	cmd.Flags().BoolVar(&e.pem, "pem", false, "cms: write PEM, not DER")
	cmd.Flags().StringVar(&e.jws.Type, "typ", "", "jws: the header's `TYPE`, such as JWT")
	cmd.Flags().BoolVar(&e.jws.Detached, "detached", false, "jws: leave the payload out of the token")
	return e
}

// sign returns the CMS or JWS signature of content.
func (e *envelope) sign(signer crypto.Signer, content io.Reader) ([]byte, error) {
	if *e.format == formatJWS {
		payload, err := readPayload(content)
		if err != nil {
			return nil, err
		}
		token, err := jose.Sign(signer, payload, e.jws)
		return []byte(token), err
	}
	s := cms.Signer{Key: signer}
	var err error
	if e.certificate != "" {
		s.Chain, err = readChain(e.certificate, signer.Public())
	} else {
		s.KeyID, err = ca.KeyID(signer.Public())
	}
	if err != nil {
		return nil, err
	}
	der, err := s.Sign(content, time.Now())
	if err != nil || !e.pem {
		return der, err
	}
	return pem.EncodeToMemory(&pem.Block{Type: "CMS", Bytes: der}), nil
}

// readChain reads certificates in any order, and puts the first one for key at the front.
func readChain(path string, key crypto.PublicKey) ([]*x509.Certificate, error) {
	chain, err := ca.ReadCertificates(path)
	for i, c := range chain {
		if public, ok := c.PublicKey.(*mldsa.PublicKey); ok && public.Equal(key) {
			chain[0], chain[i] = c, chain[0]
			break
		}
	}
	return chain, err
}

func readPayload(content io.Reader) ([]byte, error) {
	payload, err := io.ReadAll(io.LimitReader(content, jose.MaxPayload+1))
	if err == nil && len(payload) > jose.MaxPayload {
		err = fmt.Errorf("a JWS payload has at most %d MiB; --format cms takes any size", jose.MaxPayload>>20)
	}
	return payload, fault.Input(err)
}

// verify checks the CMS or JWS signature in the file at path against content.
// With nil content, it checks and returns what the signature carries inside.
func (f *format) verify(keys *keyfile.PublicKeys, path string, content io.Reader) (carried []byte, err error) {
	if *f == formatJWS {
		return verifyJWS(keys, path, content)
	}
	key, err := keys.Choose("")
	if err != nil {
		return nil, err
	}
	data, err := textfile.ReadRaw(path, cms.MaxSize)
	if err != nil {
		return nil, err
	}
	signed, err := cms.Parse(data)
	if errors.Is(err, cms.ErrSMIME) {
		return nil, fault.Input(fmt.Errorf("cannot use %s: %w", path, err))
	} else if err != nil {
		return nil, malformedSignature(path, err)
	}
	if content == nil {
		if signed.Detached {
			return nil, fault.Input(fmt.Errorf("%s is a detached signature; name the file that it signs", path))
		}
		carried, content = signed.Content, bytes.NewReader(signed.Content)
	}
	if err := signed.Verify(key.Std(), content); err != nil {
		return nil, err
	}
	return carried, nil
}

func verifyJWS(keys *keyfile.PublicKeys, path string, content io.Reader) (carried []byte, err error) {
	text, err := textfile.Read(path, jose.MaxSize)
	if err != nil {
		return nil, err
	}
	token, err := jose.Parse(string(text))
	if err != nil {
		return nil, malformedSignature(path, err)
	}
	key, err := keys.Choose(token.KeyID())
	if err != nil {
		return nil, err
	}
	payload := token.Payload
	if content == nil {
		carried = payload
	} else if payload, err = readPayload(content); err != nil {
		return nil, err
	}
	if err = token.Verify(key.Std(), payload); err == nil {
		return carried, nil
	}
	if content == nil && len(payload) == 0 {
		err = fmt.Errorf("%w; the token carries none, so name the file that it signs", err)
	}
	return nil, err
}

// malformedSignature is a verdict, like a raw signature of the wrong length.
func malformedSignature(path string, err error) error {
	return fault.Refused(fmt.Errorf("cannot use %s: %w", path, err))
}
