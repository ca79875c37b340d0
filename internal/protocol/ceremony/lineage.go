package ceremony

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"slices"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
)

const (
	// BranchesDir, in a client's home, holds the certificates that it has verified
	// and not accepted, by manifest hash. Its own epoch may descend from them.
	BranchesDir = "branches"
	// seatedFile is where the first release kept the last proposal that it sat in.
	seatedFile = "proposals/seated"
	// maxVerified bounds the epochs of other branches that a Ledger remembers.
	maxVerified = 1024
)

// An ancestry is one epoch's place among the others.
type ancestry struct {
	hash, previous   digest.Digest
	epoch, baseEpoch uint64
	threshold        int
	// origins is set for a reshare, and says who has each place.
	origins map[group.Party]origin
}

// An origin is a place in some manifest, or a newcomer's identity and no place.
type origin struct {
	source digest.Digest
	place  group.Party
}

// ancestryOf takes a nil proposal for an epoch that is no reshare.
func ancestryOf(m *group.Manifest, p *Proposal) *ancestry {
	r := &ancestry{hash: m.Hash(), previous: m.Previous, epoch: m.Epoch, threshold: m.Threshold}
	if p == nil || p.Operation != Reshare {
		return r
	}
	r.baseEpoch, r.origins = p.Base.Epoch, map[group.Party]origin{}
	for _, s := range p.Seats {
		if s.Newcomer() {
			r.origins[s.New] = origin{source: s.Identity.Fingerprint()}
		} else if !s.Leaves() {
			r.origins[s.New] = origin{m.Previous, s.Old}
		}
	}
	return r
}

// A lineage has the epochs that a home has signed, accepted or verified, by
// manifest hash.
type lineage map[digest.Digest]*ancestry

// knows reports whether a certificate from this base is to be trusted.
func (h lineage) knows(base digest.Digest) bool {
	for _, r := range h {
		if r.hash == base || r.previous == base {
			return true
		}
	}
	return false
}

// line lists an epoch and those from which it descends, as far as they are known.
func (h lineage) line(from digest.Digest) (line []*ancestry) {
	for r := h[from]; r != nil; r = h[r.previous] {
		line = append(line, r)
	}
	return line
}

// descends reports whether epoch is ancestor, or descends from it.
func (h lineage) descends(epoch, ancestor digest.Digest) bool {
	return epoch == ancestor || slices.ContainsFunc(h.line(epoch), func(r *ancestry) bool { return r.previous == ancestor })
}

// rootEpoch returns the number of the base at which an epoch's known line ends.
func (h lineage) rootEpoch(of digest.Digest) uint64 {
	if line := h.line(of); len(line) > 0 {
		return line[len(line)-1].baseEpoch
	}
	return 0
}

// holders says who has the places of a reshare, or of any epoch, in terms that
// hold across branches: identities change with every epoch.
func (h lineage) holders(epoch digest.Digest, places []group.Party) map[origin]bool {
	holders, line := map[origin]bool{}, h.line(epoch)
	for _, place := range places {
		o := origin{epoch, place}
		for _, r := range line {
			if r.origins == nil {
				o.source = r.previous
			} else if o = r.origins[o.place]; o.source != r.previous {
				break
			}
		}
		holders[o] = true
	}
	return holders
}

// sameGroup reports whether a reshare has the parties and the threshold of m.
func (h lineage) sameGroup(reshare *ancestry, m *group.Manifest) bool {
	places := slices.Collect(maps.Keys(reshare.origins))
	return reshare.threshold == m.Threshold && maps.Equal(h.holders(reshare.hash, places), h.holders(m.Hash(), m.Parties()))
}

