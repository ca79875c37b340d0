package epochsvc_test

import (
	"testing"
	"time"

	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/servicetest"
	"github.com/quorate/quorate/internal/transport/rpc/epochpb"
)

// The survey for a proposal tells f that one is coming, before anyone has consented.
func TestAMemberThatVoidsItsRemovalAheadOfAllConsentsKeepsNoMoreRefreshes(t *testing.T) {
	play(t, func(t *testing.T, c *cast) {
		kept := c.keepRefresh()
		undo := c.Tap(c.a, c.f, func(m *servicetest.Message) {
			if _, ok := m.Body.(*epochpb.StandingRequest); ok {
				time.Sleep(time.Second)
				if err := c.f.Show(kept, c.Members()...); err != nil {
					t.Error(err)
				}
			}
		})
		p := must(c.a.ProposeReshare(ceremony.Change{Remove: []int{3}}))
		undo()
		c.refused(c.a.Consent(p), ceremony.ErrBase)

		_, err := c.f.KeepRefresh()
		c.refused(err, ceremony.ErrHeld)
		c.ok(c.a.Reshare(ceremony.Change{Remove: []int{3}}))
		c.ok(c.a.Refresh()) // the wait is over
	})
}

func TestAProposersHoldEndsWithAnAllowedRefreshOrIfNoProposalIsMade(t *testing.T) {
	play(t, func(t *testing.T, c *cast) {
		if _, err := c.a.ProposeReshare(ceremony.Change{Threshold: 4}); err == nil || c.a.Epochs().Hold() != "" {
			t.Fatalf("got %v, and the hold %q", err, c.a.Epochs().Hold())
		}
		for range 2 { // the second voids the leave given after the first
			must(c.a.ProposeReshare(ceremony.Change{Remove: []int{3}}))
			c.refused(c.b.Refresh(), ceremony.ErrHeld)
			c.ok(c.a.AllowRefresh())
		}
		c.ok(c.b.Refresh(), c.b.Refresh())
	})
}

func TestAConsentToAReshareHoldsRefreshes(t *testing.T) {
	play(t, func(t *testing.T, c *cast) {
		p := c.propose(ceremony.Change{Remove: []int{3}}, c.a)
		c.ok(c.b.Consent(p))
		must(c.a.AskConsents(p, c.b))
		_, err := c.f.AskConsents(must(c.f.ProposeRefresh()), c.b)
		c.refused(err, ceremony.ErrHeld)
		must(c.a.Carry(p))
		c.ok(c.b.Refresh())
	})
}
