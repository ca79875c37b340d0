package ceremony

import (
	"encoding/base32"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
)

// A Fingerprint is the first 160 bits of a hash, written for people to compare.
// Whoever puts a roster together would need 2^80 tries to show two operators
// different rosters under one fingerprint.
type Fingerprint string

// Fingerprint is what operators confirm to each other: eight groups of four
// letters and digits.
func (p *Proposal) Fingerprint() Fingerprint {
	var groups []string
	for four := range slices.Chunk([]byte(base32.StdEncoding.EncodeToString(p.hash[:20])), 4) {
		groups = append(groups, string(four))
	}
	return Fingerprint(strings.Join(groups, "-"))
}

// Matches reports whether someone typed f, in any letter case and grouping.
func (f Fingerprint) Matches(typed string) bool {
	bare := func(r rune) rune {
		if r == '-' || unicode.IsSpace(r) {
			return -1
		}
		return unicode.ToUpper(r)
	}
	return strings.Map(bare, typed) == strings.Map(bare, string(f))
}

// ShortIdentity is the first half of an identity's fingerprint as other commands
// print it. To pass for a given identity would take 2^128 tries.
func ShortIdentity(fingerprint digest.Digest) string { return fingerprint.String()[:digest.Size] }

// Describe says exactly what the proposal does, for a person who is asked to
// consent. It is derived from the proposal alone and leaves none of it out.
func (p *Proposal) Describe() string { return p.DescribeWith(nil) }

// DescribeWith is Describe, with the names of the base epoch's members.
func (p *Proposal) DescribeWith(names group.Names) string {
	var b strings.Builder
	row := func(label, format string, args ...any) {
		fmt.Fprintf(&b, "%-13s %s\n", label, fmt.Sprintf(format, args...))
	}
	if base := p.Base; base == nil {
		row("Operation", "make a new %s key, as epoch %d", p.Params, p.Epoch)
		row("Profile", "%s", p.Profile)
		row("Threshold", "%d of %d", p.Threshold, p.Signers())
		row("External μ", "%s", map[bool]string{false: "refused", true: "allowed"}[p.ExternalMu])
	} else {
		row("Operation", "%s, from epoch %d (manifest %s) to epoch %d", p.Operation, base.Epoch, base.Hash().Short(), p.Epoch)
		row("Key", "%s, %s, profile %s: unchanged", base.KeyID().Short(), p.Params, p.Profile)
		if base.Threshold == p.Threshold && base.Signers() == p.Signers() {
			row("Threshold", "%d of %d: unchanged", p.Threshold, p.Signers())
		} else {
			row("Threshold", "CHANGES from %d of %d to %d of %d", base.Threshold, base.Signers(), p.Threshold, p.Signers())
		}
	}
	for _, s := range p.Seats {
		if !s.Leaves() {
			row(s.New.String(), "%s", s.describe(names))
		}
	}
	for _, party := range p.Departures() {
		line := fmt.Sprintf("the present %s, identity %s", names.Of(party), ShortIdentity(p.Base.Identity(party).Fingerprint()))
		if seat, ok := p.Find(p.Base.Identity(party).Fingerprint()); ok {
			line += p.Seats[seat].at()
		}
		row("LEAVES", "%s", line)
	}
	for _, c := range p.Clients {
		row("Client", "%s, identity %s, allowed by each newcomer", c.Name, ShortIdentity(c.Fingerprint))
	}
	row("Trust", "%s", p.trust())
	row("Deadline", "%s", p.Deadline.Format(time.RFC3339))
	row("Fingerprint", "%s", p.Fingerprint())
	return b.String()
}

func (s *Seat) describe(names group.Names) string {
	switch {
	case s.Newcomer():
		return fmt.Sprintf("NEW, identity %s%s", ShortIdentity(s.Identity.Fingerprint()), s.at())
	case s.Old != s.New:
		return fmt.Sprintf("RENUMBERED: the present %s%s", names.Of(s.Old), s.at())
	case names[s.Old] != "":
		return fmt.Sprintf("%q stays%s", names[s.Old], s.at())
	}
	return "stays" + s.at()
}

func (s *Seat) at() string {
	if s.Address == "" {
		return ""
	}
	return ", at " + s.Address
}

// Departures lists the parties of the base epoch that have no place in the new one.
func (p *Proposal) Departures() []group.Party {
	if p.Base == nil {
		return nil
	}
	return slices.DeleteFunc(p.Base.Parties(), func(party group.Party) bool {
		return slices.ContainsFunc(p.Seats, func(s Seat) bool { return s.Old == party && !s.Leaves() })
	})
}

// Turnover lists, for a log, who joins in a reshare and who leaves.
func (p *Proposal) Turnover(names group.Names) (joined, left []string) {
	for _, s := range p.Seats {
		if s.Newcomer() && p.Base != nil {
			joined = append(joined, fmt.Sprintf("%s, identity %s", s.New, ShortIdentity(s.Identity.Fingerprint())))
		}
	}
	for _, party := range p.Departures() {
		left = append(left, fmt.Sprintf("%s, identity %s", names.Of(party), ShortIdentity(p.Base.Identity(party).Fingerprint())))
	}
	return joined, left
}

// trust says who could learn the key during the ceremony.
func (p *Proposal) trust() string {
	var names []string
	for _, i := range p.chosen() {
		party := p.Seats[i].Old
		if p.Operation == Genesis {
			party = p.Seats[i].New
		}
		names = append(names, party.String())
	}
	chosen := strings.Join(names, ", ")
	if p.Base != nil {
		chosen = "the present " + chosen
	}
	switch {
	case p.Profile == group.ProfileCoordinator && p.Operation == Reshare:
		return "the coordinator listed above rebuilds the whole key from the shares of " + chosen
	case p.Profile == group.ProfileCoordinator:
		return "the coordinator listed above sees the whole key"
	case p.Operation == Refresh:
		return "nobody sees the key; every party gets a new identity key, and every signer a new share"
	case p.Profile == group.ProfileMPC:
		return "nobody sees the key, unless all of these collude: " + chosen
	case p.Operation == Reshare:
		return "nobody sees the key, unless the two servers listed above collude; they get halves of the shares of " + chosen
	}
	return "nobody sees the key, unless the two servers listed above collude"
}
