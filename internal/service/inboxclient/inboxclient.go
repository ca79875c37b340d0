// Package inboxclient files and follows requests that wait for people, in
// profiles mpc and coordinator. It asks every member, and believes only the
// statements that prove themselves. See docs/protocol/approvals.md.
package inboxclient

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/feed"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/commonpb"
	"github.com/quorate/quorate/internal/transport/rpc/inboxpb"
)

const (
	// CallTimeout bounds a call that carries no message.
	CallTimeout = 15 * time.Second
	// graceTime is how long the slower members are waited for, once enough have answered.
	graceTime = 2 * time.Second
)

// A Client calls the members of a group. It is a [filed.Keeper].
type Client struct {
	Manifest *group.Manifest
	Identity *group.Identity
	Dial     func(group.Party) grpc.ClientConnInterface
	// Local says that the group runs in this process. No member is then taken for
	// slow, since it may be waiting for its passphrase.
	Local bool

	names names
}

// ErrTooOld is a member of a release that keeps no requests.
var ErrTooOld = errors.New("it runs a release that cannot keep a request for people to approve; upgrade it")

// IsTooOld reports whether a call failed for that reason.
func IsTooOld(err error) bool { return status.Code(err) == codes.Unimplemented }

// replies has each member's error, which is nil if it did as asked.
type replies map[group.Party]error

// ask calls all members at once. The calls that are left when enough holds get
// graceTime more.
func (c *Client) ask(ctx context.Context, limit time.Duration, enough func(replies) bool, call func(context.Context, inboxpb.InboxClient) error) replies {
	if c.Local {
		limit = request.MaxWindow
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	grace := time.AfterFunc(limit, cancel)
	defer grace.Stop()
	hurry := sync.OnceFunc(func() { grace.Reset(graceTime) })
	var mu sync.Mutex
	var calls sync.WaitGroup
	got := replies{}
	for _, p := range c.Manifest.Parties() {
		calls.Go(func() {
			err := call(ctx, inboxpb.NewInboxClient(c.Dial(p)))
			if IsTooOld(err) {
				err = ErrTooOld
			}
			mu.Lock()
			defer mu.Unlock()
			if got[p] = err; !c.Local && enough(got) {
				hurry()
			}
		})
	}
	calls.Wait()
	return got
}

// signers counts the signers whose error matches.
func (r replies) signers(matches func(error) bool) (n int) {
	for p, err := range r {
		if p.Role == group.RoleSigner && matches(err) {
			n++
		}
	}
	return n
}

func succeeded(err error) bool   { return err == nil }
func refusal(err error) bool     { return errors.Is(err, fault.ErrRefused) }
func unreachable(err error) bool { return errors.Is(err, transport.ErrUnavailable) }

func (r replies) byCoordinator() bool {
	err, answered := r[group.Coordinator]
	return answered && err == nil
}

func (r replies) byAny() bool { return r.byCoordinator() || r.signers(succeeded) > 0 }

// blame names the members beside each error, unless all say the same.
func (c *Client) blame(r replies) error {
	var distinct []error
	names := map[string][]string{}
	for _, p := range c.Manifest.Parties() {
		if err := r[p]; err != nil {
			if names[err.Error()] == nil {
				distinct = append(distinct, err)
			}
			names[err.Error()] = append(names[err.Error()], p.String())
		}
	}
	for i, err := range distinct {
		if who := names[err.Error()]; len(who) < len(r) {
			distinct[i] = fmt.Errorf("%s: %w", strings.Join(who, ", "), err)
		}
	}
	return errors.Join(distinct...)
}

// File leaves a request with the members, for the given signers or else any. The
// coordinator must take it, or else one signer, and they pass it on to those that
// are down. It fails if so many refuse that too few are left.
func (c *Client) File(ctx context.Context, r *request.Request, message *request.Message, with []int) error {
	f, err := request.NewFiling(r, c.Identity, with)
	if err != nil {
		return err
	}
	m := c.Manifest
	got := c.ask(ctx, time.Until(r.Deadline), func(got replies) bool {
		// One faulty signer's yes must not cut the others short.
		return got.byCoordinator() || m.Profile == group.ProfileMPC && got.signers(succeeded) >= m.Threshold
	}, func(ctx context.Context, member inboxpb.InboxClient) error { return Keep(ctx, member, f, message) })
	left := slices.DeleteFunc(slices.Clone(f.Candidates(m)), func(i int) bool { return transport.Lasting(got[group.Signer(i)]) })
	switch {
	case ctx.Err() != nil:
		err = context.Cause(ctx)
	case got.signers(refusal) == m.Signers():
		err = fmt.Errorf("%w: every signer refused the request: %w", fault.ErrNoQuorum, c.blame(got))
	case m.Profile == group.ProfileMPC && got.signers(unreachable) == m.Signers():
		err = fmt.Errorf("%w: no signer can be reached: %w", fault.ErrNoQuorum, c.blame(got))
	case got[group.Coordinator] != nil || !got.byAny():
		err = c.blame(got)
	case len(left) < m.Threshold:
		err = fault.Refused(fmt.Errorf("%w: the key needs %d signers, and only %d may take the request: %w", fault.ErrNoQuorum, m.Threshold, len(left), c.blame(got)))
	}
	if err != nil && (got.byAny() || ctx.Err() != nil) {
		c.Withdraw(ctx, r)
	}
	return c.judge(err, got, f.Candidates(m))
}

// judge marks err as a denial if the coordinator refuses, or so many of some
// signers that too few are left.
func (c *Client) judge(err error, got replies, signers []int) error {
	var by []fault.Refusal
	for _, i := range signers {
		by = append(by, transport.RefusalBy(group.Signer(i), got[group.Signer(i)])...)
	}
	if own := transport.RefusalBy(group.Coordinator, got[group.Coordinator]); own != nil || len(signers)-len(by) < c.Manifest.Threshold {
		return fault.Denied(err, append(by, own...)...)
	}
	return err
}

// Keep files a request with one member. message is nil for an external μ.
func Keep(ctx context.Context, member inboxpb.InboxClient, f *request.Filing, message *request.Message) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	// The member may take its time over the policy's command, but not over a chunk.
	stalled := time.AfterFunc(time.Minute, func() { cancel(nil) })
	defer stalled.Stop()
	stream, err := member.Keep(ctx)
	if err != nil {
		return err
	}
	if err = stream.Send(&inboxpb.KeepRequest{Step: &inboxpb.KeepRequest_Filing{Filing: f.Marshal()}}); err == nil {
		err = feed.Send(message, func(chunk *commonpb.Chunk) error {
			stalled.Reset(time.Minute)
			return stream.Send(&inboxpb.KeepRequest{Step: &inboxpb.KeepRequest_Chunk{Chunk: chunk}})
		})
	}
	// Send returns a bare io.EOF when the member has answered early.
	if err != nil && err != io.EOF { //nolint:errorlint // a wrapped one is the message's own
		return err
	}
	_, err = stream.CloseAndRecv()
	return err
}