// lineage reads the home's. A file that cannot be read only leaves its epoch out,
// since an old one must not keep the home from moving on.
func (l *Ledger) lineage() (lineage, error) {
	certified, err1 := l.home.Certified()
	pending, err2 := l.home.Pending()
	passed, err3 := l.home.Passed()
	branches, err4 := l.home.ListFiles(BranchesDir)
	if err := errors.Join(err1, err2, err3, err4); err != nil {
		return nil, err
	}
	h := maps.Clone(l.verified)
	for _, name := range branches {
		var hash digest.Digest
		if hash.UnmarshalText([]byte(name)) == nil && h[hash] == nil {
			if c := l.Branch(hash); c != nil {
				h[hash] = ancestryOf(c.Manifest, c.Proposal)
			}
		}
	}
	for _, n := range slices.Concat(certified, pending, passed) {
		if r := l.ancestry(n, slices.Contains(certified, n)); r != nil {
			h[r.hash] = r
		}
	}
	return h, nil
}

// Knows reports whether the home can verify a certificate from this base.
func (l *Ledger) Knows(base digest.Digest) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	h, _ := l.lineage() // without one it knows none
	return h.knows(base)
}

// ancestry returns one of the home's own epochs, or nil if it cannot be read.
func (l *Ledger) ancestry(n uint64, certified bool) *ancestry {
	if l.own[n] != nil {
		return l.own[n]
	}
	e, err := l.home.Epoch(n)
	if err != nil {
		return nil
	}
	var p *Proposal
	if !certified {
		p = l.Proposal(n)
	} else if c := l.Reshare(n); c != nil {
		p = c.Proposal
	}
	l.own[n] = ancestryOf(e.Manifest, p)
	return l.own[n]
}

// remember keeps a verified certificate of another branch, so that those which
// follow it can be verified too.
func (l *Ledger) remember(s *State, c *Certificate) error {
	if len(l.verified) >= maxVerified {
		clear(l.verified)
	}
	l.verified[c.Manifest.Hash()] = ancestryOf(c.Manifest, c.Proposal)
	if s.Current.Party != group.Client {
		return nil
	}
	return l.home.WriteFile(path.Join(BranchesDir, c.Manifest.Hash().String()), c.Marshal())
}

// Branch returns a certificate from BranchesDir, or nil.
func (l *Ledger) Branch(manifest digest.Digest) *Certificate {
	data, _ := l.home.ReadFile(path.Join(BranchesDir, manifest.String())) // no data does not parse
	if c, err := ParseCertificate(data); err == nil && c.Manifest.Hash() == manifest && c.Verify() == nil {
		return c
	}
	return nil
}

// Proposal returns that of a pending or passed epoch, or nil if the home has none.
func (l *Ledger) Proposal(n uint64) *Proposal {
	data, err := l.home.Proposal(n)
	if errors.Is(err, fs.ErrNotExist) {
		data, _ = l.home.ReadFile(seatedFile)
	}
	if p, err := ParseProposal(data); err == nil && p.Epoch == n {
		return p
	}
	return nil
}

// Reshare returns the certificate of one of the home's epochs, if that was a
// reshare and it can be read.
func (l *Ledger) Reshare(n uint64) *Certificate {
	data, _ := l.home.Certificate(n)
	if op, _, err := PeekCertificate(data); err != nil || op != Reshare {
		return nil
	}
	c, _ := ParseCertificate(data)
	return c
}

// Reshares returns those from which the current epoch descends, itself included,
// as far back as the home knows. The latest is first.
func (l *Ledger) Reshares() ([]*Proposal, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s, err := l.state()
	if err != nil || s.Current == nil {
		return nil, err
	}
	h, err := l.lineage()
	if err != nil {
		return nil, err
	}
	var reshares []*Proposal
	for _, r := range h.line(s.Current.Manifest.Hash()) {
		if r.origins == nil {
			continue
		}
		c := l.Reshare(r.epoch)
		if c == nil || c.Manifest.Hash() != r.hash {
			c = l.Branch(r.hash)
		}
		if c == nil {
			return nil, fmt.Errorf("%s has no certificate of the reshare to epoch %d", l.home.Dir(), r.epoch)
		}
		reshares = append(reshares, c.Proposal)
	}
	return reshares, nil
}
