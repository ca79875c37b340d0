package ceremony

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/base/wire"
	"github.com/quorate/quorate/internal/key/group"
)

const (
	helloFormat = "quorate-ceremony"
	maxTerm     = 80
)

// A term is one part of a proposal, in a form that names a disagreement.
type term struct{ name, value string }

// terms ends with the hash of the whole proposal, so that the others only serve
// to say what differs.
func (p *Proposal) terms() []term {
	base := "none"
	if p.Base != nil {
		base = fmt.Sprintf("%d (manifest %s)", p.Base.Epoch, p.Base.Hash().Short())
	}
	identities, addresses, chosen, clients := digest.New("ceremony/term"), digest.New("ceremony/term"), digest.New("ceremony/term"), digest.New("ceremony/term")
	for i, s := range p.Seats {
		identities.Digest(s.Identity.Fingerprint())
		addresses.String(s.Address)
		if s.Chosen {
			chosen.Uint(uint64(i))
		}
	}
	for _, c := range p.Clients {
		clients.String(c.Name).Digest(c.Fingerprint)
	}
	return []term{
		{"operation", p.Operation.String()},
		{"base epoch", base},
		{"parameter set", p.Params.Name},
		{"profile", string(p.Profile)},
		{"threshold", strconv.Itoa(p.Threshold)},
		{"number of signers", strconv.Itoa(p.Signers())},
		{"rule on external μ", strconv.FormatBool(p.ExternalMu)},
		{"epoch number", strconv.FormatUint(p.Epoch, 10)},
		{"list of identities", identities.Sum().Short()},
		{"list of addresses", addresses.Sum().Short()},
		{"choice of signers", chosen.Sum().Short()},
		{"list of clients", clients.Sum().Short()},
		{"deadline", p.Deadline.Format(time.RFC3339)},
		{"proposal's hash", p.hash.String()},
	}
}

// Terms lists the proposal's parts, for another participant to [Proposal.Compare].
func (p *Proposal) Terms() []string {
	var values []string
	for _, t := range p.terms() {
		values = append(values, t.value)
	}
	return values
}

// Compare names the first of another participant's terms that differs from p's.
func (p *Proposal) Compare(theirs []string) error { return compare(p.terms(), theirs) }

func compare(terms []term, theirs []string) error {
	if len(theirs) != len(terms) {
		return errors.New("it runs another release")
	}
	for i, t := range terms {
		if theirs[i] != t.value {
			return fmt.Errorf("the %s is %.80s there, and %s here", t.name, textfile.Visible(theirs[i]), t.value)
		}
	}
	return nil
}

// hello has everyone state the terms, a nonce that makes the view fresh, and its
// identity in the new epoch.
func (r *run) hello(ctx context.Context) (err error) {
	terms := r.terms()
	w := new(wire.Writer).Header(helloFormat, formatVersion)
	for _, t := range terms {
		w.String(t.value)
	}
	nonce := make([]byte, digest.Size)
	if _, err := io.ReadFull(r.rand, nonce); err != nil {
		return err
	}
	w.Fixed(nonce)
	r.next = r.Secrets.Identity
	if r.self().renews() {
		if r.next, err = group.NewIdentity(); err != nil {
			return err
		}
		w.Fixed(r.next.Public().Bytes())
	}

	hellos, err := r.broadcast(ctx, StepHello, r.everyone(), w.Finish())
	if err != nil {
		return err
	}
	r.identities = make([]*group.PublicIdentity, len(r.Seats))
	holder := map[digest.Digest]int{}
	for i, hello := range hellos {
		if r.identities[i], err = r.readHello(i, terms, hello); err != nil {
			return err
		}
		if other, taken := holder[r.identities[i].Fingerprint()]; taken {
			return r.abort(ErrMalformed, errors.New("two participants announce the same identity"), other, i)
		}
		holder[r.identities[i].Fingerprint()] = i
	}
	return nil
}

// renews reports whether the seat gets a new identity.
func (s *Seat) renews() bool { return !s.Newcomer() && !s.Leaves() }

func (r *run) readHello(from int, terms []term, hello []byte) (*group.PublicIdentity, error) {
	in := wire.NewReader(hello)
	in.Header(helloFormat, formatVersion)
	theirs := make([]string, len(terms))
	for i := range theirs {
		theirs[i] = in.String(maxTerm)
	}
	if err := compare(terms, theirs); err != nil && in.Err() == nil {
		return nil, r.abort(ErrTerms, err, from)
	}
	in.Next(digest.Size)
	seat := &r.Seats[from]
	id := seat.Identity
	if seat.renews() {
		id = group.ReadPublicIdentity(in)
	}
	if err := in.Finish(); err != nil {
		return nil, r.abort(ErrMalformed, err, from)
	}
	if seat.renews() && !r.fitsIdentity(seat, id) {
		return nil, r.abort(ErrMalformed, errors.New("its new identity is one of the old epoch's"), from)
	}
	return id, nil
}
