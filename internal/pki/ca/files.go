package ca

import (
	"crypto/x509"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
)

const (
	maxFile    = 1 << 20  // a CSR, or a chain of certificates
	maxSerials = 64 << 20 // a list of serials, or a CRL
)

func unusable(path string, err error) error {
	return fault.Input(fmt.Errorf("cannot use %s: %w; check that it is the right file", path, err))
}

// ReadCSR reads a certificate request in PEM or DER. It checks no signature.
func ReadCSR(path string) (*CSR, error) {
	der, err := textfile.ReadBlock(path, maxFile, "CERTIFICATE REQUEST", "NEW CERTIFICATE REQUEST")
	if err != nil {
		return nil, err
	}
	csr, err := ParseCSR(der)
	if err != nil {
		return nil, unusable(path, err)
	}
	return csr, nil
}

// ReadCertificates is ParseCertificates on a file.
func ReadCertificates(path string) ([]*x509.Certificate, error) {
	data, err := textfile.ReadRaw(path, maxFile)
	if err != nil {
		return nil, err
	}
	all, err := ParseCertificates(data)
	if err != nil {
		return nil, unusable(path, err)
	}
	return all, nil
}

// ReadCRL reads a CRL in PEM or DER. It checks no signature.
func ReadCRL(path string) (*x509.RevocationList, error) {
	der, err := textfile.ReadBlock(path, 2*maxSerials, "X509 CRL")
	if err != nil {
		return nil, err
	}
	crl, err := x509.ParseRevocationList(der)
	if err != nil {
		return nil, unusable(path, fmt.Errorf("it is not a well-formed CRL (%w)", err))
	}
	return crl, nil
}

// A Revocation withdraws one certificate.
type Revocation struct {
	Serial Serial
	Reason Reason
	At     time.Time
}

// ReadSerials reads a serial from each line that is not blank or a # comment, or
// the revoked rows of the index of `openssl ca`. usual gives the date and reason
// of those that come without.
func ReadSerials(path string, usual Revocation) ([]Revocation, error) {
	text, err := textfile.Read(path, maxSerials)
	if err != nil {
		return nil, err
	}
	all, err := parseSerials(string(text), usual)
	if err != nil {
		return nil, fault.Input(fmt.Errorf("%s, %w", path, err))
	}
	if len(all) == 0 {
		return nil, unusable(path, errors.New("it holds no serial to revoke"))
	}
	return all, nil
}

// indexRow has the status, the expiry, any revocation with its reason, and the serial.
var indexRow = regexp.MustCompile(`^([VRE])\s+\d{12,14}Z\s+(?:(\d{12,14}Z)(?:,([^,\s]+)\S*)?\s+)?([0-9A-Fa-f]+)\s`)

func parseSerials(text string, usual Revocation) (all []Revocation, err error) {
	number := 0
	for line := range strings.Lines(text) {
		number++
		r := usual
		if row := indexRow.FindStringSubmatch(strings.TrimSpace(line)); row != nil {
			if row[1] != "R" {
				continue
			}
			err = r.readRow(row[2], row[3], row[4])
		} else if line, _, _ = strings.Cut(line, "#"); serialLabel.ReplaceAllString(tidy(line), "") == "" {
			continue // OpenSSL puts a long serial on the line after its label
		} else {
			r.Serial, err = ParseSerial(strings.TrimSpace(line))
		}
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", number, err)
		}
		all = append(all, r)
	}
	return all, nil
}

func (r *Revocation) readRow(date, reason, serial string) (err error) {
	if len(date) == len("YYMMDDhhmmssZ") { // RFC 5280, section 4.1.2.5.1
		if date < "50" {
			date = "20" + date
		} else {
			date = "19" + date
		}
	}
	if r.At, err = time.Parse("20060102150405Z", date); err != nil {
		return errors.New("the row is marked R, and has no valid date of revocation")
	}
	switch strings.ToLower(reason) {
	case "":
	case "keytime":
		r.Reason, err = ParseReason("keyCompromise")
	case "cakeytime":
		r.Reason, err = ParseReason("CACompromise")
	case "certificatehold", "holdinstruction", "removefromcrl":
		err = fmt.Errorf("%s is not final, and a revocation here is; remove the row, or give it another reason", reason)
	default:
		r.Reason, err = ParseReason(reason)
	}
	if err == nil {
		r.Serial, err = ParseSerial("0x" + serial)
	}
	return err
}
