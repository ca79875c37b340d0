package epochsvc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/timespan"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/addressbook"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/epochpb"
)

const (
	// ceremonyTime bounds a proposer's wait for a ceremony that has started. The
	// participants have deadlines of their own, which end it sooner.
	ceremonyTime = 2 * time.Hour
	// mostCauses is how many participants' accounts of one failure are shown.
	mostCauses = 5
)

// A Proposer gathers consents and starts a ceremony, as any party of the group
// may. It is trusted with nothing: every participant checks all that it sends.
type Proposer struct {
	env    *party.Env
	dialer transport.Dialer
	// Progress is told what the Proposer is waiting for.
	Progress func(string)
}

// NewProposer returns a Proposer that calls as env's party. Close it after use.
func NewProposer(env *party.Env) *Proposer {
	// The party's own dialer ends with its epoch.
	return &Proposer{env: env, dialer: env.Network.Dialer(env.Identity, env.Manifest.Hash()), Progress: func(string) {}}
}

// Close ends the Proposer's connections.
func (pr *Proposer) Close() { pr.dialer.Close() }

func (pr *Proposer) call(t transport.Target) epochpb.EpochsClient {
	return epochpb.NewEpochsClient(pr.dialer.Dial(t))
}

// survey asks every party where it stands. It returns the highest number that
// each has used, and why each one that did not answer is missing.
func (pr *Proposer) survey(ctx context.Context) (used map[group.Party]uint64, errs []error, err error) {
	state, err := ceremony.NewLedger(pr.env.Home).State()
	if err != nil {
		return nil, nil, err
	}
	parties := pr.env.Manifest.Parties()
	highest := make([]uint64, len(parties))
	errs = askAll(ctx, len(parties), func(ctx context.Context, i int) error {
		reply, err := pr.call(pr.env.Target(parties[i])).Standing(ctx, &epochpb.StandingRequest{})
		// One party's word must not put the number beyond the others' reach.
		highest[i] = min(reply.GetHighest(), state.Highest+unattendedStride)
		return err
	})
	used = map[group.Party]uint64{}
	for i, party := range parties {
		used[party] = max(highest[i], state.Highest)
	}
	return used, errs, nil
}

// numbered returns p with a number that none of its seats has used. Those whom it
// removes without a seat have no say.
func numbered(p *ceremony.Proposal, used map[group.Party]uint64) (*ceremony.Proposal, error) {
	parts := *p
	for _, seat := range p.Seats {
		parts.Epoch = max(parts.Epoch, used[seat.Old]+1)
	}
	return ceremony.NewProposal(parts)
}

func (pr *Proposer) terms(window time.Duration) ceremony.Terms {
	return ceremony.Terms{Epoch: pr.env.Manifest.Epoch + 1, Deadline: time.Now().Add(window)}
}

// Refresh proposes a refresh, which is open for the given time.
func (pr *Proposer) Refresh(ctx context.Context, window time.Duration) (*ceremony.Proposal, error) {
	used, errs, err := pr.survey(ctx)
	if err != nil {
		return nil, err
	}
	if _, why := failures(errs, pr.partyName); why != nil {
		return nil, fault.Refused(fmt.Errorf("a refresh needs every party's daemon, and these are missing:%w\nstart them, or replace them with quorate reshare", why))
	}
	p, err := ceremony.ProposeRefresh(pr.env.Manifest, pr.terms(window))
	if err != nil {
		return nil, err
	}
	return numbered(p, used)
}

func (pr *Proposer) partyName(i int) string { return pr.env.Manifest.Parties()[i].String() }

// Reshare proposes a change, which is open for the given time. If the change
// names no holders, they are chosen among the signers that are up.
func (pr *Proposer) Reshare(ctx context.Context, change ceremony.Change, window time.Duration) (*ceremony.Proposal, error) {
	if err := change.CheckParties(pr.env.Manifest); err != nil {
		return nil, err
	}
	withdraw, err := ceremony.NewLedger(pr.env.Home).HoldForReshare()
	if err != nil {
		return nil, err
	}
	p, err := pr.reshare(ctx, change, window)
	if err != nil {
		return nil, errors.Join(err, withdraw())
	}
	return p, nil
}

