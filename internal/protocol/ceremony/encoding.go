package ceremony

import (
	"encoding/pem"
	"fmt"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/base/wire"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
)

// MaxRecordSize bounds a card, a proposal or a certificate. The largest
// certificate, which replaces all 255 signers, takes under 5 MiB.
const MaxRecordSize = 6 << 20

// The PEM labels of the files that operators pass around.
const (
	CardLabel        = "QUORATE CARD"
	ProposalLabel    = "QUORATE PROPOSAL"
	CertificateLabel = "QUORATE EPOCH CERTIFICATE"
)

const (
	proposalFormat    = "quorate-proposal"
	certificateFormat = "quorate-certificate"
	cardFormat        = "quorate-card"
	formatVersion     = 1

	maxSeats   = 2*group.MaxSigners + 2
	maxClients = 1024
	maxName    = 64
	maxAddress = 270
	// maxUnix is the last second of the year 9999.
	maxUnix = 253402300799
)

// Marshal returns the binary encoding, which is the one that is hashed.
func (p *Proposal) Marshal() []byte {
	var base []byte
	if p.Base != nil {
		base = p.Base.Marshal()
	}
	w := new(wire.Writer).Header(proposalFormat, formatVersion)
	w.Uint8(uint8(p.Operation)).Bytes(base).Uint64(p.Epoch).Uint64(uint64(p.Deadline.Unix()))
	w.String(p.Params.Name).String(string(p.Profile)).Count(p.Threshold).Bool(p.ExternalMu)
	w.Count(len(p.Seats))
	for _, s := range p.Seats {
		writeParty(w, s.Old)
		writeParty(w, s.New)
		w.Bool(s.Chosen).String(s.Address)
		if s.Newcomer() {
			w.Fixed(s.Identity.Bytes())
		}
	}
	w.Count(len(p.Clients))
	for _, c := range p.Clients {
		w.String(c.Name).Fixed(c.Fingerprint[:])
	}
	return w.Finish()
}

// ParseProposal reads what Marshal wrote.
func ParseProposal(data []byte) (*Proposal, error) {
	r := wire.NewReader(data)
	r.Header(proposalFormat, formatVersion)
	p := Proposal{Operation: Operation(r.Uint8())}
	var err error
	if base := r.Bytes(group.MaxManifestSize); len(base) > 0 {
		if p.Base, err = group.ParseManifest(base); err != nil {
			return nil, err
		}
	}
	p.Epoch = r.Uint64()
	deadline, params := r.Uint64(), r.String(maxName)
	if p.Params, err = mldsa.ParamsByName(params); err != nil || p.Params.Name != params {
		r.Fail("it names an unknown parameter set")
	}
	if deadline > maxUnix {
		r.Fail("its deadline is out of range")
	}
	p.Deadline = time.Unix(int64(deadline), 0)
	p.Profile, p.Threshold, p.ExternalMu = group.Profile(r.String(maxName)), r.Count(group.MaxSigners), r.Bool()
	p.Seats = make([]Seat, r.Count(maxSeats))
	for i := range p.Seats {
		s := Seat{Old: readParty(r), New: readParty(r), Chosen: r.Bool(), Address: r.String(maxAddress)}
		if s.Newcomer() {
			s.Identity = group.ReadPublicIdentity(r)
		} else if p.Base != nil {
			s.Identity = p.Base.Identity(s.Old)
		}
		p.Seats[i] = s
	}
	p.Clients = make([]Client, r.Count(maxClients))
	for i := range p.Clients {
		p.Clients[i].Name = r.String(maxName)
		r.Fixed(p.Clients[i].Fingerprint[:])
	}
	if err := r.Finish(); err != nil {
		return nil, err
	}
	return NewProposal(p)
}

func writeParty(w *wire.Writer, p group.Party) { w.Uint8(uint8(p.Role)).Uint8(uint8(p.Index)) }

