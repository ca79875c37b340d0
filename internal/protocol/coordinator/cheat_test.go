package coordinator

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/group/grouptest"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/shamir"
)

// An alteration changes a reply, and returns what to send.
type alteration func(reply []byte) []byte

// addAt adds δ to the coefficient at an offset of the body.
func addAt(offset int, δ mldsa.Element) alteration {
	return func(reply []byte) []byte {
		x, at := make([]mldsa.Element, 1), reply[headerSize+offset:][:mldsa.ElementSize]
		if err := mldsa.Unpack(x, at); err != nil {
			panic(err)
		}
		mldsa.Pack(at[:0], []mldsa.Element{x[0].Add(δ)})
		return reply
	}
}

// flipAt flips a bit of a byte of the frame, counted from its end if negative.
func flipAt(offset int) alteration {
	return func(reply []byte) []byte {
		reply[(offset+len(reply))%len(reply)] ^= 1
		return reply
	}
}

func nonCanonicalAt(offset int) alteration {
	return func(reply []byte) []byte {
		reply[headerSize+offset+2] |= 0x80
		return reply
	}
}

func cut(reply []byte) []byte    { return reply[:len(reply)-1] }
func extend(reply []byte) []byte { return append(reply, 0) }
func drop([]byte) []byte         { return nil }

// cheat makes one signer alter its first reply of each given kind.
func (r *rig) cheat(cheater int, alterations map[kind]alteration) {
	before, done := r.edit, map[kind]bool{}
	r.edit = func(signer int, reply []byte) []byte {
		k := kind(reply[1])
		if signer == cheater && !done[k] && alterations[k] != nil {
			done[k] = true
			return alterations[k](reply)
		}
		if before != nil {
			return before(signer, reply)
		}
		return reply
	}
}

// wantFaults signs, and requires exactly these faults and a set without them.
func (r *rig) wantFaults(job SignParams, want ...Fault) Result {
	r.t.Helper()
	result, err := r.sign(job)
	must(r.t, err)
	matches := func(got, want Fault) bool {
		return got.Signer == want.Signer && got.Kind == want.Kind && errors.Is(got, want.Err) && !slices.Contains(result.Set, got.Signer)
	}
	slices.SortFunc(result.Faults, func(a, b Fault) int { return a.Signer - b.Signer })
	if !slices.EqualFunc(result.Faults, want, matches) {
		r.t.Errorf("faults %v with set %v, want %v", result.Faults, result.Set, want)
	}
	return result
}

func TestAnyAlteredFieldNamesItsSender(t *testing.T) {
	p := mldsa.MLDSA65
	y, v := digest.Size, nonceSize(p) // where Y_i and V_i start
	index := headerSize + len(nonceSeed{}) + 3
	secret := index + 5
	wrong := addAt(0, 1) // a wrong answer, to bring on an opening
	type edits = map[kind]alteration
	cases := map[string]struct {
		edits edits
		check error
	}{
		"Com":                 {edits{kindCommit: flipAt(-1)}, errDisowned},
		"first of Y":          {edits{kindNonce: addAt(y, 1)}, errWrongNonce},
		"last of Y":           {edits{kindNonce: addAt(y+v-3, mldsa.Q-1)}, errWrongNonce},
		"Y not below q":       {edits{kindNonce: nonCanonicalAt(y)}, errMalformed},
		"first of z":          {edits{kindAnswer: addAt(0, 1)}, errWrongAnswer},
		"last of z":           {edits{kindAnswer: addAt(v-3, mldsa.Element(p.Eta))}, errWrongAnswer},
		"first of V":          {edits{kindAnswer: addAt(v, 1)}, errWrongAnswer},
		"last of V":           {edits{kindAnswer: addAt(answerSize(p)-3, mldsa.Q/2)}, errWrongAnswer},
		"z not below q":       {edits{kindAnswer: nonCanonicalAt(0)}, errMalformed},
		"V not below q":       {edits{kindAnswer: nonCanonicalAt(v)}, errMalformed},
		"opened r":            {edits{kindAnswer: wrong, kindOpen: flipAt(headerSize)}, errWrongSeed},
		"opened index":        {edits{kindAnswer: wrong, kindOpen: func(b []byte) []byte { b[index] = 5; return b }}, errWrongOpening},
		"opened share":        {edits{kindAnswer: wrong, kindOpen: addAt(secret-headerSize, 1)}, errWrongOpening},
		"opened salt":         {edits{kindAnswer: wrong, kindOpen: flipAt(secret + p.SecretSize())}, errWrongOpening},
		"opened pair seed":    {edits{kindAnswer: wrong, kindOpen: flipAt(-1)}, errWrongOpening},
		"opened share length": {edits{kindAnswer: wrong, kindOpen: flipAt(secret - 1)}, errMalformed},
	}
	for _, k := range []kind{kindCommit, kindNonce, kindAnswer, kindOpen} {
		for name, alter := range map[string]alteration{
			"version": flipAt(0), "kind": flipAt(1), "cut": cut, "extended": extend, "empty": func([]byte) []byte { return []byte{} },
		} {
			c := cases["Y not below q"]
			c.edits = edits{kindAnswer: wrong}
			c.edits[k] = alter
			cases[fmt.Sprintf("reply %d %s", k, name)] = c
		}
	}
	dealt := grouptest.Deal(t, group.ProfileCoordinator, 3, 5)
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			for cheater := 1; cheater <= 3; cheater++ {
				r := rigOf(t, dealt)
				r.cheat(cheater, c.edits)
				r.wantFaults(SignParams{Batch: cheater}, Fault{cheater, Cheated, c.check})
			}
		})
	}
}

