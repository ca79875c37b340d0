package inboxsvc_test

import (
	"errors"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/inboxclient"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/service/servicetest"
	"github.com/quorate/quorate/internal/transport/rpc/coordpb"
	"github.com/quorate/quorate/internal/transport/rpc/inboxpb"
	"github.com/quorate/quorate/internal/transport/rpc/mpcpb"
	"github.com/quorate/quorate/internal/transport/rpc/nodepb"
)

// force has the coordinator, or else signer-1, lead a request whatever its state.
func (g testGroup) force(r *request.Request, with ...uint32) error {
	leader := group.Signer(1)
	if g.Manifest().Profile == group.ProfileCoordinator {
		leader = group.Coordinator
	}
	stream, err := nodepb.NewSigningClient(g.Client().Session().Dial(leader)).Sign(g.t.Context())
	check(g.t, err)
	start := &nodepb.SignRequest_Start{Request: r.Marshal(), Message: []byte(message), With: with}
	err = stream.Send(&nodepb.SignRequest{Step: &nodepb.SignRequest_Start_{Start: start}})
	for reply := new(nodepb.SignResponse); err == nil && reply.GetSigned() == nil; {
		reply, err = stream.Recv()
	}
	return err
}

// keepApart stops the members from telling one another of requests, so that none
// leads one by itself.
func (g testGroup) keepApart() {
	g.Tap(nil, nil, func(m *servicetest.Message) {
		if m.Method == inboxpb.Inbox_Survey_FullMethodName {
			m.Break()
		}
	})
}

func (g testGroup) statement(signer int, r *request.Request, act request.Act) *request.Statement {
	g.t.Helper()
	record, err := g.Signer(signer).Env().Inbox().Get(r.Hash())
	check(g.t, err)
	return record.Find(act, signer)
}

// plant writes a statement straight into a signer's home, until undo.
func (g testGroup) plant(signer int, r *request.Request, s *request.Statement) (undo func()) {
	path := g.Signer(signer).Home.Path("inbox/open/" + r.Hash().String() + "/" + s.Slot())
	check(g.t, os.WriteFile(path, s.Marshal(), 0o600))
	return func() { check(g.t, os.Remove(path)) }
}

// The client, the leader and signer-1 are on one side, which is T − 1 approvals.
// With all three signers to choose from, mpc tries its majority engine first, and
// with two it has only the pairwise one.
func TestNothingIsSignedWithoutThePerson(t *testing.T) {
	inBothProfiles(t, []int{2, 3}, func(t *testing.T, g testGroup) {
		g.keepApart()
		r, twin := g.file(message), g.file(message)
		g.approve(twin, 2, 3)
		nothingSigned := func(r *request.Request, why string) {
			t.Helper()
			refused(t, g.force(r), why)
			refused(t, g.force(r, 1, 2), why)
			for _, i := range []int{2, 3} {
				if slices.ContainsFunc(g.Signer(i).Audit(), func(e audit.Entry) bool { return e.Operation == "sign" && e.Event == audit.Allowed }) {
					t.Fatalf("signer-%d took part", i)
				}
			}
		}
		waits := policy.ErrAwaitsPerson.Error()
		nothingSigned(r, waits)

		renewed, err := twin.Renew(g.Client().Session().Identity, time.Hour)
		check(t, err)
		nothingSigned(renewed, waits)

		vouched, err := request.Approval.Sign(r, 2, g.Dealt.Of(group.Signer(1)).Identity, "")
		check(t, err)
		for _, forged := range []*request.Statement{vouched, g.statement(2, twin, request.Approval)} {
			refused(t, g.tell(2, r, forged), "altered, forged or about another request")
			nothingSigned(r, waits)
			undo := g.plant(2, r, forged)
			nothingSigned(r, "altered, forged or about another request")
			undo()
		}

		// Neither another signer's approval nor its own word as an automatic signer will do.
		for signer, act := range map[int]request.Act{1: request.Approval, 2: request.Allowance} {
			s, err := act.Sign(r, signer, g.Dealt.Of(group.Signer(signer)).Identity, "")
			check(t, errors.Join(err, g.tell(2, r, s)))
		}
		nothingSigned(r, waits)

		undo := g.Tap(nil, nil, func(m *servicetest.Message) {
			switch body := m.Body.(type) {
			case *mpcpb.AdmitRequest:
				if offer := body.GetOffer(); offer != nil {
					offer.Message = []byte("release 6.6")
				}
			case *coordpb.ContributeRequest:
				if offer := body.GetOffer(); offer != nil {
					offer.Message = []byte("release 6.6")
				}
			}
		})
		nothingSigned(twin, request.ErrOtherMessage.Error())
		undo()
		check(t, errors.Join(g.force(twin), g.force(twin, 1, 2)))
		for _, engine := range []string{"majority", "pairwise"} {
			if g.Manifest().Profile == group.ProfileMPC && g.Signer(1).Metric(`quorate_mpc_engine_signatures_total{engine="`+engine+`"}`) != 1 {
				t.Errorf("the %s engine was not put to the test", engine)
			}
		}
	})
}

