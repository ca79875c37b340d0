package epochsvc

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/service/witness"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/epochpb"
)

// Files in a home. The daemon leaves each proposer's latest proposal under its
// name, for the operator to read. The operator's command answers in approvedFile,
// and so the daemon alone moves the ledger.
const (
	proposalsDir    = "proposals"
	approvedFile    = proposalsDir + "/approved"
	approvalPurpose = "operator's approval"
)

// unattendedStride is how far above the current epoch a policy may consent. One
// party could otherwise push each signer's highest number somewhere else, until
// no number suited T of them.
const unattendedStride = ceremony.MaxStride / 4

var errUnseen = errors.New("it has not seen this proposal")

// Propose implements [epochpb.EpochsServer].
func (s *Service) Propose(ctx context.Context, in *epochpb.ProposeRequest) (*epochpb.ProposeResponse, error) {
	env, proposer := s.host.Env(), transport.PeerOf(ctx).Party
	if env == nil {
		return nil, fault.Refused(errors.New("it has left the group"))
	}
	p, fresh, err := s.proposalOf(proposer, in)
	if err != nil {
		return nil, err
	}
	state, err := s.ledger.State()
	if err != nil {
		return nil, s.private(err)
	}
	entry := auditEntry(p, proposer.String())
	if err := state.CheckConsent(p); err != nil {
		if fresh {
			s.host.Audit.Note(entry.With(audit.Refused, err.Error()))
		}
		return nil, fault.Refused(err)
	}

	rules, err := s.host.Policy.Current()
	if err != nil {
		return nil, s.private(err)
	}
	switch {
	case Approved(env, p):
		entry.Detail = "consent, by the operator"
	case p.Operation == ceremony.Refresh && rules.AutoRefresh && p.Epoch-p.Base.Epoch <= unattendedStride:
		entry.Detail = "consent, by the policy"
	case !fresh:
		return &epochpb.ProposeResponse{}, nil
	default:
		if err := s.host.Home.WriteFile(path.Join(proposalsDir, proposer.String()), p.Marshal()); err != nil {
			return nil, s.private(err)
		}
		s.host.Log.Warn("a proposal awaits consent; see quorate consent", "operation", p.Operation.String(), "from", proposer.String(), "fingerprint", string(p.Fingerprint()))
		return &epochpb.ProposeResponse{}, nil
	}
	s.noteTurnover(&entry, p)
	if err := s.host.Audit.Append(ctx, entry); err != nil {
		return nil, s.private(err)
	}
	consent, err := s.ledger.Consent(p, env.Identity)
	return &epochpb.ProposeResponse{Consent: consent.Signature}, err
}

// proposalOf returns the proposal that a request carries or names, and whether
// it is new from this proposer.
func (s *Service) proposalOf(proposer group.Party, in *epochpb.ProposeRequest) (p *ceremony.Proposal, fresh bool, err error) {
	s.mu.Lock()
	p = s.asked[proposer]
	s.mu.Unlock()
	if p != nil {
		if hash := p.Hash(); bytes.Equal(hash[:], in.GetHash()) {
			return p, false, nil
		}
	}
	if len(in.GetProposal()) == 0 {
		return nil, false, transport.Unavailable("%v", errUnseen)
	}
	if p, err = ceremony.ParseProposal(in.GetProposal()); err != nil {
		return nil, false, fault.Input(fmt.Errorf("the proposal is malformed: %w", err))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.asked[proposer] = p
	return p, true, nil
}

func auditEntry(p *ceremony.Proposal, asker string) audit.Entry {
	return audit.Entry{Event: audit.Allowed, Operation: p.Operation.String(), Request: p.Hash().String(), Epoch: p.Epoch, Client: asker}
}

func (s *Service) noteTurnover(e *audit.Entry, p *ceremony.Proposal) {
	if p.Operation == ceremony.Reshare {
		e.Joined, e.Left = p.Turnover(witness.NamesBefore(s.host.Home, p))
	}
}

// Approve records that a signer's operator agrees to p, in place of any earlier
// proposal. Its daemon consents when it is next asked. The record is signed, so
// that writing to a locked home cannot forge it.
func Approve(env *party.Env, p *ceremony.Proposal) error {
	if err := CheckConsent(env, p); err != nil {
		return err
	}
	signature, err := env.Identity.Sign(approvalPurpose, p.Hash())
	if err != nil {
		return err
	}
	return env.Home.WriteFile(approvedFile, signature)
}

// CheckConsent reports whether the rules let a party consent to p.
func CheckConsent(env *party.Env, p *ceremony.Proposal) error {
	state, err := ceremony.NewLedger(env.Home).State()
	if err != nil {
		return err
	}
	return fault.Refused(state.CheckConsent(p))
}

// Approved reports whether the last proposal given to Approve was p.
func Approved(env *party.Env, p *ceremony.Proposal) bool {
	signature, err := env.Home.ReadFile(approvedFile)
	return err == nil && env.Identity.Public().Verify(approvalPurpose, p.Hash(), signature) == nil
}

// A PendingProposal is a proposal that waits for a signer's operator.
type PendingProposal struct {
	From     group.Party
	Proposal *ceremony.Proposal
}

// Waiting lists the proposals that the party's daemon has been sent, and to
// which it could still consent.
func Waiting(env *party.Env) ([]PendingProposal, error) {
	state, err := ceremony.NewLedger(env.Home).State()
	if err != nil {
		return nil, err
	}
	var pending []PendingProposal
	for _, from := range env.Manifest.Parties() {
		data, err := env.Home.ReadFile(path.Join(proposalsDir, from.String()))
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err != nil {
			return nil, err
		}
		if p, err := ceremony.ParseProposal(data); err == nil && state.CheckConsent(p) == nil {
			pending = append(pending, PendingProposal{from, p})
		}
	}
	return pending, nil
}
