package asyncsvc_test

import (
	"errors"
	"os"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	arith "github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/service/asyncclient"
	"github.com/quorate/quorate/internal/service/asyncsvc"
	"github.com/quorate/quorate/internal/service/servicetest"
	"github.com/quorate/quorate/internal/transport/rpc/asyncpb"
)

// A cheater is server 1 of a 3-of-5 group, once the requests are filed. A test
// gives the orders in its MPC run. Signers 1 and 2 help it. The cheats on the
// approvals themselves are in package async.
type cheater struct {
	*testGroup
	asyncsvc.Puppet
	run *mpcsign.Run
}

func (g *testGroup) cheat() cheater {
	g.t.Helper()
	synctest.Wait()
	p := g.puppet()
	run, err := p.StartRun(g.t.Context())
	check(g.t, err)
	var leading sync.WaitGroup
	leading.Go(func() { _ = run.Lead(g.t.Context()) })
	g.t.Cleanup(leading.Wait)
	return cheater{g, p, run}
}

// approved returns the hashes of these signers' approvals, which both servers hold.
func (c cheater) approved(f filing, signers ...int) (set async.Set, envelopes []*async.Envelope) {
	c.t.Helper()
	for _, signer := range signers {
		e := f.approval(signer)
		hash, err := c.Take(c.t.Context(), e)
		check(c.t, err)
		set, envelopes = append(set, hash), append(envelopes, e)
	}
	return set, envelopes
}

// job is the order that a request's approvals permit, with the cheater's own share.
func (c cheater) job(f filing, set async.Set) mpcsign.Job {
	c.t.Helper()
	share, err := c.Box(f.id).Combine(set)
	check(c.t, err)
	return mpcsign.Job{Name: asyncsvc.JobName(f.id, set), Mu: f.request.Mu, Share: &share}
}

// declined gives an order, and requires that the honest server turns it down before
// it has computed anything, and logs this reason if there is one.
func (c cheater) declined(job mpcsign.Job, id digest.Digest, set async.Set, reason error) {
	c.t.Helper()
	honest := c.machine(servers[1])
	before, logged := c.run.Stats().Online.Ands, len(honest.Log())
	job.Name = asyncsvc.JobName(id, set)
	if _, err := c.run.Sign(c.t.Context(), job); !errors.Is(err, mpcsign.ErrDeclined) {
		c.t.Fatalf("the order ended with %v", err)
	}
	if c.run.Stats().Online.Ands != before {
		c.t.Error("the honest server computed")
	}
	if reason != nil {
		refused(c.t, errors.New(honest.Log()[logged:]), reason)
	}
}

func TestCheatingServer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 3, 5)
		good, evil := g.file("approved"), g.file("not approved")
		c := g.cheat()
		set, envelopes := c.approved(good, 1, 2, 3)
		accomplices, _ := c.approved(evil, 1, 2)
		permitted, honest := c.job(good, set), g.direct(g.Server(1), 1)
		wanted := permitted
		wanted.Mu = evil.request.Mu

		// Another message under the approved request.
		c.declined(wanted, good.id, set, nil)
		// The other request with T − 1 approvals, with one twice, or with a borrowed one.
		c.declined(wanted, evil.id, accomplices, async.ErrBadSet)
		c.declined(wanted, evil.id, append(slices.Clone(accomplices), accomplices[1]), async.ErrBadSet)
		c.declined(wanted, evil.id, append(slices.Clone(accomplices), set[2]), async.ErrBadSet)
		c.declined(wanted, digest.Digest{}, set, nil)
		offer := evil.papers().Offers[0]
		_, err := honest.Sync(t.Context(), &asyncpb.SyncRequest{
			Id: evil.id[:], Offer: offer, Entries: []*asyncpb.SyncRequest_Entry{{Decision: envelopes[2].Decision}},
		})
		refused(t, err, async.ErrForeign)

		// The order that the approvals do permit works, once.
		signature, err := c.run.Sign(t.Context(), permitted)
		check(t, err)
		good.signed()
		synctest.Wait()
		c.declined(permitted, good.id, set, nil)
		refused(t, g.client.File(t.Context(), good.request, request.Bytes(good.message)), request.ErrSigned)

		// Nor does that signature pass for the other request's, with a server or a client.
		signed := &asyncpb.Ending{Outcome: asyncpb.Ending_OUTCOME_SIGNED, Signature: signature}
		_, err = honest.Sync(t.Context(), &asyncpb.SyncRequest{Id: evil.id[:], Ending: signed})
		refused(t, err, arith.ErrInvalidSignature)
		g.start(0)
		g.reportEnding(signed)
		if state := evil.state(); state.Outcome != "open" {
			t.Errorf("the client takes the request for %s", state.Outcome)
		}
	})
}

