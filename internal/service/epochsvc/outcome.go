package epochsvc

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/protocol/ceremony"
)

// A seatReport is what a proposer has heard from one participant.
type seatReport struct {
	step ceremony.Step // the last that it has begun
	err  error
	// answered says that err is the participant's own word, and no lost call.
	answered bool
}

// unsigned reports whether the participant says that it has not signed, and is
// not about to.
func (r seatReport) unsigned() bool {
	return r.err != nil && (r.step <= ceremony.StepHello || r.answered && r.step < ceremony.StepSign)
}

func errorsOf(reports []seatReport) []error {
	errs := make([]error, len(reports))
	for i, r := range reports {
		errs[i] = r.err
	}
	return errs
}

// certified returns the certificate of p, if the proposer's own home has it.
func (pr *Proposer) certified(p *ceremony.Proposal) *ceremony.Certificate {
	data, _ := pr.env.Home.Certificate(p.Epoch) // no data does not parse
	if c, err := ceremony.ParseCertificate(data); err == nil && c.Proposal.Hash() == p.Hash() {
		return c
	}
	return nil
}

// overtaken ends a Carry that did not get as far as Start. Any member may have
// started the same proposal, as may an earlier run of this command.
func (pr *Proposer) overtaken(ctx context.Context, p *ceremony.Proposal, cause error) (*ceremony.Certificate, []string, error) {
	if c := pr.certified(p); c != nil {
		return c, pr.deliver(ctx, c, make([]error, len(p.Seats))), nil
	}
	if pending, _ := pr.env.Home.Pending(); slices.Contains(pending, p.Epoch) {
		return nil, nil, undecided(p, cause)
	}
	return nil, nil, fault.Refused(cause)
}

// outcome finds out what became of a ceremony from which no certificate came
// back. It has failed only if some seat is sure not to have signed: the
// proposer's own or, if it has none, every one, since any other may lie.
func (pr *Proposer) outcome(p *ceremony.Proposal, reports []seatReport) (*ceremony.Certificate, error) {
	cause := firstCause(errorsOf(reports))
	state, err := ceremony.NewLedger(pr.env.Home).State()
	if c := pr.certified(p); c != nil {
		return c, nil
	}
	if seat, ok := p.Find(pr.env.Identity.Public().Fingerprint()); ok {
		reports = reports[seat : seat+1]
	}
	if err != nil || slices.Contains(state.Pending, p.Epoch) || slices.ContainsFunc(reports, func(r seatReport) bool { return !r.unsigned() }) {
		return nil, undecided(p, errors.Join(cause, err))
	}
	return nil, fault.Refused(fmt.Errorf("%w\nepoch %d still signs", cause, state.Number()))
}

func undecided(p *ceremony.Proposal, cause error) error {
	return fault.Refused(fmt.Errorf("%w\n%w: every participant may have signed epoch %d, and then it can begin at any time\n"+
		"start the daemons, and see their epoch with quorate status; until then keep any newcomer's home, and trust no backup to be current",
		cause, ceremony.ErrUndecided, p.Epoch))
}
