package ceremony

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
)

// MaxStride is how far above its highest number a signer consents to go, so that
// no proposal can use the numbers up.
const MaxStride = 1 << 16

// A Ledger is the state machine that takes one home through its epochs. Each
// number moves one way, and each move is on disk before its method returns:
//
//	unused ─Consent→ consented ─join→ joined ─sign→ pending ─Accept→ current ─Accept→ retired
//
// A participant that did not consent starts at join, and a home that took no
// part goes straight to Accept. An abort or a timeout moves nothing: a joined
// number stays spent, and a pending epoch stays until a higher one begins.
//
// A Ledger is safe for concurrent use. A home has one at a time.
type Ledger struct {
	home *store.Home

	mu     sync.Mutex
	cached *store.Epoch // the current epoch as last read
	staged *store.Epoch // the one that sign stored last
	// own has what has been read of the home's epochs, and verified the epochs of
	// other branches whose certificates it has checked.
	own      map[uint64]*ancestry
	verified lineage
}

// NewLedger returns the ledger of an open home.
func NewLedger(home *store.Home) *Ledger {
	return &Ledger{home: home, own: map[uint64]*ancestry{}, verified: lineage{}}
}

// Home returns the ledger's home.
func (l *Ledger) Home() *store.Home { return l.home }

// State is where a home stands.
type State struct {
	// Current is nil for a home that has joined no group yet.
	Current *store.Epoch
	// Pending lists the epochs that the home has signed and that have no
	// certificate yet. While there is one, no removal is final.
	Pending []uint64
	// Highest is the highest number that the home has used in any way.
	Highest uint64
	// Alarms are the forks that the home has seen, and its operator has not cleared.
	Alarms []Alarm

	marks marks
	// allowed says that the operator lets the next refresh past the hold.
	allowed bool
	// proposes is set from the operator's proposing a reshare until any reshare
	// begins, or the home sits in a refresh that the operator has allowed.
	proposes bool
}

// Number returns the number of the current epoch, or zero.
func (s *State) Number() uint64 {
	if s.Current == nil {
		return 0
	}
	return s.Current.Manifest.Epoch
}

// State reads where the home stands. The home may be locked.
func (l *Ledger) State() (*State, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.state()
}

func (l *Ledger) state() (*State, error) {
	certified, err := l.home.Certified()
	if err != nil {
		return nil, err
	}
	s := new(State)
	if len(certified) > 0 {
		if n := certified[len(certified)-1]; l.cached == nil || l.cached.Manifest.Epoch != n {
			if l.cached, err = l.home.Epoch(n); err != nil {
				return nil, err
			}
		}
		s.Current = l.cached
	}
	if s.Pending, err = l.home.Pending(); err != nil {
		return nil, err
	}
	if s.marks, err = readMarks(l.home); err != nil {
		return nil, err
	}
	s.Highest = slices.Max(append([]uint64{s.Number(), s.marks.Consented, s.marks.Joined}, s.Pending...))
	if err := l.readAlarms(s); err != nil {
		return nil, err
	}
	return s, l.readHold(s, certified)
}

// checkBase requires p to start from the home's current epoch.
func (s *State) checkBase(p *Proposal) error {
	switch {
	case s.Current == nil && p.Base == nil:
		return nil
	case s.Current == nil:
		return fmt.Errorf("%w: the home belongs to no group yet", ErrBase)
	case p.Base == nil:
		return fmt.Errorf("%w: the home already belongs to a group", ErrBase)
	case p.Base.KeyID() != s.Current.Manifest.KeyID():
		return fmt.Errorf("%w: it is about another key", ErrBase)
	case p.Base.Hash() != s.Current.Manifest.Hash():
		return fmt.Errorf("%w: it starts from epoch %d (manifest %s), and the home is at epoch %d (manifest %s)",
			ErrBase, p.Base.Epoch, p.Base.Hash().Short(), s.Number(), s.Current.Manifest.Hash().Short())
	}
	return nil
}

// checkSeat requires the home to be where its seat in p says it is.
func (s *State) checkSeat(p *Proposal, seat *Seat) error {
	if seat.Newcomer() && s.Current == nil {
		return nil
	}
	return s.checkBase(p)
}

func checkDeadline(p *Proposal) error {
	if time.Now().After(p.Deadline) {
		return fmt.Errorf("%w (%s); make a new one", ErrExpired, p.Deadline.Format(time.RFC3339))
	}
	return nil
}

