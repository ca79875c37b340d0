package inboxsvc_test

import (
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"math/big"
	"testing"
	"time"

	"crypto/ed25519"
	"github.com/quorate/quorate/internal/home/kept"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/inboxclient"
	"github.com/quorate/quorate/internal/transport/rpc/inboxpb"
)

func TestNewcomersAskForAPersonToo(t *testing.T) {
	run(t, group.ProfileCoordinator, everyone, func(t *testing.T, g testGroup) {
		change := ceremony.Change{Replace: map[group.Party]*ceremony.Card{}}
		for _, i := range []int{2, 3} {
			_, change.Replace[group.Signer(i)] = g.Enrol(group.RoleSigner)
		}
		check(t, g.Signer(1).Reshare(change))
		g.expect(g.file(message), request.Open)
	})
}

// A member that has kept the filing and the approval brings them back, once the
// signer has forgotten that the request was cancelled.
func TestAForgottenApprovalCannotBeBroughtBack(t *testing.T) {
	run(t, group.ProfileCoordinator, everyone, func(t *testing.T, g testGroup) {
		g.keepApart()
		r, env := g.file(message), g.Signer(2).Env()
		g.approve(r, 2)
		check(t, g.Client().Session().Keeper().Cancel(t.Context(), r.Hash()))
		time.Sleep(time.Second)
		old, err := env.Inbox().Get(r.Hash())
		check(t, err)
		check(t, env.Inbox().Forget(old))

		member, id := inboxpb.NewInboxClient(g.Coordinator().Dial(g.Signer(2))), r.Hash()
		check(t, inboxclient.Keep(t.Context(), member, old.Filing, input(message).Message))
		_, err = member.Exchange(t.Context(), &inboxpb.ExchangeRequest{Id: id[:], Statements: [][]byte{old.Find(request.Approval, 2).Marshal()}})
		check(t, err)
		if _, err := env.Admit(t.Context(), r, input(message).Message.Open()); !policy.AwaitsPerson(err) {
			t.Errorf("the gate says %v", err)
		}
	})
}

// crl returns the body of a CRL that revokes one serial.
func crl(t *testing.T, number, serial int64) string {
	_, key, err := ed25519.GenerateKey(nil)
	check(t, err)
	der, err := x509.CreateRevocationList(rand.Reader, &x509.RevocationList{
		Number: big.NewInt(number), ThisUpdate: time.Now(), NextUpdate: time.Now().Add(time.Hour),
		RevokedCertificateEntries: []x509.RevocationListEntry{{SerialNumber: big.NewInt(serial), RevocationTime: time.Now()}},
	}, &x509.Certificate{Subject: pkix.Name{CommonName: "Root"}, KeyUsage: x509.KeyUsageCRLSign, SubjectKeyId: []byte{1}}, key)
	check(t, err)
	list, err := x509.ParseRevocationList(der)
	check(t, err)
	return string(list.RawTBSRevocationList)
}

func TestACRLThatIsBehindIsRefusedAtFilingAndAtApproval(t *testing.T) {
	run(t, group.ProfileCoordinator, everyone, func(t *testing.T, g testGroup) {
		// Waiting binds nothing, so the higher number does not keep the lower out.
		overtaken, first := g.file(crl(t, 2, 8)), g.file(crl(t, 1, 7))
		g.approve(first, 1, 2)
		g.expect(first, request.Signed)

		refused(t, g.operator(1).Approve(t.Context(), overtaken.Hash(), nil), "drops the serial 7")
		_, err := g.Client().File(t.Context(), input(crl(t, 3, 8)), client.Options{})
		refused(t, err, kept.ErrBehind.Error())

		next := g.file(crl(t, 3, 7))
		g.approve(next, 1, 2)
		g.expect(next, request.Signed)
	})
}
