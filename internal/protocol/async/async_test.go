package async

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/group/grouptest"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/request"
)

const window = 5 * time.Minute

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expect(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want: %v", err, want)
	}
}

// A round is one subject, with both servers' boxes.
type round struct {
	t       testing.TB
	group   *group.Dealt
	request *request.Request
	call    *Call
	keys    [2]*Key
	boxes   [2]*Box
}

func newRound(t testing.TB, g *group.Dealt, message string) *round {
	t.Helper()
	req, err := request.New(t.Context(), g.Manifest, grouptest.Identity(t), request.Input{Message: request.Bytes([]byte(message))}, window)
	check(t, err)
	subject, err := ForSigning(g.Manifest, req)
	check(t, err)
	r := roundFor(t, g, subject)
	r.request = req
	return r
}

func roundFor(t testing.TB, g *group.Dealt, s *Subject) *round {
	t.Helper()
	r := &round{t: t, group: g}
	var err error
	for i := range r.keys {
		r.keys[i], err = NewKey(s, i+1, g.Of(group.Server(i+1)).Identity)
		check(t, err)
	}
	r.call, err = NewCall(s, r.offers())
	check(t, err)
	r.boxes = [2]*Box{NewBox(r.call, r.keys[0]), NewBox(r.call, r.keys[1])}
	return r
}

func (r *round) offers() [2][]byte { return [2][]byte{r.keys[0].Offer(), r.keys[1].Offer()} }

func (r *round) signer(i int) *group.Secrets { return r.group.Of(group.Signer(i)) }

func (r *round) approval(signer int) []byte {
	r.t.Helper()
	encoded, err := r.call.Approve(r.signer(signer))
	check(r.t, err)
	return encoded
}

// forge signs any two ciphertexts, as a corrupt signer can.
func (r *round) forge(signer int, sealed [2][]byte) []byte {
	r.t.Helper()
	encoded, err := r.call.sign(&Decision{Signer: signer, Approves: true, sealed: sealed}, r.signer(signer).Identity)
	check(r.t, err)
	return encoded
}

// deliver gives an approval to both servers, which settle it honestly.
func (r *round) deliver(encoded []byte) *Decision {
	r.t.Helper()
	d, err := r.call.Verify(encoded)
	check(r.t, err)
	for _, b := range r.boxes {
		check(r.t, b.Add(d))
	}
	for i, b := range r.boxes {
		b.Settle(d.Hash, r.boxes[1-i].Image(d.Hash))
	}
	return d
}

// load tries sets as the servers would, until one gives the key or none is left.
// In place of the MPC it adds the two sums in the clear.
func (r *round) load() bool {
	r.t.Helper()
	for {
		set, ok := r.boxes[0].NextSet()
		if other, _ := r.boxes[1].NextSet(); !slices.Equal(set, other) {
			r.t.Fatal("the servers chose different sets")
		}
		if !ok {
			return false
		}
		key := r.group.Manifest.Params().NewSecret()
		for _, b := range r.boxes {
			a, err := b.Combine(set)
			check(r.t, err)
			if a.IsShort(r.group.Manifest.Params()) {
				r.t.Fatal("one server's sum is short")
			}
			key.AddScaled(a, 1)
		}
		if r.group.Manifest.Key.CheckSecret(key) == nil {
			return true
		}
		signers, err := r.boxes[0].Signers(set)
		check(r.t, err)
		if slices.ContainsFunc(r.boxes[0].Failed(), func(s []int) bool { return slices.Equal(s, signers) }) {
			r.t.Fatalf("set %v was tried twice", signers)
		}
		for _, b := range r.boxes {
			b.Fail(signers)
		}
	}
}

// shift moves a signer's share along the kernel of [A | I], which keeps its t_i.
func shift(t testing.TB, g *group.Dealt, signer int) {
	t.Helper()
	d := g.Manifest.Params().NewSecret()
	d.S1[0][signer] = 1
	mldsa.Sub(d.S2, d.S2, g.Manifest.Key.Image(d))
	share := g.Of(group.Signer(signer)).Share
	share.Secret.AddScaled(d, 1)
	check(t, share.Check(g.Manifest))
}