// rejectFirst makes the first n attempts fail the check on z.
func (r *rig) rejectFirst(n int) {
	r.coordinator.nonce = func(p *mldsa.Params, y []mldsa.Poly, ỹ []mldsa.NTTPoly, μ *[mldsa.MuSize]byte, attempt int) {
		if uniformNonce(p, y, ỹ, μ, attempt); attempt < n {
			y[0][0] = mldsa.Element(p.Gamma1)
		}
	}
}

func TestBlameStartsAtTheFirstBadAnswerUsed(t *testing.T) {
	const size = 4
	dealt := grouptest.Deal(t, group.ProfileCoordinator, 2, 3)
	for bad := range size {
		r := rigOf(t, dealt)
		r.rejectFirst(size)
		r.cheat(2, map[kind]alteration{kindAnswer: addAt(bad*answerSize(mldsa.MLDSA65), 1)})
		r.signers[2] = nil // so that the count stops where blame starts
		result, err := r.sign(SignParams{Batch: size})
		if !errors.Is(err, fault.ErrNoQuorum) || !errors.Is(result.Faults[0], errWrongAnswer) || result.Attempts != bad+1 || result.Signature != nil {
			t.Errorf("bad answer %d: after %d attempts: %v", bad, result.Attempts, err)
		}
	}
}

func TestAlteredCommitmentMadeAhead(t *testing.T) {
	r := newRig(t, 2, 3)
	r.rejectFirst(1)
	r.cheat(1, map[kind]alteration{kindNonce: flipAt(headerSize)})
	r.wantFaults(SignParams{Batch: 1}, Fault{1, Cheated, errDisowned})
}

// kernelVector returns (e, −A·e) for an e with one coefficient.
func kernelVector(key *mldsa.PublicKey) mldsa.Secret {
	shift := key.Params().NewSecret()
	shift.S1[0][0] = 1
	mldsa.Sub(shift.S2, shift.S2, key.Image(shift))
	return shift
}

// corrupt makes a signer compute with share + shift, and get past the check of
// its own share by lying to itself about the manifest.
func (r *rig) corrupt(i int, shift mldsa.Secret) {
	share, m := r.shares[i-1].Clone(), *r.manifest
	share.Secret.AddScaled(shift, 1)
	m.Members = slices.Clone(m.Members)
	m.Members[i-1] = share.Member(m.Key.Matrix, m.Members[i-1].Identity)
	r.signers[i-1] = &Signer{manifest: &m, share: share, recheck: func() error { return share.Check(&m) }, sample: uniformPart}
}

