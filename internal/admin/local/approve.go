package local

import (
	"context"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/asyncsvc"
)

// Approve implements [client.Local]. Whoever has unlocked a signer's home speaks
// for it, so nobody is asked; its policy still applies.
func (g *localGroup) Approve(ctx context.Context, signer int, r *request.Request, message *request.Message) error {
	env, err := g.Env(group.Signer(signer))
	if err != nil {
		return err
	}
	approver, err := asyncsvc.NewApprover(env)
	if err != nil {
		return err
	}
	return approver.Inbox().Approve(ctx, r.Hash(), message)
}