func TestAnApprovalEndsWithItsEpoch(t *testing.T) {
	run(t, group.ProfileCoordinator, everyone, func(t *testing.T, g testGroup) {
		signed, old := g.file("earlier"), g.file(message)
		g.approve(signed, 1, 2)
		g.expect(signed, request.Signed)
		g.approve(old, 2)
		approval := g.statement(2, old, request.Approval)
		wait := g.signing("waiting", client.Options{})
		time.Sleep(time.Minute)
		check(t, g.Signer(1).Refresh())

		g.expect(old, request.Failed)
		g.expect(signed, request.Signed)
		refused(t, g.force(old), request.ErrOtherManifest.Error())
		again := g.pending(2)
		refused(t, g.tell(2, again, approval), "altered, forged or about another request")
		g.approve(again, 1, 2)
		_, err := wait()
		check(t, err)
	})
}

func TestAnEndedOrDeniedRequestIsNotAdmitted(t *testing.T) {
	run(t, group.ProfileCoordinator, []int{2, 3}, func(t *testing.T, g testGroup) {
		admit := func(signer int, r *request.Request) error {
			_, err := g.Signer(signer).Env().Admit(t.Context(), r, strings.NewReader(message))
			return err
		}
		g.keepApart()
		r := g.file(message)
		g.approve(r, 2)
		check(t, errors.Join(admit(1, r), admit(2, r)))
		check(t, g.operator(1).Deny(t.Context(), r.Hash(), "an automatic signer has an operator too"))
		if err := admit(1, r); !errors.Is(err, party.ErrDenied) || policy.AwaitsPerson(err) {
			t.Errorf("after a denial: %v", err)
		}
		refused(t, g.operator(1).Approve(t.Context(), r.Hash(), nil), "has denied")

		forged, err := request.Cancellation.Sign(r, 0, g.Dealt.Of(group.Signer(1)).Identity, "")
		check(t, err)
		refused(t, g.tell(2, r, forged), "forged")
		refused(t, g.tell(2, r, &request.Statement{Act: request.Completion, Time: time.Now(), Signature: make([]byte, 2420)}), "forged")
		check(t, g.Client().Session().Keeper().Cancel(t.Context(), r.Hash()))
		refused(t, admit(2, r), "cancelled")
	})
}

func TestAMemberCannotFileOrEndARequestByItsOwnWord(t *testing.T) {
	run(t, group.ProfileMPC, everyone, func(t *testing.T, g testGroup) {
		env := g.Signer(1).Env()
		seen, err := g.Client().Session().Request(t.Context(), input(message), client.Options{})
		check(t, err)
		f, err := request.NewFiling(seen, env.Identity, nil)
		check(t, err)
		refused(t, inboxclient.Keep(t.Context(), inboxpb.NewInboxClient(env.Dial(group.Signer(2))), f, input(message).Message), "has not filed it")

		r := g.file(message)
		denials := make([][]byte, 2)
		for i := range denials {
			s, err := request.Denial.Sign(r, i+2, env.Identity, "")
			check(t, err)
			denials[i] = s.Marshal()
		}
		for _, statements := range [][][]byte{nil, denials} {
			undo := g.Tap(g.Signer(1), nil, func(m *servicetest.Message) {
				if reply, ok := m.Body.(*inboxpb.ExchangeResponse); ok {
					reply.Ending, reply.Statements = string(request.Denied), statements
				}
			})
			g.expect(r, request.Open)
			undo()
		}

		_, err = g.AddClient("other").Fetch(t.Context(), r.Hash(), nil)
		refused(t, err, "no such request")
	})
}