func (pr *Proposer) reshare(ctx context.Context, change ceremony.Change, window time.Duration) (*ceremony.Proposal, error) {
	base := pr.env.Manifest
	used, errs, err := pr.survey(ctx)
	if err != nil {
		return nil, err
	}
	rules, err := pr.env.Policy.Current()
	if err != nil {
		return nil, err
	}
	terms := pr.terms(window)
	terms.Addresses, terms.Clients = pr.env.Config.Peers, addressbook.Clients(rules)
	if change.Holders == nil {
		// A signer that stays must be up in the end anyway.
		var down []int
		for i := 1; i <= base.Signers(); i++ {
			if errs[i-1] == nil {
				change.Holders = append(change.Holders, i)
			} else if !slices.Contains(change.Remove, i) && change.Replace[group.Signer(i)] == nil {
				down = append(down, i)
			}
		}
		if change.Holders = append(change.Holders, down...); len(change.Holders) < base.Threshold {
			_, why := failures(errs, pr.partyName)
			return nil, fault.Refused(fmt.Errorf("no quorum: a reshare needs the shares of %d signers, and these are missing:%w", base.Threshold, why))
		}
	}
	p, err := ceremony.ProposeReshare(base, change, terms)
	if err == nil {
		p, err = numbered(p, used)
	}
	if err != nil {
		return nil, err
	}
	return p, p.CheckMemory(int64(pr.env.Config.Pool.Memory))
}

// Carry takes a proposal to its certificate. The notes name the parties that do
// not have the certificate yet.
func (pr *Proposer) Carry(ctx context.Context, p *ceremony.Proposal) (c *ceremony.Certificate, notes []string, err error) {
	if p.Base == nil || p.Base.Hash() != pr.env.Manifest.Hash() {
		return nil, nil, fault.Refused(fmt.Errorf("%w, which is %d; make a new proposal", ceremony.ErrBase, pr.env.Manifest.Epoch))
	}
	open, cancel := context.WithDeadline(ctx, p.Deadline)
	defer cancel()
	consents, err := pr.gatherConsents(open, p)
	if err != nil {
		return pr.overtaken(ctx, p, err)
	}
	targets := targetsOf(p, pr.env)
	if err := pr.awaitSeats(open, p, targets); err != nil {
		return pr.overtaken(ctx, p, err)
	}
	c, reports := pr.start(ctx, p, consents, targets)
	if c == nil {
		if c, err = pr.outcome(p, reports); err != nil {
			return nil, nil, err
		}
	}
	return c, pr.deliver(ctx, c, errorsOf(reports)), nil
}

// gatherConsents asks the signers until T have consented, or too few can.
func (pr *Proposer) gatherConsents(ctx context.Context, p *ceremony.Proposal) ([]*epochpb.SignerConsent, error) {
	base, hash, encoded := p.Base, p.Hash(), p.Marshal()
	signatures, seen, refusals := make([][]byte, base.Signers()), make([]bool, base.Signers()), make([]error, base.Signers())
	for pause := pollEvery; ; pause = min(pause+pollEvery/4, callTime) {
		errs := askAll(ctx, base.Signers(), func(ctx context.Context, i int) error {
			if signatures[i] != nil || refusals[i] != nil {
				return refusals[i]
			}
			request := &epochpb.ProposeRequest{Hash: hash[:]}
			if !seen[i] {
				request.Proposal = encoded
			}
			reply, err := pr.call(pr.env.Target(group.Signer(i+1))).Propose(ctx, request)
			if seen[i] = err == nil; errors.Is(err, fault.ErrRefused) || errors.Is(err, fault.ErrInput) {
				refusals[i] = err
			}
			if err != nil {
				return err
			}
			if len(reply.GetConsent()) == 0 {
				return errors.New("its operator has not run quorate consent")
			}
			if refusals[i] = p.CheckConsent(ceremony.Consent{Signer: i + 1, Signature: reply.GetConsent()}); refusals[i] == nil {
				signatures[i] = reply.GetConsent()
			}
			return refusals[i]
		})
		var consents []*epochpb.SignerConsent
		possible := 0
		for i, signature := range signatures {
			if signature != nil {
				consents = append(consents, &epochpb.SignerConsent{Signer: uint32(i + 1), Signature: signature})
			}
			if refusals[i] == nil {
				possible++
			}
		}
		if len(consents) >= base.Threshold {
			return consents[:base.Threshold], nil
		}
		names, why := failures(errs, pr.partyName)
		pr.Progress(fmt.Sprintf("%d of %d consents; waiting for %s", len(consents), base.Threshold, strings.Join(names, ", ")))
		if possible < base.Threshold || pr.certified(p) != nil || !timespan.Sleep(ctx, pause) {
			return nil, fmt.Errorf("%w: %d of the %d that are needed, and none from:%w", ceremony.ErrConsents, len(consents), base.Threshold, why)
		}
	}
}

