package ceremony

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/quorate/quorate/internal/key/group"
)

const (
	// allowedFile holds the operator's leave for one refresh.
	allowedFile = "proposals/allowed"
	// proposedFile holds where the home stood when its operator last proposed a
	// reshare, in proposedFormat.
	proposedFile   = "proposals/reshare"
	proposedFormat = "epoch %d, spent %d\n"
	// maxPending is how many pending epochs a refresh may not come on top of.
	maxPending = 2
)

// Hold says why a signer takes part in no refresh, or is empty. Refreshes need no
// operator, and whoever keeps their certificates back can void a proposal to
// remove it with each one.
func (s *State) Hold() string {
	switch {
	case s.allowed || s.Current == nil || s.Current.Party.Role != group.RoleSigner:
		return ""
	case s.marks.Waits:
		return fmt.Sprintf("it has consented to a reshare, to epoch %d, that has not begun", s.marks.Reshare)
	case s.proposes:
		return "its operator has proposed a reshare that has not begun"
	case len(s.Pending) >= maxPending:
		return fmt.Sprintf("it has signed %d epochs that have no certificate", len(s.Pending))
	}
	return ""
}

func (s *State) checkHold(p *Proposal) error {
	why := s.Hold()
	if why == "" || p.Operation != Refresh || p.Epoch == s.marks.Allowed && !s.marks.Waits && !s.proposes {
		return nil
	}
	return fmt.Errorf("%w: %s; finish a reshare, or have its operator run quorate consent --allow-refresh", ErrHeld, why)
}

// allowance names the state in which the operator's leave holds: until the home
// next changes epoch, takes part in a ceremony or consents to a reshare.
func (s *State) allowance() string {
	return fmt.Sprintf("epoch %d, joined %d, reshare %d\n", s.Number(), s.marks.Joined, s.marks.Reshare)
}

// AllowRefresh lets one refresh past the hold. It returns what Hold said, and
// does nothing if that is empty. It may be called beside a daemon.
func (l *Ledger) AllowRefresh() (hold string, err error) {
	s, err := l.State()
	if err != nil || s.Hold() == "" {
		return "", err
	}
	return s.Hold(), l.home.WriteFile(allowedFile, []byte(s.allowance()))
}

// HoldForReshare begins the hold before anyone can know that a reshare is coming.
// A member that knew could void the proposal ahead of every consent, keep another
// refresh, and so on for ever. withdraw is for a proposal that is not made after
// all. Both may be called beside a daemon.
func (l *Ledger) HoldForReshare() (withdraw func() error, err error) {
	s, err := l.State()
	if err != nil {
		return nil, err
	}
	before, err := l.readOptional(proposedFile)
	if err == nil {
		err = l.home.WriteFile(proposedFile, fmt.Appendf(nil, proposedFormat, s.Number(), s.spent()))
	}
	if err == nil && s.allowed {
		err = l.home.RemoveFile(allowedFile)
	}
	return func() error { return l.home.WriteFile(proposedFile, before) }, err
}

func (l *Ledger) readOptional(name string) ([]byte, error) {
	text, err := l.home.ReadFile(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return text, err
}

// readHold works out the end of a wait from the epochs, so that no crash can
// come between the two.
func (l *Ledger) readHold(s *State, certified []uint64) error {
	text, err := l.readOptional(proposedFile)
	if err != nil {
		return err
	}
	var base, spent uint64
	_, unset := fmt.Sscanf(string(text), proposedFormat, &base, &spent)
	s.proposes = unset == nil && s.marks.Allowed <= spent
	for _, n := range certified {
		endsWait, endsProposal := s.marks.Waits && n >= s.marks.Reshare, s.proposes && n > base
		if !endsWait && !endsProposal {
			continue
		}
		if r := l.ancestry(n, true); r != nil && r.origins != nil {
			s.marks.Waits, s.proposes = s.marks.Waits && !endsWait, s.proposes && !endsProposal
		}
	}
	if s.Hold() == "" {
		return nil
	}
	text, err = l.readOptional(allowedFile)
	s.allowed = string(text) == s.allowance()
	return err
}