func TestWrongShareFailsAtOnceOnEveryKey(t *testing.T) {
	for _, p := range mldsa.AllParams() {
		for range 4 {
			dealt := grouptest.DealParams(t, p, group.Plan{Profile: group.ProfileCoordinator, Threshold: 3, Signers: 4})
			// Scaled by 1/λ, each shift reaches the key as it is, and so is as small as can be.
			λ, err := shamir.Coefficient([]int{1, 2, 3}, 2)
			must(t, err)
			one, eta := p.NewSecret(), p.NewSecret()
			one.S1[0][0], eta.S2[p.K-1][mldsa.N-1] = 1, mldsa.Element(p.Eta)
			for name, shift := range map[string]mldsa.Secret{"1": one, "η": eta, "kernel": kernelVector(dealt.Manifest.Key)} {
				scaled := p.NewSecret()
				scaled.AddScaled(shift, λ.Inv())

				r := rigOf(t, dealt)
				r.corrupt(2, scaled)
				if result, err := r.sign(SignParams{Signers: []int{1, 2, 3}}); !errors.Is(err, fault.ErrNoQuorum) || !errors.Is(result.Faults[0], errWrongOpening) || result.Attempts != 1 {
					t.Errorf("%s, off by %s: after %d attempts: %v", p, name, result.Attempts, err)
				}

				// Opening the true share instead does not help it.
				r.cheat(2, map[kind]alteration{kindOpen: func(reply []byte) []byte {
					return append(reply[:headerSize+len(nonceSeed{})], r.shares[1].Marshal()...)
				}})
				r.wantFaults(SignParams{}, Fault{2, Cheated, errWrongAnswer})
			}
		}
	}
}

// Each error here gets past two of the verdict's three conditions.
func TestEachConditionOfTheVerdictCounts(t *testing.T) {
	p := mldsa.MLDSA65
	key := mldsa.NewKeyFromSeed(p, &[32]byte{})
	c := p.ChallengeEncoded(&testMu, nil)
	shortError, longU1 := p.NewSecret(), p.NewSecret()
	shortError.S2[0][0] = 1

	// A has more rows than columns, so no long u1 fits an honest t. It does fit
	// the t of a long key.
	longU1.S1[0][0] = 1000
	longKey := key.Secret.Clone()
	longKey.AddScaled(longU1, 1)
	otherT, err := mldsa.NewPublicKey(p, key.Public.Rho(), key.Public.Image(longKey))
	must(t, err)

	for name, test := range map[string]struct {
		key   *mldsa.PublicKey
		shift mldsa.Secret
		want  bool
	}{
		"honest":   {key.Public, p.NewSecret(), true},
		"equation": {key.Public, shortError, false},
		"‖u1‖":     {otherT, longU1, false},
		"‖u2‖":     {key.Public, kernelVector(key.Public), false},
	} {
		s := key.Secret.Clone()
		s.AddScaled(test.shift, 1)
		uHat := make([]mldsa.NTTPoly, p.L+p.K)
		mldsa.AddProduct(uHat, &c.Hat, mldsa.Transformed(slices.Concat(s.S1, s.S2)))
		if _, ok := verdict(test.key, c, uHat, new(scratch)); ok != test.want {
			t.Errorf("%s: verdict %v", name, ok)
		}
	}
}

func TestSeveralCheatersAreAllNamed(t *testing.T) {
	r := newRig(t, 4, 7)
	r.cheat(1, map[kind]alteration{kindNonce: addAt(digest.Size, 7)})
	r.cheat(3, map[kind]alteration{kindAnswer: addAt(30, 7)})
	r.cheat(5, map[kind]alteration{kindAnswer: addAt(60, 7)}) // a replacement
	r.wantFaults(SignParams{}, Fault{1, Cheated, errWrongNonce}, Fault{3, Cheated, errWrongAnswer}, Fault{5, Cheated, errWrongAnswer})
}

