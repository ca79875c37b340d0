package ceremony

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/group"
)

// Together holds a whole ceremony within one process: the first T of the signers
// among the participants consent, and then each participant does its [Run]. The
// participants and their meshes are in the order of the seats.
//
// As with Run, a certificate may come with an error.
func Together(ctx context.Context, meshes []link.Mesh, p *Proposal, participants []Participant) (*Certificate, error) {
	consents, err := gatherConsents(p, participants)
	if err != nil {
		return nil, err
	}
	certificates, errs := make([]*Certificate, len(meshes)), make([]error, len(meshes))
	var wg sync.WaitGroup
	for i, mesh := range meshes {
		wg.Go(func() {
			defer func() { _ = mesh.Close() }()
			certificates[i], errs[i] = Run(ctx, mesh, p, consents, participants[i])
		})
	}
	wg.Wait()
	var c *Certificate
	if i := slices.IndexFunc(certificates, func(c *Certificate) bool { return c != nil }); i >= 0 {
		c = certificates[i]
	}
	return c, FirstCause(errs)
}

func gatherConsents(p *Proposal, participants []Participant) ([]Consent, error) {
	if p.Base == nil {
		return nil, nil
	}
	signers := p.where(func(s *Seat) bool { return s.Old.Role == group.RoleSigner })[:p.Base.Threshold]
	consents, errs := make([]Consent, len(signers)), make([]error, len(signers))
	var wg sync.WaitGroup
	for k, seat := range signers {
		wg.Go(func() {
			me := participants[seat]
			if consents[k], errs[k] = me.Ledger.Consent(p, me.Secrets.Identity); errs[k] != nil {
				errs[k] = fault.Refused(fmt.Errorf("%s does not consent: %w", p.Seats[seat].Old, errs[k]))
			}
		})
	}
	wg.Wait()
	return consents, FirstCause(errs)
}

// FirstCause returns the participants' most telling error: one that a
// participant found for itself, if there is any, and not one that it heard of.
func FirstCause(errs []error) error {
	var heard error
	for _, err := range errs {
		switch {
		case err == nil:
		case !errors.Is(err, ErrReported) && !errors.Is(err, ErrLost):
			return err
		case heard == nil:
			heard = err
		}
	}
	return heard
}