// readParty leaves it to NewProposal to refuse a party that does not exist.
func readParty(r *wire.Reader) group.Party {
	return group.Party{Role: group.Role(r.Uint8()), Index: int(r.Uint8())}
}

// Marshal returns the binary encoding, which is what a home stores.
func (c *Certificate) Marshal() []byte {
	proposal, manifest := c.Proposal.Marshal(), c.Manifest.Marshal()
	w := wire.NewWriter(len(proposal) + len(manifest) + (len(c.Consents)+len(c.Signatures)+1)*(group.SignatureSize+8))
	w.Header(certificateFormat, formatVersion).Bytes(proposal).Bytes(manifest).Fixed(c.Transcript[:])
	w.Count(len(c.Consents))
	for _, consent := range c.Consents {
		w.Count(consent.Signer).Bytes(consent.Signature)
	}
	w.Count(len(c.Signatures))
	for _, signature := range c.Signatures {
		w.Bytes(signature)
	}
	return w.Finish()
}

// ParseCertificate reads what Marshal wrote. It does not verify it.
func ParseCertificate(data []byte) (*Certificate, error) {
	r := wire.NewReader(data)
	r.Header(certificateFormat, formatVersion)
	proposal, manifest := r.Bytes(MaxRecordSize), r.Bytes(group.MaxManifestSize)
	c := new(Certificate)
	r.Fixed(c.Transcript[:])
	c.Consents = make([]Consent, r.Count(group.MaxSigners))
	for i := range c.Consents {
		c.Consents[i] = Consent{Signer: r.Count(group.MaxSigners), Signature: r.Bytes(group.SignatureSize)}
	}
	c.Signatures = make([][]byte, r.Count(maxSeats))
	for i := range c.Signatures {
		c.Signatures[i] = r.Bytes(group.SignatureSize)
	}
	err := r.Finish()
	if err == nil {
		c.Proposal, err = ParseProposal(proposal)
	}
	if err == nil {
		c.Manifest, err = group.ParseManifest(manifest)
	}
	if err != nil {
		return nil, err
	}
	return c, nil
}

// PeekCertificate returns the operation and the epoch number in an encoded
// certificate, far faster than ParseCertificate and without its checks.
func PeekCertificate(data []byte) (Operation, uint64, error) {
	outer := wire.NewReader(data)
	outer.Header(certificateFormat, formatVersion)
	r := wire.NewReader(outer.Bytes(MaxRecordSize))
	r.Header(proposalFormat, formatVersion)
	op, _, epoch := Operation(r.Uint8()), r.Bytes(group.MaxManifestSize), r.Uint64()
	return op, epoch, r.Err()
}

// PEM returns the contents of a proposal's or a roster's file.
func (p *Proposal) PEM() []byte { return armor(ProposalLabel, p.Marshal()) }

func armor(label string, record []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: label, Bytes: record})
}

// ReadProposal reads the file of a proposal or a roster.
func ReadProposal(path string) (*Proposal, error) {
	return readRecord(path, ProposalLabel, "a roster or a proposal", ParseProposal)
}

// ReadCertificate reads a certificate from its PEM file, or from a home's copy.
func ReadCertificate(path string) (*Certificate, error) {
	return readRecord(path, CertificateLabel, "an epoch's certificate", ParseCertificate)
}

// ReadCard reads the file of a card.
func ReadCard(path string) (*Card, error) { return readRecord(path, CardLabel, "a card", ParseCard) }

func readRecord[T any](path, label, what string, parse func([]byte) (*T, error)) (*T, error) {
	// Base64 in UTF-16 takes under three times the room.
	data, err := textfile.ReadRaw(path, 3*MaxRecordSize)
	if err != nil {
		return nil, err
	}
	if record, err := parse(data); err == nil {
		return record, nil
	}
	var record *T
	if data, err = textfile.Block(data, label); err == nil {
		record, err = parse(data)
	}
	if err != nil {
		return nil, fault.Input(fmt.Errorf("%s is not %s: %w; ask its sender for a fresh copy", path, what, err))
	}
	return record, nil
}
