package party

import (
	"bytes"
	"fmt"

	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/policy/kind"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/pki/dn"
	"github.com/quorate/quorate/internal/pki/tbs"
)

// describe adds to an entry what an auditor asks of a certificate, CRL or CSR.
func (s *sighting) describe(req *request.Request, e *audit.Entry) {
	if s.Len() == 0 {
		return
	}
	switch k, _, _ := kind.Of(req, bytes.NewReader(s.Bytes())); k { // memory can be read
	case kind.Certificate:
		if c, err := tbs.Certificate(s.Bytes()); err == nil {
			e.Kind, e.Subject, e.Serial = "certificate", dn.Format(c.RawSubject), fmt.Sprintf("%X", c.SerialNumber.Bytes())
		}
	case kind.CRL:
		e.Kind = "crl"
		if l, err := tbs.CRL(s.Bytes()); err == nil && l.Number != nil {
			e.CRLNumber = l.Number.String()
		}
	case kind.CSR:
		if r, err := tbs.CSR(s.Bytes()); err == nil {
			e.Kind, e.Subject = "csr", dn.Format(r.RawSubject)
		}
	default:
	}
}