// List implements [filed.Keeper].
func (c *Client) List(ctx context.Context) ([]digest.Digest, error) {
	var mu sync.Mutex
	var ids []digest.Digest
	got := c.ask(ctx, CallTimeout, replies.byAny, func(ctx context.Context, member inboxpb.InboxClient) error {
		reply, err := member.Survey(ctx, new(inboxpb.SurveyRequest))
		mu.Lock()
		defer mu.Unlock()
		entries := reply.GetEntries()
		for _, entry := range entries[:min(len(entries), filed.MaxOpen)] {
			if id, err := filed.ParseID(entry.GetId()); err == nil && !slices.Contains(ids, id) {
				ids = append(ids, id)
			}
		}
		return err
	})
	if !got.byAny() {
		return nil, c.blame(got)
	}
	return ids, nil
}

// ErrHalfCancelled reports a cancellation that too few members have confirmed.
var ErrHalfCancelled = errors.New("too few members have confirmed the cancellation; they will tell the others, but cancel again later to be sure")

// Cancel implements [filed.Keeper]. It succeeds once the coordinator knows, or
// so many signers that fewer than T do not.
func (c *Client) Cancel(ctx context.Context, id digest.Digest) error {
	v := &view{Client: c, id: id}
	if _, err := v.update(ctx); err != nil {
		return err
	}
	if !v.dossier.Client.Equal(c.Identity.Public()) {
		return fault.Refused(errors.New("only the client that filed a request may cancel it"))
	}
	if o := v.state().Outcome; o != request.Open && o != request.Cancelled {
		return o.Err()
	}
	got, err := v.cancel(ctx, v.dossier.Request)
	switch {
	case err != nil:
		return err
	case v.state().Outcome == request.Signed:
		return request.Signed.Err()
	case got.byCoordinator(), c.Manifest.Signers()-got.signers(succeeded) < c.Manifest.Threshold:
		return nil
	}
	return fault.Refused(fmt.Errorf("%w: %w", ErrHalfCancelled, c.blame(got)))
}

// Withdraw cancels a request that nobody is going to wait for, if it can.
func (c *Client) Withdraw(ctx context.Context, r *request.Request) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), graceTime)
	defer cancel()
	_, _ = (&view{Client: c, id: r.Hash()}).cancel(ctx, r)
}
