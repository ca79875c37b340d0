package party

import (
	"errors"
	"fmt"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/inbox"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
)

// ErrDenied is a signer whose operator has denied the request.
var ErrDenied = errors.New("its operator has denied the request")

// Inbox returns the requests that have been filed with this party.
func (e *Env) Inbox() *inbox.Box {
	e.firstInbox.Do(func() { e.inbox = inbox.In(e.Home) })
	return e.inbox
}

// recall completes a case with what the party's own inbox says of its request.
// Nothing that a leader sends has a say in it.
func (e *Env) recall(c *policy.Case) error {
	signs := e.Party.Role == group.RoleSigner
	c.Approved = c.Approved || !signs
	filed, err := e.Inbox().Get(c.Hash())
	switch {
	case errors.Is(err, inbox.ErrUnknown):
		return nil
	case err != nil:
		return fault.Refused(fmt.Errorf("it cannot read its record of the request: %w", err))
	}
	c.Filed = true
	if err := filed.Standing(e.Manifest, time.Now()).Err(); err != nil || !signs {
		return err
	}
	if filed.Find(request.Denial, e.Party.Index) != nil {
		return fault.Refused(ErrDenied)
	}
	if approval := filed.Find(request.Approval, e.Party.Index); approval != nil {
		if err := approval.Verify(e.Manifest, c.Request); err != nil {
			return err
		}
		c.Approved = true
	}
	return nil
}
