package async

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/group/grouptest"
	"github.com/quorate/quorate/internal/key/mldsa"
)

// In these tests the group is 3-of-5. Server 1 cheats, with signers 1 and 2.
// Server 2 and signer 3 are honest. What the cheaters lack is signer 3's share,
// and they hold signer 3's approval of one message.
const honest = 3

func cheaters(t *testing.T) (approved *round, approval *Decision) {
	t.Helper()
	approved = newRound(t, grouptest.Deal(t, group.ProfileAsync, 3, 5), "approved")
	return approved, approved.deliver(approved.approval(honest))
}

// stolenApprovalIsUseless tries every way to count the honest approval in r.
func stolenApprovalIsUseless(t *testing.T, r *round, stolen *Decision, want error) {
	t.Helper()
	_, err := r.call.Verify(stolen.Bytes())
	expect(t, err, want)

	// Its header can be rewritten, but only a corrupt signer can sign that.
	relabelled, err := r.call.sign(&Decision{Signer: honest, Approves: true, sealed: stolen.sealed}, r.signer(1).Identity)
	check(t, err)
	_, err = r.call.Verify(relabelled)
	expect(t, err, ErrAltered)

	// Even past the signature, the half does not open.
	if _, err := r.boxes[1].open(stolen); err == nil {
		t.Fatal("the honest server opens the stolen half")
	}

	own := Set{r.deliver(r.approval(1)).Hash, r.deliver(r.approval(2)).Hash}
	_, err = r.boxes[1].Combine(append(own, stolen.Hash))
	expect(t, err, ErrBadSet)
}

func TestCheatAnotherMessage(t *testing.T) {
	approved, approval := cheaters(t)
	substituted := *approved.request
	substituted.Mu[0] ^= 1
	subject, err := ForSigning(approved.group.Manifest, &substituted)
	check(t, err)
	other := roundFor(t, approved.group, subject)
	stolenApprovalIsUseless(t, other, approval, ErrForeign)

	// Nor will a signer seal its share to the other request's keys.
	_, err = NewCall(approved.call.subject, [2][]byte{approved.keys[0].Offer(), other.keys[1].Offer()})
	expect(t, err, ErrForeign)
}

func TestCheatReuseApproval(t *testing.T) {
	approved, approval := cheaters(t)
	// The same request is filed again, after its keys have been erased.
	stolenApprovalIsUseless(t, roundFor(t, approved.group, approved.call.subject), approval, ErrOtherKeys)
	// The cheater changes its own key only, and the honest server's stays.
	r := roundFor(t, approved.group, approved.call.subject)
	r.keys[1] = approved.keys[1]
	var err error
	r.call, err = NewCall(r.call.subject, r.offers())
	check(t, err)
	r.boxes = [2]*Box{NewBox(r.call, r.keys[0]), NewBox(r.call, r.keys[1])}
	stolenApprovalIsUseless(t, r, approval, ErrOtherKeys)
	// The same message is asked for again.
	stolenApprovalIsUseless(t, newRound(t, approved.group, "approved"), approval, ErrForeign)
}

func TestCheatPassOffAnothersHalf(t *testing.T) {
	r, approval := cheaters(t)
	server := r.boxes[1]
	// Were this half opened as signer 1's, the honest server would publish its
	// image, and weigh it with a λ of the cheaters' choosing.
	d := r.deliver(r.forge(1, approval.sealed))
	expect(t, server.SetAside()[1], ErrHalfUnopened)
	if len(server.Image(d.Hash)) > 0 {
		t.Error("the honest server gave an image of the stolen half")
	}

	// With one key for both, only the server's index tells the halves apart.
	r.call.keys[0] = r.call.keys[1]
	sealed, err := r.call.sealHalves(r.signer(honest).Share)
	check(t, err)
	if _, err := server.open(&Decision{Signer: honest, sealed: [2][]byte{sealed[1], sealed[0]}}); err == nil {
		t.Error("server 1's half opens as server 2's")
	}
}

func TestCheatExtendDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, approval := cheaters(t)
		extended := *r.request
		extended.Deadline = extended.Deadline.Add(time.Hour)
		subject, err := ForSigning(r.group.Manifest, &extended)
		check(t, err)
		later := roundFor(t, r.group, subject)

		set := Set{r.deliver(r.approval(1)).Hash, r.deliver(r.approval(2)).Hash, approval.Hash}
		_, err = r.boxes[1].Combine(set)
		check(t, err)
		time.Sleep(window)
		_, err = r.boxes[1].Combine(set)
		expect(t, err, ErrLate)
		stolenApprovalIsUseless(t, later, approval, ErrForeign)
	})
}

func TestCheatSigningApprovalForCeremony(t *testing.T) {
	r, approval := cheaters(t)
	m := r.group.Manifest
	// Only the operation differs: the proposal's hash is made out to be the request's.
	subject, err := ForProposal(m, [2]*group.PublicIdentity(m.Servers), r.request.Hash(), r.request.Deadline)
	check(t, err)
	ceremony := roundFor(t, r.group, subject)
	stolenApprovalIsUseless(t, ceremony, approval, ErrForeign)
	_, err = NewCall(r.call.subject, ceremony.offers())
	expect(t, err, ErrForeign)

	// A real approval of the proposal gives the key, and does not serve to sign.
	consent := ceremony.deliver(ceremony.approval(honest))
	if !ceremony.load() {
		t.Fatal("approvals of a proposal do not give the key")
	}
	stolenApprovalIsUseless(t, r, consent, ErrForeign)
}

func TestCheatOfferBothKeys(t *testing.T) {
	r, _ := cheaters(t)
	own := r.keys[0].Offer()
	if _, err := NewCall(r.call.subject, [2][]byte{own, own}); err == nil {
		t.Error("server 1's offer passes for server 2's")
	}
	theirs := r.keys[1].Offer()
	forged, err := appendSignature(slices.Clone(theirs[:len(theirs)-group.SignatureSize]), offerTag, r.group.Of(group.Server(1)).Identity)
	check(t, err)
	_, err = NewCall(r.call.subject, [2][]byte{own, forged})
	expect(t, err, ErrAltered)

	server := r.group.Manifest.Servers[0]
	if _, err := ForProposal(r.group.Manifest, [2]*group.PublicIdentity{server, server}, r.request.Hash(), r.request.Deadline); err == nil {
		t.Error("a proposal may name one server twice")
	}
}

func TestCheatChooseSet(t *testing.T) {
	r, approval := cheaters(t)
	one, again, two := r.deliver(r.approval(1)).Hash, r.deliver(r.approval(1)).Hash, r.deliver(r.approval(2)).Hash
	unsettled, err := r.call.Verify(r.approval(4))
	check(t, err)
	check(t, r.boxes[1].Add(unsettled))
	for name, set := range map[string]Set{
		"empty":              {},
		"one share alone":    {approval.Hash},
		"T − 1":              {one, approval.Hash},
		"one approval twice": {one, approval.Hash, approval.Hash},
		"one signer twice":   {one, again, two},
		"unsettled":          {one, two, unsettled.Hash},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := r.boxes[1].Combine(set)
			expect(t, err, ErrBadSet)
		})
	}
}

func TestCheatLieAboutImage(t *testing.T) {
	r, _ := cheaters(t)
	zero := mldsa.Pack(nil, make([]mldsa.Poly, r.group.Manifest.Params().K))
	for signer, lie := range map[int]struct {
		image []byte
		want  error
	}{2: {nil, ErrPeerUnopened}, 4: {zero, ErrWrongShare}, 5: {zero[1:], ErrWrongShare}} {
		d, err := r.call.Verify(r.approval(signer))
		check(t, err)
		check(t, r.boxes[1].Add(d))
		r.boxes[1].Settle(d.Hash, lie.image)
		expect(t, r.boxes[1].SetAside()[signer], lie.want)
	}
}