// CheckConsent reports whether the rules let this home consent to p.
func (s *State) CheckConsent(p *Proposal) error {
	if err := s.checkBase(p); err != nil {
		return err
	}
	if s.Current == nil || s.Current.Party.Role != group.RoleSigner {
		return errors.New("only a signer of the current epoch can consent")
	}
	if err := checkDeadline(p); err != nil {
		return err
	}
	if err := s.checkHold(p); err != nil {
		return err
	}
	used, last := s.Highest, s.marks.Proposal
	if p.Operation == Reshare {
		// Any party gets a consent to a refresh, and could outbid its own removal.
		used, last = max(s.Number(), s.spent(), s.marks.Reshare), s.marks.ReshareProposal
	}
	again := p.Epoch == used && p.hash == last && p.Epoch > s.marks.Joined
	if !again && (p.Epoch <= used || p.Epoch > s.Highest && p.Epoch-s.Highest > MaxStride) {
		return fmt.Errorf("%w: it is %d, and this home takes only numbers from %d to %d; make a new proposal",
			ErrNumber, p.Epoch, used+1, s.Highest+MaxStride)
	}
	return nil
}

// Consented reports whether p is the latest of its kind to which the home has consented.
func (s *State) Consented(p *Proposal) bool {
	return p.hash == s.marks.Proposal || p.hash == s.marks.ReshareProposal
}

// Consent signs p with the home's identity. The caller has applied its policy.
func (l *Ledger) Consent(p *Proposal, id *group.Identity) (Consent, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s, err := l.state()
	if err != nil {
		return Consent{}, err
	}
	if err := s.CheckConsent(p); err != nil {
		return Consent{}, fault.Refused(err)
	}
	if p.Epoch > s.marks.Consented {
		s.marks.Consented, s.marks.Proposal = p.Epoch, p.hash
	}
	if p.Operation == Reshare {
		s.marks.Reshare, s.marks.ReshareProposal, s.marks.Waits = p.Epoch, p.hash, true
	}
	if err := s.marks.write(l.home); err != nil {
		return Consent{}, err
	}
	signature, err := id.Sign(consentPurpose, p.hash)
	return Consent{s.Current.Party.Index, signature}, err
}

// CheckJoin reports whether the rules let this home take a seat in p.
func (s *State) CheckJoin(p *Proposal, seat *Seat) error {
	if err := s.checkSeat(p, seat); err != nil {
		return err
	}
	if err := checkDeadline(p); err != nil {
		return err
	}
	if spent := s.spent(); p.Epoch <= spent {
		return fmt.Errorf("%w: it is %d, and this home has taken part in number %d; a retry needs a higher one", ErrNumber, p.Epoch, spent)
	}
	return s.checkHold(p)
}

// spent returns the highest number in which the home has taken part.
func (s *State) spent() uint64 { return slices.Max(append([]uint64{s.marks.Joined}, s.Pending...)) }

// join spends the proposal's number, so that its ceremony cannot be run again.
func (l *Ledger) join(p *Proposal, seat *Seat) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	s, err := l.state()
	if err != nil {
		return err
	}
	if err := s.CheckJoin(p, seat); err != nil {
		return err
	}
	s.marks.Joined = p.Epoch
	if p.Operation == Refresh && s.allowed {
		s.marks.Allowed, s.marks.Waits = p.Epoch, false
	}
	return s.marks.write(l.home)
}

// sign stores the new epoch beside the old one, and only then signs it. The
// store refuses a second manifest under one number. next is nil for a seat that
// leaves.
func (l *Ledger) sign(p *Proposal, seat *Seat, id *group.Identity, m *group.Manifest, transcript digest.Digest, next *group.Secrets) ([]byte, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s, err := l.state()
	if err != nil {
		return nil, err
	}
	// A late certificate may have moved the home on since it joined.
	if err := s.checkSeat(p, seat); err != nil {
		return nil, err
	}
	// So may a consent to a reshare have come.
	if err := s.checkHold(p); err != nil {
		return nil, err
	}
	if err := l.home.StageProposed(m, next, p.Marshal()); err != nil {
		return nil, err
	}
	l.staged = &store.Epoch{Manifest: m, Party: seat.New}
	return id.Sign(epochPurpose, statement(p, m, transcript))
}
