package asyncsvc

import (
	"context"
	"errors"
	"os"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
	arith "github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/service/approvals"
	"github.com/quorate/quorate/internal/service/asyncclient"
	"github.com/quorate/quorate/internal/transport/rpc/asyncpb"
)

// A cheater is server 1 of a 3-of-5 group. It gathers approvals as usual, but a
// test gives the orders in its MPC run. Signers 1 and 2 help it. The cheats on the
// approvals themselves are in package async.
type cheater struct {
	*testGroup
	run *mpcsign.Run
}

func newCheater(t *testing.T) cheater {
	t.Helper()
	g := dealGroup(t, arith.MLDSA44, 3, 5)
	g.start(1)
	g.startWith(0, func(_ *server, ctx context.Context) error {
		<-ctx.Done()
		return nil
	})
	s, nonce := g.servers[0], newNonce()
	answer, err := s.peer.StartRun(t.Context(), &asyncpb.StartRunRequest{Nonce: nonce})
	check(t, err)
	run, err := s.join(t.Context(), sessionOf(nonce, answer.GetNonce()))
	check(t, err)
	background(t, func(ctx context.Context) error {
		_ = run.Lead(ctx)
		return nil
	})
	return cheater{g, run}
}

// approved returns the hashes of these signers' approvals, which both servers hold.
func (c cheater) approved(f filed, signers ...int) (set async.Set, envelopes []*async.Envelope) {
	c.t.Helper()
	call, err := f.papers().Verify(c.manifest)
	check(c.t, err)
	for _, signer := range signers {
		e := f.approval(signer)
		check(c.t, f.deliver(e))
		d, err := call.Verify(e.Decision)
		check(c.t, err)
		set, envelopes = append(set, d.Hash), append(envelopes, e)
	}
	check(c.t, c.servers[0].sync(c.t.Context(), c.servers[0].lookup(f.id)))
	return set, envelopes
}

func (c cheater) ownShare(f filed, set async.Set) *arith.AdditiveShare {
	c.t.Helper()
	d := c.servers[0].lookup(f.id)
	d.mu.Lock()
	defer d.mu.Unlock()
	share, err := d.box.Combine(set)
	check(c.t, err)
	return &share
}

// declined gives an order, and requires that the honest server turns it down for
// this reason, if there is one, before it has computed anything.
func (c cheater) declined(id digest.Digest, set async.Set, μ [arith.MuSize]byte, share *arith.AdditiveShare, reason error) {
	c.t.Helper()
	before := c.run.Stats().Online.Ands
	if _, err := c.run.Sign(c.t.Context(), mpcsign.Job{Name: jobName(id, set), Mu: μ, Share: share}); !errors.Is(err, mpcsign.ErrDeclined) {
		c.t.Fatalf("the order ended with %v", err)
	}
	if c.run.Stats().Online.Ands != before {
		c.t.Error("the honest server computed")
	}
	if reason != nil {
		_, err := c.servers[1].accept(c.t.Context(), c.run, jobName(id, set))
		refused(c.t, err, reason)
	}
}

func TestCheatingServer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCheater(t)
		good, evil := c.file("approved"), c.file("not approved")
		set, envelopes := c.approved(good, 1, 2, 3)
		accomplices, _ := c.approved(evil, 1, 2)
		share, honest := c.ownShare(good, set), c.servers[0].peer

		// Another message under the approved request.
		c.declined(good.id, set, evil.request.Mu, share, nil)
		// The other request with T − 1 approvals, with one twice, or with a borrowed one.
		c.declined(evil.id, accomplices, evil.request.Mu, share, async.ErrBadSet)
		c.declined(evil.id, append(slices.Clone(accomplices), accomplices[1]), evil.request.Mu, share, async.ErrBadSet)
		c.declined(evil.id, append(slices.Clone(accomplices), set[2]), evil.request.Mu, share, async.ErrBadSet)
		c.declined(digest.Digest{}, set, evil.request.Mu, share, errUnknown)
		offer := evil.papers().Offers[0]
		_, err := honest.Sync(t.Context(), &asyncpb.SyncRequest{
			Id: evil.id[:], Offer: offer, Entries: []*asyncpb.SyncRequest_Entry{{Decision: envelopes[2].Decision}},
		})
		refused(t, err, async.ErrForeign)

		// The order that the approvals do permit works, once.
		signature, err := c.run.Sign(t.Context(), mpcsign.Job{Name: jobName(good.id, set), Mu: good.request.Mu, Share: share})
		check(t, err)
		good.signed()
		eventually(t, "the honest server has let go of the request", func() bool { return c.servers[1].lookup(good.id) == nil })
		c.declined(good.id, set, good.request.Mu, share, errUnknown)
		refused(t, c.client.File(t.Context(), good.request, request.Bytes(good.message)), asyncclient.ErrSigned)
		if c.servers[1].lookup(good.id) != nil {
			t.Error("the honest server took the request again")
		}

		// Nor does that signature pass for the other request's, with a server or a client.
		signed := &asyncpb.Ending{Outcome: asyncpb.Ending_OUTCOME_SIGNED, Signature: signature}
		_, err = honest.Sync(t.Context(), &asyncpb.SyncRequest{Id: evil.id[:], Ending: signed})
		refused(t, err, arith.ErrInvalidSignature)
		c.servers[0].lookup(evil.id).finish(signed)
		if state := evil.state(); state.Outcome != "open" {
			t.Errorf("the client takes the request for %s", state.Outcome)
		}
	})
}

func TestCheatingServerWaitsOutTheDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCheater(t)
		f := c.fileFor("approved", time.Minute)
		set, _ := c.approved(f, 1, 2, 3)
		share := c.ownShare(f, set)
		time.Sleep(time.Until(f.request.Deadline))
		c.declined(f.id, set, f.request.Mu, share, nil)
		eventually(t, "the honest server has erased its key", func() bool { return len(f.files(1)) == 0 })

		extended := *f.request
		extended.Deadline = extended.Deadline.Add(time.Hour)
		refused(t, c.client.File(t.Context(), &extended, request.Bytes(f.message)), errors.New("altered or forged"))
	})
}

func TestCheatingServerReplacesItsKey(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCheater(t)
		f, s := c.file("approved"), c.servers[0]
		key, err := async.NewKey(s.lookup(f.id).subject, 1, s.env.Identity)
		check(t, err)
		_, err = s.peer.Sync(t.Context(), &asyncpb.SyncRequest{Id: f.id[:], Offer: key.Offer()})
		refused(t, err, errOfferChanged)
	})
}

func TestCheatingServerShowsAnotherMessage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		f := g.file("pay 1000")
		substitute := func(server int) {
			check(t, os.WriteFile(g.home(servers[server]).Path(openFile(f.id, messageFile)), []byte("pay 0001"), 0o600))
		}
		substitute(0)
		papers := f.papers()
		if string(papers.Message) != "pay 1000" {
			t.Errorf("the signer is shown %q", papers.Message)
		}
		substitute(1)
		_, _, err := g.client.Papers(t.Context(), f.id, true)
		refused(t, err, request.ErrOtherMessage)

		// Whoever carries a request file could do the same.
		g.withApprover(1, func(d *Approver) {
			forged := *papers
			forged.Message = []byte("pay 0001")
			w, err := d.Check(&forged)
			check(t, err)
			_, err = approvals.NewReviewer(d.env, d.Inbox()).Review(t.Context(), w, nil)
			refused(t, err, request.ErrOtherMessage)
			_, err = d.Approve(t.Context(), &forged, nil)
			refused(t, err, request.ErrOtherMessage)

			reworded := *papers.Request
			reworded.Reason = "routine"
			forged = async.Papers{Request: &reworded, Offers: papers.Offers, Message: papers.Message}
			_, err = d.Check(&forged)
			refused(t, err, errors.New("altered or forged"))
		})
	})
}

// A client that has been told of a failure must not leave the request with the
// honest server, where the other could still have it signed.
func TestCheatingServerReportsAFalseEnding(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		dial := g.dialAs(g.clients[0])
		g.client = asyncclient.New(g.manifest, func(p group.Party) grpc.ClientConnInterface {
			if p == servers[0] {
				return falseDenier{dial(p)}
			}
			return dial(p)
		})
		message := request.Bytes(nil)
		_, err := g.client.Sign(t.Context(), g.request(request.Input{Message: message}, time.Hour), message, asyncclient.Options{})
		refused(t, err, asyncclient.ErrDenied)
		if len(g.servers[1].open()) > 0 {
			t.Error("the request is still open on the honest server")
		}
	})
}

type falseDenier struct{ grpc.ClientConnInterface }

func (f falseDenier) Invoke(ctx context.Context, method string, in, out any, options ...grpc.CallOption) error {
	denied := &asyncpb.Standing{Ending: &asyncpb.Ending{Outcome: asyncpb.Ending_OUTCOME_DENIED}}
	switch out := out.(type) {
	case *asyncpb.GetResponse:
		out.Standing = denied
	case *asyncpb.CancelResponse:
		out.Standing = denied
	default:
		return f.ClientConnInterface.Invoke(ctx, method, in, out, options...)
	}
	return nil
}