func TestThresholdApprovalsGiveTheKey(t *testing.T) {
	order := rand.New(rand.NewPCG(1, 2))
	for _, p := range mldsa.AllParams() {
		for _, size := range [][2]int{{2, 2}, {2, 3}, {3, 5}, {16, 21}} {
			t.Run(fmt.Sprintf("%s/%d-of-%d", p, size[0], size[1]), func(t *testing.T) {
				g := grouptest.DealParams(t, p, group.Plan{Profile: group.ProfileAsync, Threshold: size[0], Signers: size[1]})
				r := newRound(t, g, "message")
				for _, i := range order.Perm(size[1])[:size[0]] {
					if r.load() {
						t.Fatal("fewer than T approvals gave the key")
					}
					r.deliver(r.approval(i + 1))
				}
				if !r.load() || len(r.boxes[0].Failed()) > 0 {
					t.Fatal("T approvals did not give the key at once")
				}
			})
		}
	}
}

func TestTheLastOfTheMostSignersApproves(t *testing.T) {
	g := grouptest.DealParams(t, mldsa.MLDSA44, group.Plan{Profile: group.ProfileAsync, Threshold: 2, Signers: group.MaxSigners})
	r := newRound(t, g, "message")
	r.deliver(r.approval(group.MaxSigners))
	r.deliver(r.approval(128))
	if !r.load() {
		t.Error("their approvals did not give the key")
	}
}

func TestHalvesAreFresh(t *testing.T) {
	r := newRound(t, grouptest.Deal(t, group.ProfileAsync, 2, 3), "message")
	first, second := r.deliver(r.approval(1)), r.deliver(r.approval(1))
	for _, b := range r.boxes {
		x, y, share := b.find(first.Hash).half, b.find(second.Hash).half, r.signer(1).Share.Secret
		if mldsa.Equal(x.S1, y.S1) || mldsa.Equal(x.S2, y.S2) || mldsa.Equal(x.S1, share.S1) || mldsa.Equal(x.S2, share.S2) {
			t.Error("a half repeats, or is the share")
		}
	}
}

func TestDamagedShare(t *testing.T) {
	r := newRound(t, grouptest.Deal(t, group.ProfileAsync, 2, 3), "message")
	good := r.approval(2)
	share := r.signer(2).Share
	share.Secret.S2[1][7] = share.Secret.S2[1][7].Add(1)
	if _, err := r.call.Approve(r.signer(2)); err == nil {
		t.Fatal("a signer used its damaged share")
	}

	sealed, err := r.call.sealHalves(share)
	check(t, err)
	r.deliver(r.forge(2, sealed))
	r.deliver(r.approval(3))
	for _, b := range r.boxes {
		expect(t, b.SetAside()[2], ErrWrongShare)
		if !slices.Equal(b.Approved(), []int{3}) {
			t.Errorf("approved are %v", b.Approved())
		}
	}
	if _, ok := r.boxes[0].NextSet(); ok {
		t.Fatal("an approval that is set aside counts")
	}

	r.deliver(good)
	if !r.load() || len(r.boxes[0].SetAside()) > 0 {
		t.Fatal("the restored share does not count")
	}
}

func TestShiftedShareOnlyDelays(t *testing.T) {
	for _, threshold := range []int{2, 16, 70} {
		g := grouptest.Deal(t, group.ProfileAsync, threshold, threshold+1)
		shift(t, g, 2)
		r := newRound(t, g, "message")
		for i := range threshold {
			r.deliver(r.approval(i + 1))
		}
		if r.load() || len(r.boxes[0].Failed()) != 1 {
			t.Fatalf("T = %d: want one refused set, got %d", threshold, len(r.boxes[0].Failed()))
		}
		r.deliver(r.approval(threshold + 1))
		if !r.load() {
			t.Fatalf("T = %d: one more approval did not give the key", threshold)
		}
	}
}

func TestTriesAreRationedAndCapped(t *testing.T) {
	const threshold, signers = 5, 24
	g := grouptest.Deal(t, group.ProfileAsync, threshold, signers)
	r := newRound(t, g, "message")
	b := r.boxes[0]
	var last Set
	for n := 1; n <= signers; n++ {
		r.deliver(r.approval(n))
		for set, ok := b.NextSet(); ok; set, ok = b.NextSet() {
			members, err := b.Signers(set)
			check(t, err)
			b.Fail(members)
			last = set
		}
		// Every set while there are few, then 64 more for each approval.
		if want, ok := map[int]int{4: 0, 5: 1, 6: 6, 8: 56, 11: 385, 20: 961, 24: MaxLoads}[n]; ok && len(b.Failed()) != want {
			t.Errorf("%d approvals: %d sets tried, want %d", n, len(b.Failed()), want)
		}
	}
	_, err := b.Combine(last)
	expect(t, err, ErrExhausted)
}

