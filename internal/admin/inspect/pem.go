package inspect

import (
	"crypto/x509"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/pki/ca"
	"github.com/quorate/quorate/internal/pki/cms"
	"github.com/quorate/quorate/internal/pki/keyfile"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/protocol/ceremony"
)

// pemBlocks describes the first block of a kind that we know.
func pemBlocks(blocks []pem.Block) (*Report, error) {
	defer func() {
		for _, b := range blocks {
			clear(b.Bytes)
		}
	}()
	for _, b := range blocks {
		r, err := block(b)
		if errors.Is(err, errUnknown) {
			continue
		}
		if err == nil && len(blocks) > 1 {
			r.add("other blocks", fmt.Sprint(len(blocks)-1))
		}
		return r, err
	}
	return nil, errUnknown
}

type blockKind struct {
	label    string
	describe func(der []byte) (*Report, error)
}

var blockKinds = []blockKind{
	{"CERTIFICATE", certificate},
	{"CERTIFICATE REQUEST", certificateRequest},
	{"X509 CRL", revocationList},
	{"PUBLIC KEY", publicKey},
	{"PRIVATE KEY", privateKey},
	{"ENCRYPTED PRIVATE KEY", privateKey},
	{"CMS", signedData},
	{"PKCS7", signedData},
	{ceremony.CardLabel, card},
	{ceremony.ProposalLabel, parsed(ceremony.ParseProposal, proposal)},
	{ceremony.CertificateLabel, parsed(ceremony.ParseCertificate, epochCertificate)},
}

// block goes by the label, and tries every kind on bare DER.
func block(b pem.Block) (*Report, error) {
	for _, kind := range blockKinds {
		if b.Type != "" && b.Type != kind.label {
			continue
		}
		if r, err := kind.describe(b.Bytes); err == nil || b.Type != "" {
			return r, err
		}
	}
	if strings.HasPrefix(b.Type, "QUORATE ") {
		return approvalFile(pem.EncodeToMemory(&b))
	}
	return nil, errUnknown
}

func parsed[T *ceremony.Proposal | *ceremony.Certificate](parse func([]byte) (T, error), describe func(T) *Report) func([]byte) (*Report, error) {
	return func(data []byte) (*Report, error) {
		v, err := parse(data)
		if err != nil {
			return nil, err
		}
		return describe(v), nil
	}
}

func publicKey(der []byte) (*Report, error) {
	key, err := keyfile.ParsePublic(der)
	if err != nil {
		return nil, err
	}
	return (&Report{Kind: "public key"}).addKey(key), nil
}

func privateKey(der []byte) (*Report, error) {
	key, err := mldsa.ParsePKCS8(der)
	if err != nil {
		return nil, err
	}
	key.Wipe()
	return (&Report{Kind: "whole private key: keep it secret"}).addKey(key.Public.VerifyingKey), nil
}

func date(t time.Time) string { return t.UTC().Format(time.RFC3339) }

func certificate(der []byte) (*Report, error) {
	c, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, err
	}
	r := &Report{Kind: "certificate"}
	r.add("subject", ca.FormatName(c.RawSubject)).add("issuer", ca.FormatName(c.RawIssuer)).add("names", join(ca.Names(c)))
	r.add("serial", c.SerialNumber.Text(16)).add("valid", date(c.NotBefore)+" to "+date(c.NotAfter)).add("CA", yesNo(c.IsCA))
	if key, err := keyfile.ParsePublic(c.RawSubjectPublicKeyInfo); err == nil {
		return r.addKey(key), nil
	}
	return r.add("key algorithm", c.PublicKeyAlgorithm.String()), nil
}

func certificateRequest(der []byte) (*Report, error) {
	c, err := x509.ParseCertificateRequest(der)
	if err != nil {
		return nil, err
	}
	r := &Report{Kind: "certificate request"}
	return r.add("subject", ca.FormatName(c.RawSubject)).add("DNS names", join(c.DNSNames)).add("key algorithm", c.PublicKeyAlgorithm.String()), nil
}

func revocationList(der []byte) (*Report, error) {
	c, err := x509.ParseRevocationList(der)
	if err != nil {
		return nil, err
	}
	r := &Report{Kind: "certificate revocation list"}
	r.add("issuer", ca.FormatName(c.RawIssuer)).add("valid", date(c.ThisUpdate)+" to "+date(c.NextUpdate))
	return r.add("entries", fmt.Sprint(len(c.RevokedCertificateEntries))), nil
}

func signedData(der []byte) (*Report, error) {
	s, err := cms.Parse(der)
	if err != nil {
		return nil, err
	}
	return (&Report{Kind: "CMS signature"}).add("detached", yesNo(s.Detached)), nil
}

func card(data []byte) (*Report, error) {
	c, err := ceremony.ParseCard(data)
	if err != nil {
		return nil, err
	}
	r := &Report{Kind: "card"}
	return r.add("role", c.Role.String()).add("name", c.Name).add("address", c.Address).add("identity", c.Identity.Fingerprint().String()), nil
}

func proposal(p *ceremony.Proposal) *Report {
	return (&Report{Kind: "roster or proposal"}).addLines("terms", p.Describe())
}

func epochCertificate(c *ceremony.Certificate) *Report {
	r := &Report{Kind: "epoch certificate", Group: Summarize(c.Manifest)}
	return r.add("operation", c.Proposal.Operation.String()).add("consents", fmt.Sprint(len(c.Consents))).add("signatures", fmt.Sprint(len(c.Signatures)))
}

func approvalFile(text []byte) (*Report, error) {
	if e, err := async.DecodeEnvelope(text); err == nil {
		return (&Report{Kind: "signer's decision"}).add("request", e.Request.String()), nil
	}
	papers, err := async.DecodePapers(text)
	if err != nil {
		return nil, err
	}
	q := papers.Request
	r := &Report{Kind: "request for approval, not verified (quorate approve does that)"}
	r.add("request", q.Hash().String()).add("client", q.Client.Fingerprint().String()).add("name", q.Name).add("reason", q.Reason)
	if !q.External {
		r.add("context", q.Context).add("size", fmt.Sprint(q.Size, " bytes")).add("SHA-256", hex.EncodeToString(q.SHA256[:]))
	}
	return r.add("deadline", date(q.Deadline)), nil
}
