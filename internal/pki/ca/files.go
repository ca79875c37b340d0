package ca

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
)

const (
	maxFile    = 1 << 20  // a CSR, or a chain of certificates
	maxSerials = 64 << 20 // a list of serials
)

func unusable(path string, err error) error {
	return fault.Input(fmt.Errorf("cannot use %s: %w; check that it is the right file", path, err))
}

// ReadCSR reads a certificate request in PEM or DER. It checks no signature.
func ReadCSR(path string) (*x509.CertificateRequest, error) {
	der, err := textfile.ReadBlock(path, maxFile, "CERTIFICATE REQUEST", "NEW CERTIFICATE REQUEST")
	if err != nil {
		return nil, err
	}
	csr, err := x509.ParseCertificateRequest(der)
	if err != nil {
		if !strings.HasPrefix(err.Error(), "x509:") { // the others are dumps of ASN.1 tags
			err = errors.New("it is not a well-formed CSR")
		}
		return nil, unusable(path, err)
	}
	return csr, nil
}

// ReadCertificates reads one certificate in DER, or at least one in PEM.
func ReadCertificates(path string) ([]*x509.Certificate, error) {
	data, err := textfile.ReadRaw(path, maxFile)
	if err != nil {
		return nil, err
	}
	blocks, err := textfile.Blocks(data)
	if err != nil {
		return nil, unusable(path, err)
	}
	var all []*x509.Certificate
	for _, b := range blocks {
		if !slices.Contains([]string{"", "CERTIFICATE", "X509 CERTIFICATE"}, b.Type) {
			continue
		}
		c, err := x509.ParseCertificate(b.Bytes)
		if err != nil {
			return nil, unusable(path, fmt.Errorf("it is not a well-formed certificate (%w)", err))
		}
		all = append(all, c)
	}
	if len(all) == 0 {
		return nil, unusable(path, fmt.Errorf("it holds a block labelled %s and none labelled CERTIFICATE", blocks[0].Type))
	}
	return all, nil
}

// ReadSerials reads a serial from each line that is not blank or a # comment.
func ReadSerials(path string) ([]Serial, error) {
	text, err := textfile.Read(path, maxSerials)
	if err != nil {
		return nil, err
	}
	var serials []Serial
	number := 0
	for line := range strings.Lines(string(text)) {
		number++
		if line, _, _ = strings.Cut(line, "#"); strings.TrimSpace(line) == "" {
			continue
		}
		s, err := ParseSerial(strings.TrimSpace(line))
		if err != nil {
			return nil, fmt.Errorf("%s, line %d: %w", path, number, err)
		}
		serials = append(serials, s)
	}
	if len(serials) == 0 {
		return nil, unusable(path, errors.New("it holds no serial"))
	}
	return serials, nil
}