// awaitSeats waits until every participant can be reached.
func (pr *Proposer) awaitSeats(ctx context.Context, p *ceremony.Proposal, targets []transport.Target) error {
	for {
		names, why := failures(askAll(ctx, len(targets), func(ctx context.Context, i int) error {
			_, err := pr.call(targets[i]).Standing(ctx, &epochpb.StandingRequest{})
			return err
		}), func(i int) string { return p.Seats[i].Name() })
		if why == nil {
			return nil
		}
		pr.Progress("waiting for " + strings.Join(names, ", ") + " to run quorate serve or, if new, quorate join")
		if pr.certified(p) != nil || !timespan.Sleep(ctx, 2*pollEvery) {
			return fmt.Errorf("%w from these participants, which must run quorate serve or, if new, quorate join:%w", ceremony.ErrMissing, why)
		}
	}
}

// start has every participant take its seat, and waits until all have finished.
func (pr *Proposer) start(ctx context.Context, p *ceremony.Proposal, consents []*epochpb.SignerConsent, targets []transport.Target) (*ceremony.Certificate, []seatReport) {
	ctx, cancel := context.WithTimeout(ctx, ceremonyTime)
	defer cancel()
	request := &epochpb.StartRequest{Proposal: p.Marshal(), Consents: consents}
	var mu sync.Mutex
	var certificate *ceremony.Certificate
	var furthest ceremony.Step
	hear := func(reply *epochpb.StartResponse) {
		mu.Lock()
		defer mu.Unlock()
		if step := ceremony.Step(min(reply.GetStep(), uint32(ceremony.StepSign))); step > furthest {
			furthest = step
			pr.Progress(step.String())
		}
		if certificate != nil || len(reply.GetCertificate()) == 0 {
			return
		}
		if c, err := ceremony.ParseCertificate(reply.GetCertificate()); err == nil && c.Proposal.Hash() == p.Hash() && c.Verify() == nil {
			certificate = c
		}
	}

	// Once one participant has finished, the others get a little longer to do so.
	straggle := sync.OnceFunc(func() { time.AfterFunc(callTime, cancel) })
	reports := make([]seatReport, len(targets))
	var wg sync.WaitGroup
	for i, target := range targets {
		wg.Go(func() {
			defer straggle()
			stream, err := pr.call(target).Start(ctx, request)
			for err == nil {
				var reply *epochpb.StartResponse
				if reply, err = stream.Recv(); err == nil {
					reports[i].step = max(reports[i].step, ceremony.Step(min(reply.GetStep(), uint32(ceremony.StepSign))))
					hear(reply)
				}
			}
			switch {
			case errors.Is(err, io.EOF):
			case ctx.Err() != nil:
				reports[i].err = fmt.Errorf("%s: %w", p.Seats[i].Name(), ceremony.ErrMissing)
			default:
				reports[i].err, reports[i].answered = fmt.Errorf("%s: %w", p.Seats[i].Name(), err), errors.Is(err, fault.ErrRefused)
			}
		})
	}
	wg.Wait()
	return certificate, reports
}

// firstCause keeps what the participants found for themselves, which over the
// network only the text tells from what they heard.
func firstCause(errs []error) error {
	own := slices.DeleteFunc(slices.Clone(errs), func(err error) bool {
		return err == nil || errors.Is(err, ceremony.ErrMissing) || strings.Contains(err.Error(), string(ceremony.ErrReported))
	})
	if len(own) == 0 {
		own = slices.DeleteFunc(errs, func(err error) bool { return err == nil })
	}
	if len(own) == 0 {
		return errors.New("no participant has returned a valid certificate")
	}
	return errors.Join(own[:min(len(own), mostCauses)]...)
}

// deliver passes the certificate to the parties of the base epoch that had no
// seat, or failed in it. startErrs is by seat.
func (pr *Proposer) deliver(ctx context.Context, c *ceremony.Certificate, startErrs []error) (notes []string) {
	p, request := c.Proposal, &epochpb.DeliverRequest{Certificate: c.Marshal()}
	parties := p.Base.Parties()
	errs := askAll(ctx, len(parties), func(ctx context.Context, i int) error {
		target := pr.env.Target(parties[i])
		if seat, ok := p.Find(target.Identity.Fingerprint()); ok && startErrs[seat] == nil {
			return nil
		}
		_, err := pr.call(target).Deliver(ctx, request)
		return err
	})
	for i, err := range errs {
		if err != nil {
			notes = append(notes, fmt.Sprintf("the old %s has not confirmed epoch %d, and may hold its old secrets until its daemon catches up: %v", parties[i], p.Epoch, err))
		}
	}
	for i, err := range startErrs {
		if err != nil && p.Seats[i].Newcomer() {
			notes = append(notes, fmt.Sprintf("a newcomer must run quorate join again to fetch the certificate: %v", err))
		}
	}
	return notes
}
