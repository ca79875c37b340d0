package client

import (
	"context"
	"errors"
	"fmt"

	"google.golang.org/grpc"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/asyncclient"
	"github.com/quorate/quorate/internal/service/inboxclient"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
)

// File leaves job with the group and returns at once, in any profile. The group
// signs when enough signers have approved, within o.Timeout or else
// filed.DefaultWindow. The request's Hash is its id, for Fetch.
func (c *Client) File(ctx context.Context, job request.Input, o Options) (r *request.Request, err error) {
	if o.Timeout == 0 {
		o.Timeout = filed.DefaultWindow
	}
	err = c.Do(ctx, func(s *Session) error {
		if r, err = s.Request(ctx, job, o); err != nil {
			return err
		}
		if s.Manifest.Profile != group.ProfileAsync {
			return s.inboxes().File(ctx, r, job.Message, o.With)
		}
		if s.Local != nil || len(o.With) > 0 {
			return fault.Input(errors.New("a request that does not wait stays with the servers, for any signers to approve; give --home, and no --with"))
		}
		return asyncclient.New(s.Manifest, s.dialKeeper).File(ctx, r, job.Message)
	})
	if err != nil {
		return nil, err
	}
	return r, nil
}

// Fetch returns how a filed request stands, with its verified signature if it has
// one, until filed.KeepEnded after its deadline. If show is not nil, Fetch waits
// for the request to end, and shows the states before that.
func (c *Client) Fetch(ctx context.Context, id digest.Digest, show func(*filed.State)) (state *filed.State, err error) {
	err = c.Do(ctx, func(s *Session) error {
		switch state, err = s.Keeper().State(ctx, id); {
		case err != nil:
		case show != nil:
			state, err = s.Keeper().Wait(ctx, state, show)
		case s.Local != nil && s.Manifest.Profile != group.ProfileAsync:
			state, err = s.inboxes().Settle(ctx, state)
		}
		return err
	})
	return state, err
}

// Keeper returns the parties that keep the group's filed requests.
func (s *Session) Keeper() filed.Keeper {
	if s.Manifest.Profile == group.ProfileAsync {
		return asyncclient.New(s.Manifest, s.dialKeeper)
	}
	return s.inboxes()
}

func (s *Session) inboxes() *inboxclient.Client {
	return &inboxclient.Client{Manifest: s.Manifest, Identity: s.Identity, Dial: s.dialKeeper, Local: s.Local != nil}
}

// dialKeeper is Dial for a caller that waits through failed calls. Another call
// may catch the Client up meanwhile, and close this session's connections.
func (s *Session) dialKeeper(p group.Party) grpc.ClientConnInterface { return keeperConn{s.Dial(p), s} }

type keeperConn struct {
	grpc.ClientConnInterface
	session *Session
}

func (c keeperConn) Invoke(ctx context.Context, method string, args, reply any, o ...grpc.CallOption) error {
	if c.session.superseded.Load() {
		return fmt.Errorf("%w: the group has moved on", transport.ErrWrongEpoch)
	}
	return c.ClientConnInterface.Invoke(ctx, method, args, reply, o...)
}

// awaitPeople files a request that a leader could not get signed for want of a
// person, and waits. It cancels the request if ctx ends first. The request that
// it returns is req, or its renewal for a window that suits people.
func (s *Session) awaitPeople(ctx context.Context, req *request.Request, message *request.Message, o Options) (_ *request.Request, _ *party.Signed, err error) {
	if _, bounded := ctx.Deadline(); o.Timeout == 0 && !bounded {
		if req, err = req.Renew(s.Identity, filed.DefaultWindow); err != nil {
			return nil, nil, err
		}
	}
	members := s.inboxes()
	if err := members.File(ctx, req, message, o.With); err != nil {
		return nil, nil, fmt.Errorf("the request needs a person's approval, and cannot be filed: %w", err)
	}
	o.Filed(req)
	state, err := members.Wait(ctx, filed.NewState(req, request.Open, nil), func(s *filed.State) {
		o.Progress(party.Progress{Stage: fmt.Sprintf("request %s: %s", req.Hash().Short(), s.Progress)})
	})
	if err != nil {
		members.Withdraw(ctx, req)
		return nil, nil, err
	}
	return req, &party.Signed{Signature: state.Signature, Signers: state.Signers}, state.Err()
}
