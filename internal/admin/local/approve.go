package local

import (
	"context"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/asyncsvc"
)

// Approve implements [client.Local]. Whoever has unlocked a signer's home speaks
// for it, so nobody is asked; its policy still applies, and may insist on a person.
func (g *localGroup) Approve(ctx context.Context, signer int, r *request.Request, message *request.Message) error {
	env, err := g.Env(group.Signer(signer))
	if err != nil {
		return err
	}
	approver, err := asyncsvc.NewApprover(env)
	if err != nil {
		return err
	}
	papers, _, err := approver.Client().Papers(ctx, r.Hash(), false)
	if err != nil {
		return err
	}
	approval, err := approver.ApproveUnasked(ctx, papers, message)
	if err == nil {
		_, err = approver.Client().Deliver(ctx, approval)
	}
	return err
}