// reportEnding has server 1 tell the client that every request has ended so.
func (g *testGroup) reportEnding(ending *asyncpb.Ending) {
	g.Tap(g.Server(1), g.Client().Machine, func(m *servicetest.Message) {
		switch reply := m.Body.(type) {
		case *asyncpb.GetResponse:
			reply.Standing = &asyncpb.Standing{Ending: ending}
		case *asyncpb.CancelResponse:
			reply.Standing = &asyncpb.Standing{Ending: ending}
		}
	})
}

func TestCheatingServerWaitsOutTheDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 3, 5)
		f := g.fileFor("approved", time.Minute)
		c := g.cheat()
		set, _ := c.approved(f, 1, 2, 3)
		job := c.job(f, set)
		time.Sleep(time.Until(f.request.Deadline))
		c.declined(job, f.id, set, nil)
		eventually(t, "the honest server has erased its key", func() bool { return len(f.files(1)) == 0 })

		extended := *f.request
		extended.Deadline = extended.Deadline.Add(time.Hour)
		refused(t, g.client.File(t.Context(), &extended, request.Bytes(f.message)), errors.New("altered or forged"))
	})
}

// newKey makes another one-time key of server 1.
func (g *testGroup) newKey(r *request.Request) *async.Key {
	g.t.Helper()
	subject, err := async.ForSigning(g.manifest, r)
	check(g.t, err)
	key, err := async.NewKey(subject, 1, g.Dealt.Of(servers[0]).Identity)
	check(g.t, err)
	return key
}

func TestCheatingServerReplacesItsKey(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		f := g.file("approved")
		_, err := g.direct(g.Server(1), 1).Sync(t.Context(), &asyncpb.SyncRequest{Id: f.id[:], Offer: g.newKey(f.request).Offer()})
		refused(t, err, asyncsvc.ErrOfferChanged)
	})
}

func TestCheatingServerShowsAnotherMessage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		f := g.file("pay 1000")
		substitute := func(server int) {
			check(t, os.WriteFile(f.path(server, "message"), []byte("pay 0001"), 0o600))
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
		forged := *papers
		forged.Message = []byte("pay 0001")
		w, err := g.approver(1).Check(&forged)
		check(t, err)
		_, err = g.reviewer(1).Review(t.Context(), w, nil)
		refused(t, err, request.ErrOtherMessage)
		_, err = g.approver(1).Approve(t.Context(), &forged, nil)
		refused(t, err, request.ErrOtherMessage)

		reworded := *papers.Request
		reworded.Reason = "routine"
		forged = async.Papers{Request: &reworded, Offers: papers.Offers, Message: papers.Message}
		_, err = g.approver(1).Check(&forged)
		refused(t, err, errors.New("altered or forged"))
	})
}

// A client that has been told of a failure must not leave the request with the
// honest server, where the other could still have it signed.
func TestCheatingServerReportsAFalseEnding(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		g.reportEnding(&asyncpb.Ending{Outcome: asyncpb.Ending_OUTCOME_DENIED})
		g.Tap(nil, g.Server(1), func(m *servicetest.Message) {
			if cancel, ok := m.Body.(*asyncpb.CancelRequest); ok {
				cancel.Id = make([]byte, digest.Size) // so it does not pass the cancellation on
			}
		})
		message := request.Bytes(nil)
		_, err := g.client.Sign(t.Context(), g.request(request.Input{Message: message}, time.Hour), message, asyncclient.Options{})
		refused(t, err, request.ErrDenied)
		if g.openOn(1) > 0 {
			t.Error("the request is still open on the honest server")
		}
	})
}
