package ceremony

import (
	"errors"
	"fmt"
	"slices"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
)

// Accept begins the epoch of c if the rules allow it, and erases the secrets of
// all lower ones. It reports whether the home has moved. A certificate that the
// home has left behind is no error, unless it raises the alarm. After an error
// the home keeps every share that it had.
//
// Anyone may have sent c, so no signature is checked before its base is known.
// Only a client's home needs to be unlocked.
func (l *Ledger) Accept(c *Certificate) (bool, error) {
	if matters, err := l.screen(c); !matters {
		return false, err
	}
	if err := c.Verify(); err != nil {
		return false, fault.Refused(fmt.Errorf("the certificate of epoch %d is not valid: %w", c.Manifest.Epoch, err))
	}
	return l.accept(c)
}

// screen reports whether c would be news, and to be trusted, if it is valid.
func (l *Ledger) screen(c *Certificate) (bool, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s, err := l.state()
	if err != nil {
		return false, err
	}
	m, base := c.Manifest, c.Proposal.Base
	if signed, err := l.signed(s, m); signed || err != nil {
		return signed, err
	}
	if s.Current != nil && m.Hash() == s.Current.Manifest.Hash() {
		return false, nil
	}
	if s.Current != nil && base != nil && base.Hash() == s.Current.Manifest.Hash() {
		return true, nil
	}
	h, err := l.lineage()
	if err != nil {
		return false, err
	}
	// Anyone can make up a base with this key.
	known := base != nil && h.knows(base.Hash())
	switch {
	case s.Current == nil && known:
		return true, nil
	case s.Current == nil:
		return false, errUnsigned(m)
	case h.descends(s.Current.Manifest.Hash(), m.Hash()):
		return false, nil
	case known && sameKey(base.Key, s.Current.Manifest.Key):
		return true, nil
	case m.Epoch < s.Number():
		return false, nil
	case base == nil || base.KeyID() != s.Current.Manifest.KeyID():
		return false, fault.Refused(fmt.Errorf("%w: epoch %d belongs to another group", ErrBase, m.Epoch))
	case base.Epoch > s.Number():
		return false, errGap(s, c)
	}
	return false, fault.Refused(fmt.Errorf("%w: epoch %d follows a manifest that this home has never had", ErrBase, m.Epoch))
}

func errUnsigned(m *group.Manifest) error {
	return fault.Refused(fmt.Errorf("%w: this home belongs to no group and has not signed epoch %d", ErrBase, m.Epoch))
}

func errGap(s *State, c *Certificate) error {
	return fault.Refused(fmt.Errorf("%w: epoch %d follows epoch %d, and this home is at epoch %d; give quorate catch-up the certificates in between, from a home of that time, or make a client's home anew with quorate client new",
		ErrGap, c.Manifest.Epoch, c.Proposal.Base.Epoch, s.Number()))
}

// accept is Accept for a valid certificate that the home has signed, or whose
// base it knows.
func (l *Ledger) accept(c *Certificate) (bool, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s, err := l.state()
	if err != nil {
		return false, err
	}
	m := c.Manifest
	signed, err := l.signed(s, m)
	if err != nil {
		return false, err
	}
	switch {
	case signed && s.Current != nil && !sameKey(m.Key, s.Current.Manifest.Key):
		// A withheld attempt at a genesis must never displace the key in use.
		return false, l.fork(s, c)
	case signed:
	case s.Current == nil:
		return false, errUnsigned(m)
	case m.Epoch <= s.Number(), m.Previous != s.Current.Manifest.Hash() && s.Current.Party != group.Client:
		return false, l.detached(s, c)
	case slices.Contains(s.Pending, m.Epoch):
		return false, l.fork(s, c)
	default:
		if err := l.stageUnsigned(s, c); err != nil {
			return false, err
		}
	}
	if err := l.notePassed(s, c); err != nil {
		return false, err
	}
	if err := l.home.Activate(m.Epoch, c.Marshal()); err != nil {
		return false, err
	}
	delete(l.own, m.Epoch) // its certificate may say more than was known
	if l.justStaged(m) {
		l.cached = l.staged
	}
	return true, nil
}

func (l *Ledger) justStaged(m *group.Manifest) bool {
	return l.staged != nil && l.staged.Manifest.Hash() == m.Hash()
}