func TestSilenceIsNotCheating(t *testing.T) {
	dealt := grouptest.Deal(t, group.ProfileCoordinator, 3, 5)
	for _, k := range []kind{kindCommit, kindNonce, kindAnswer, kindOpen} {
		synctest.Test(t, func(t *testing.T) {
			r, edits := rigOf(t, dealt), map[kind]alteration{kindAnswer: addAt(0, 1)}
			edits[k] = drop
			r.cheat(2, edits)
			r.wantFaults(SignParams{}, Fault{2, Silent, errTimeout})
		})
	}
}

func TestStoppingMidwayIsNotCheating(t *testing.T) {
	r := newRig(t, 2, 3)
	r.cheat(1, map[kind]alteration{kindCommit: func(reply []byte) []byte {
		r.signers[0].Wipe()
		return reply
	}})
	r.wantFaults(SignParams{}, Fault{1, Silent, link.ErrClosed})
}

func TestNoQuorumSaysWhy(t *testing.T) {
	r := newRig(t, 3, 5)
	r.signers[0], r.signers[2] = nil, nil
	if result, err := r.sign(SignParams{}); err != nil || !slices.Equal(result.Set, []int{2, 4, 5}) || len(result.Faults) != 2 || result.Faults[0].Kind != Unavailable {
		t.Errorf("two down: %+v, %v", result.Faults, err)
	}

	// A share that is damaged after loading is found before it is used.
	r.shares[3].Secret.S2[0][0] = r.shares[3].Secret.S2[0][0].Add(1)
	_, err := r.sign(SignParams{})
	for _, want := range []string{"needs 3 signers, and 3 of the 5 are missing", "signer-1: it did not take part: signer 1 is down", "signer-4: it fell silent"} {
		if !errors.Is(err, fault.ErrNoQuorum) || !strings.Contains(err.Error(), want) {
			t.Errorf("%v lacks %q", err, want)
		}
	}
}

func TestCancellingBlamesNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		result, err := newRig(t, 2, 3).coordinator.Sign(ctx, SignParams{Dial: func(context.Context, int) (link.Conn, error) {
			near, _ := link.Pipe()
			return near, nil
		}})
		if !errors.Is(err, context.DeadlineExceeded) || result.Faults != nil {
			t.Errorf("faults %v, error %v", result.Faults, err)
		}
	})
}

func TestCheckOpenings(t *testing.T) {
	dealt := grouptest.Deal(t, group.ProfileCoordinator, 3, 5)
	key := dealt.Manifest.Key
	shiftAll := func(shift mldsa.Secret) func([]*group.Share) {
		return func(shares []*group.Share) {
			for _, s := range shares {
				s.Secret.AddScaled(shift, 1)
			}
		}
	}
	one := key.Params().NewSecret()
	one.S2[0][0] = 1
	for cause, alter := range map[string]func(shares []*group.Share){
		"do not lie on one polynomial":     func(s []*group.Share) { s[4].Secret.AddScaled(kernelVector(key), 1) },
		"outside ±η":                       shiftAll(kernelVector(key)),
		"does not match the public key":    shiftAll(one),
		"signer-2 and signer-5: the two e": func(s []*group.Share) { s[1].Seeds[4][31] ^= 1 },
	} {
		parts, shares := *dealt.Manifest, make([]*group.Share, 5)
		for k, s := range dealt.Shares() {
			shares[k] = s.Clone()
		}
		alter(shares)
		if err := CheckOpenings(dealt.Manifest, shares); !errors.Is(err, group.ErrDamagedShare) {
			t.Errorf("%s, against the old manifest: %v", cause, err)
		}
		parts.Members = nil
		for k, s := range shares {
			parts.Members = append(parts.Members, s.Member(key.Matrix, dealt.Manifest.Members[k].Identity))
		}
		m, err := group.NewManifest(parts)
		must(t, err)
		if err := CheckOpenings(m, shares); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: %v", cause, err)
		}
	}

	s := dealt.Shares()
	must(t, CheckOpenings(dealt.Manifest, s))
	for _, shares := range [][]*group.Share{s[:4], {s[1], s[0], s[2], s[3], s[4]}, {s[0], nil, s[2], s[3], s[4]}} {
		if err := CheckOpenings(dealt.Manifest, shares); err == nil || !strings.Contains(err.Error(), "opened") {
			t.Errorf("missing or misplaced share: %v", err)
		}
	}
}