func TestRepeatedApproval(t *testing.T) {
	r := newRound(t, grouptest.Deal(t, group.ProfileAsync, 2, 3), "message")
	expect(t, r.boxes[0].Add(r.deliver(r.approval(1))), ErrRepeated)
	for range MaxPerSigner - 1 {
		r.deliver(r.approval(1))
	}
	if r.load() {
		t.Fatal("one signer counts twice")
	}
	d, err := r.call.Verify(r.approval(1))
	check(t, err)
	expect(t, r.boxes[0].Add(d), ErrRepeated)
}

func TestAlteredDecision(t *testing.T) {
	r := newRound(t, grouptest.Deal(t, group.ProfileAsync, 2, 3), "message")
	denial, err := r.call.Deny(r.signer(1), "not today")
	check(t, err)
	for _, encoded := range [][]byte{r.approval(1), denial} {
		for i := 0; i < len(encoded); i += 1 + i/100*20 {
			altered := slices.Clone(encoded)
			altered[i] ^= 2
			if _, err := r.call.Verify(altered); !errors.Is(err, ErrAltered) && !errors.Is(err, ErrForeign) && !errors.Is(err, ErrOtherKeys) {
				t.Fatalf("byte %d altered: %v", i, err)
			}
			_, err := r.call.Verify(encoded[:i])
			expect(t, err, ErrAltered)
		}
	}
	d, err := r.call.Verify(denial)
	check(t, err)
	if d.Approves || d.Reason != "not today" || r.boxes[0].Add(d) == nil {
		t.Errorf("the denial is taken as %+v", d)
	}
}

func TestLateDecision(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRound(t, grouptest.Deal(t, group.ProfileAsync, 2, 3), "message")
		time.Sleep(window - time.Millisecond)
		encoded := r.approval(1)
		r.deliver(encoded)
		time.Sleep(time.Millisecond)
		_, err := r.call.Verify(encoded)
		expect(t, err, ErrLate)
		_, err = r.call.Approve(r.signer(2))
		expect(t, err, ErrLate)
	})
}

func TestReconcile(t *testing.T) {
	r := newRound(t, grouptest.Deal(t, group.ProfileAsync, 2, 4), "message")
	for signer, to := range map[int][]*Box{1: r.boxes[:1], 2: r.boxes[:], 3: r.boxes[1:], 4: r.boxes[:]} {
		d, err := r.call.Verify(r.approval(signer))
		check(t, err)
		for _, b := range to {
			check(t, b.Add(d))
		}
	}
	reconcile := func(x, y *Box) error {
		left, right := link.Pipe()
		var both errgroup.Group
		both.Go(func() error { return x.Reconcile(t.Context(), left) })
		both.Go(func() error { return y.Reconcile(t.Context(), right) })
		return both.Wait()
	}
	if reconcile(r.boxes[0], newRound(t, r.group, "other").boxes[1]) == nil {
		t.Error("boxes of two subjects were reconciled")
	}
	check(t, reconcile(r.boxes[0], r.boxes[1]))
	set, _ := r.boxes[0].NextSet()
	if signers, _ := r.boxes[0].Signers(set); !slices.Equal(signers, []int{2, 4}) || !r.load() {
		t.Errorf("the servers agree on %v", signers)
	}
}

func TestWipe(t *testing.T) {
	r := newRound(t, grouptest.Deal(t, group.ProfileAsync, 2, 3), "message")
	half := r.boxes[0].find(r.deliver(r.approval(1)).Hash).half
	r.boxes[0].Wipe()
	if zero := r.group.Manifest.Params().NewSecret(); !mldsa.Equal(half.S1, zero.S1) || !mldsa.Equal(half.S2, zero.S2) || r.keys[0].seed != [seedSize]byte{} {
		t.Error("a half or the key is still in memory")
	}
}

func TestOnlyAsyncGroupsApprove(t *testing.T) {
	g := grouptest.Deal(t, group.ProfileMPC, 2, 3)
	_, err := ForSigning(g.Manifest, nil)
	expect(t, err, errProfile)
	servers := [2]*group.PublicIdentity{grouptest.Identity(t).Public(), grouptest.Identity(t).Public()}
	_, err = ForProposal(g.Manifest, servers, g.Manifest.Hash(), time.Now())
	expect(t, err, errProfile)
}