// signed reports whether m is one of the home's pending epochs.
func (l *Ledger) signed(s *State, m *group.Manifest) (bool, error) {
	if !slices.Contains(s.Pending, m.Epoch) {
		return false, nil
	}
	if l.justStaged(m) {
		return true, nil
	}
	pending, err := l.home.Epoch(m.Epoch)
	return err == nil && pending.Manifest.Hash() == m.Hash(), err
}

// stageUnsigned stores an epoch in which this home took no part: it is a
// client's, or its party has left.
func (l *Ledger) stageUnsigned(s *State, c *Certificate) error {
	if s.Current.Party == group.Client {
		return l.stageClient(c.Manifest)
	}
	// If the group's own homes are lost and restored from such copies, their
	// shares are all that is left of the key.
	if s.Current.Holds() && slices.ContainsFunc(c.Proposal.Seats, func(seat Seat) bool { return seat.Old == s.Current.Party }) {
		return fault.Refused(fmt.Errorf("%w: %s took part in epoch %d, and %s knows nothing of it; restore a newer backup, or replace this home with quorate reshare",
			ErrStale, s.Current.Party, c.Manifest.Epoch, l.home.Dir()))
	}
	return l.home.Stage(c.Manifest, nil)
}

func (l *Ledger) stageClient(m *group.Manifest) error {
	id, err := l.home.Identity()
	if err != nil {
		return err
	}
	defer id.Wipe()
	return l.home.Stage(m, &group.Secrets{Party: group.Client, Identity: id})
}

// detached deals with a verified certificate that the home may not accept.
func (l *Ledger) detached(s *State, c *Certificate) error {
	h, err := l.lineage()
	if err != nil {
		return err
	}
	m, current := c.Manifest, s.Current.Manifest.Hash()
	if h.descends(current, m.Hash()) {
		return nil
	}
	if h.descends(m.Previous, current) {
		return errGap(s, c)
	}
	if err := l.remember(s, c); err != nil {
		return err
	}
	// A lower refresh may only be late, and a reshare that the home signed was
	// judged when it was passed. What lies before its own line it cannot judge.
	own := l.own[m.Epoch] != nil && l.own[m.Epoch].hash == m.Hash()
	if m.Epoch < s.Number() && (c.Proposal.Operation != Reshare || own || m.Epoch < h.rootEpoch(current)) {
		return nil
	}
	return l.fork(s, c)
}

// Adopt gives a client's new home its first epoch: the outcome of the proposal
// whose fingerprint its operator has confirmed.
func (l *Ledger) Adopt(confirmed *Proposal, c *Certificate) error {
	if c.Proposal.hash != confirmed.hash {
		return fault.Refused(fmt.Errorf("%w: epoch %d comes from another roster", ErrManifest, c.Manifest.Epoch))
	}
	if err := c.Verify(); err != nil {
		return fault.Refused(err)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	s, err := l.state()
	if err != nil {
		return err
	}
	if s.Current != nil {
		return fault.Refused(fmt.Errorf("%w: the home already belongs to a group", ErrBase))
	}
	if err := l.stageClient(c.Manifest); err != nil {
		return err
	}
	return l.home.Activate(c.Manifest.Epoch, c.Marshal())
}

// Next returns the encoded certificate of the home's first epoch above after,
// for a peer that is behind, or nil if there is none.
func (l *Ledger) Next(after uint64) ([]byte, error) {
	certified, err := l.home.Certified()
	if err != nil {
		return nil, err
	}
	for _, n := range certified {
		if n <= after {
			continue
		}
		// An epoch that a dealer made has an empty certificate.
		if data, err := l.home.Certificate(n); err != nil || len(data) > 0 {
			return data, err
		}
	}
	return nil, nil
}

// Identity returns the identity under which the home can ask for certificates:
// that of its current epoch or, if it has left that one, of a pending epoch.
func (l *Ledger) Identity() (*group.Identity, error) {
	id, err := l.home.Identity()
	if !errors.Is(err, store.ErrLeft) {
		return id, err
	}
	pending, listErr := l.home.Pending()
	if listErr != nil {
		return nil, listErr
	}
	for _, n := range slices.Backward(pending) {
		if e, err := l.home.Epoch(n); err == nil && e.Holds() {
			secrets, err := l.home.Secrets(e)
			if err != nil {
				return nil, err
			}
			secrets.Share.Wipe()
			return secrets.Identity, nil
		}
	}
	return nil, err
}
