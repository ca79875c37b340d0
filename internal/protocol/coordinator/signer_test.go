package coordinator

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/wire"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
)

// A probe plays the coordinator to signer 1, of the set {1, 2}.
type probe struct {
	*session

	t                              testing.TB
	commit, nonce, answer, opening *request
}

func (r *rig) probe() *probe {
	ss := &session{Signer: r.signers[0], μ: testMu, binding: binding(r.manifest, &testMu)}
	r.t.Cleanup(ss.close)
	p := &probe{session: ss, t: r.t, commit: &request{kind: kindCommit, binding: ss.binding, set: []int{1, 2}}}
	commitments := []digest.Digest{digest.Digest(p.must(p.commit)[headerSize:]), {}}
	sid := sessionID(r.manifest, p.commit.set, commitments)
	p.nonce = &request{kind: kindNonce, binding: ss.binding, set: p.commit.set, commitments: commitments, attempts: 1}
	p.answer = &request{kind: kindAnswer, binding: ss.binding, sid: sid, w1: [][]byte{make([]byte, r.manifest.Params().W1Size())}}
	p.opening = &request{kind: kindOpen, binding: ss.binding, sid: sid}
	return p
}

// must sends requests in turn and returns the last reply.
func (p *probe) must(requests ...*request) (reply []byte) {
	p.t.Helper()
	for _, q := range requests {
		var err error
		reply, err = p.handle(q.marshal())
		must(p.t, err)
	}
	return reply
}

func (p *probe) refuses(q *request, want error) {
	p.t.Helper()
	if reply, err := p.handle(q.marshal()); reply != nil || !errors.Is(err, want) {
		p.t.Errorf("request %d: a reply of %d bytes and error %v, want %v", q.kind, len(reply), err, want)
	}
}

func isStale(reply []byte) bool {
	_, ok := replyBody(reply, kindStale, digest.Size)
	return ok
}

func TestReplayedRoundGetsNoSecondAnswer(t *testing.T) {
	r := newRig(t, 2, 3)
	p := r.probe()
	p.must(p.nonce, p.answer)
	p.refuses(p.answer, errNoBatch)
	p.answer.w1[0][0] = 1
	p.refuses(p.answer, errNoBatch)

	restarted, err := NewSigner(r.manifest, r.shares[0])
	must(t, err)
	r.signers[0] = restarted
	other := *p
	other.session = &session{Signer: p.Signer, μ: p.μ, binding: p.binding}
	for name, at := range map[string]*probe{"same session": p, "another session": &other, "after a restart": r.probe()} {
		if !isStale(at.must(p.nonce)) {
			t.Errorf("%s: round 2 was answered again", name)
		}
		at.refuses(p.answer, errNoBatch)
		at.refuses(p.opening, errNoOpening)
	}
}

func TestRacingSessionsShareNoNonce(t *testing.T) {
	p := newRig(t, 2, 3).probe()
	var answered atomic.Int32
	var wg sync.WaitGroup
	for range 16 {
		wg.Go(func() {
			ss := &session{Signer: p.Signer, μ: p.μ, binding: p.binding}
			defer ss.close()
			if reply, err := ss.handle(p.nonce.marshal()); err != nil || !isStale(reply) {
				answered.Add(1)
			}
		})
	}
	if wg.Wait(); answered.Load() != 1 {
		t.Errorf("one commitment gave %d nonces", answered.Load())
	}
}

func TestOpeningRules(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 2, 3)
		p := r.probe()
		p.refuses(p.opening, errNoOpening)
		p.must(p.nonce)
		p.refuses(p.opening, errNoOpening) // not answered yet
		p.must(p.answer)
		p.refuses(&request{kind: kindOpen, binding: p.binding}, errNoOpening) // another sid
		time.Sleep(BlameWindow - time.Second)
		p.must(p.opening)
		p.refuses(p.opening, errNoOpening)

		p = r.probe()
		p.must(p.nonce)
		seed := p.batch.r
		p.must(p.answer)
		time.Sleep(BlameWindow + time.Second)
		synctest.Wait()
		p.refuses(p.opening, errNoOpening)
		if *seed != (nonceSeed{}) {
			t.Error("r_i outlives the window")
		}
	})
}

func TestSignerRefusals(t *testing.T) {
	r := newRig(t, 2, 3)
	otherGroup := newRig(t, 2, 3).manifest
	for name, c := range map[string]struct {
		alter func(q *request)
		want  error
	}{
		"another μ":        {func(q *request) { q.binding = binding(r.manifest, &[mldsa.MuSize]byte{}) }, errBinding},
		"another manifest": {func(q *request) { q.binding = binding(otherGroup, &testMu) }, errBinding},
		"not in the set":   {func(q *request) { q.set = []int{2, 3} }, errNotInSet},
		"another set":      {func(q *request) { q.set = []int{1, 3} }, errOtherSet},
		"repeated member":  {func(q *request) { q.set = []int{1, 1} }, wire.ErrMalformed},
		"member 0":         {func(q *request) { q.set = []int{0, 1} }, wire.ErrMalformed},
		"no such member":   {func(q *request) { q.set = []int{1, 4} }, wire.ErrMalformed},
		"a set of one":     {func(q *request) { q.set, q.commitments = q.set[:1], q.commitments[:1] }, wire.ErrMalformed},
		"no attempts":      {func(q *request) { q.attempts = 0 }, wire.ErrMalformed},
		"too many":         {func(q *request) { q.attempts = MaxBatch + 1 }, wire.ErrMalformed},
		"unknown kind":     {func(q *request) { q.kind = kindStale }, wire.ErrMalformed},
	} {
		t.Run(name, func(t *testing.T) {
			p := r.probe()
			p.t = t
			c.alter(p.nonce)
			p.refuses(p.nonce, c.want)
		})
	}

	p := r.probe()
	p.refuses(p.answer, errNoBatch) // before round 2
	p.must(p.nonce)
	p.refuses(&request{kind: kindAnswer, binding: p.binding, w1: p.answer.w1}, errNoBatch) // another sid
	p.answer.w1 = append(p.answer.w1, p.answer.w1[0])
	p.refuses(p.answer, errNoBatch) // more challenges than nonces
}

func TestPoolIsBoundedButKeepsLiveCommitments(t *testing.T) {
	r := newRig(t, 2, 3)
	live := r.probe()
	for range 2 * maxAhead {
		p := r.probe()
		p.must(p.commit, p.commit)
		p.close()
	}
	if n := len(live.pool.seeds); n != maxAhead+1 {
		t.Errorf("the pool holds %d seeds", n)
	}
	if isStale(live.must(live.nonce)) {
		t.Error("a live session's commitment was evicted")
	}
}

// fixedBatch returns the replies of two attempts by a signer whose every input is fixed.
func fixedBatch(t *testing.T, index int, sid digest.Digest) (nonces, answers []byte, weighted []mldsa.NTTPoly) {
	t.Helper()
	p := mldsa.MLDSA65
	share := &group.Share{Index: index, Secret: mldsa.ShamirShare(mldsa.NewKeyFromSeed(p, &[32]byte{byte(index)}).Secret), Seeds: make([]group.Seed, 5)}
	for j := range share.Seeds {
		share.Seeds[j][0] = byte(1<<j | 1<<(index-1))
	}
	c, err := newContribution(p, share, []int{1, 3, 4}, sid, &nonceSeed{byte(index)})
	must(t, err)
	nonces = c.appendNonces(nil, 2, uniformPart)
	weighted = slices.Concat(c.weighted...)
	used := c.weighted[0]
	answers = c.appendAnswers(nil, []*mldsa.Challenge{p.ChallengeEncoded(&testMu, []byte{1}), p.ChallengeEncoded(&testMu, []byte{2})})
	if mldsa.Excess(used, 0) != 0 {
		t.Error("the nonce is not wiped after its answer")
	}
	return nonces, answers, weighted
}

func TestMasksHideEachShareAndCancel(t *testing.T) {
	sum := make([]mldsa.NTTPoly, 2*mldsa.MLDSA65.L)
	seen := map[mldsa.NTTPoly]bool{{}: true}
	for _, sid := range []digest.Digest{{1}, {2}} {
		for _, index := range []int{1, 3, 4} {
			nonces, _, weighted := fixedBatch(t, index, sid)
			mask := make([]mldsa.NTTPoly, len(sum))
			must(t, mldsa.Unpack(mask, nonces))
			mldsa.Sub(mask, mask, weighted)
			mldsa.Add(sum, sum, mask)
			for _, f := range slices.Concat(mask, weighted) {
				if seen[f] {
					t.Fatal("a mask or nonce share is zero, or repeats another")
				}
				seen[f] = true
			}
		}
		if mldsa.Excess(sum, 0) != 0 {
			t.Error("the masks do not cancel")
		}
	}
}

// The fixture pins version 1 of the wire. Signers of different releases that
// disagreed on it would be blamed, so a change needs a new version.
func TestWireVersion1(t *testing.T) {
	m := &group.Manifest{Key: mldsa.NewKeyFromSeed(mldsa.MLDSA65, &[32]byte{}).Public, Threshold: 3, Members: make([]group.Member, 5)}
	set, bound := []int{1, 3, 4}, binding(m, &testMu)
	commitments := []digest.Digest{commitment(m, set, 1, &nonceSeed{1}), {3}, {4}}
	sid := sessionID(m, set, commitments)
	var got strings.Builder
	for _, q := range []*request{
		{kind: kindCommit, binding: bound, set: set},
		{kind: kindNonce, binding: bound, set: set, commitments: commitments, attempts: 2},
		{kind: kindAnswer, binding: bound, sid: sid, w1: [][]byte{make([]byte, 768)}},
		{kind: kindOpen, binding: bound, sid: sid},
	} {
		parsed, err := parseRequest(m, q.marshal())
		must(t, err)
		fmt.Fprintln(&got, "request", hex.EncodeToString(parsed.marshal()))
	}
	nonces, answers, _ := fixedBatch(t, 3, sid)
	fmt.Fprintf(&got, "nonces %v\nanswers %v\n", digest.Of("fixture", nonces), digest.Of("fixture", answers))
	want, _ := os.ReadFile("testdata/wire-v1.txt")
	if got.String() != strings.ReplaceAll(string(want), "\r", "") {
		t.Errorf("the wire has changed; it is now\n%s", got.String())
	}
}

func FuzzSignerRequest(f *testing.F) {
	r := newRig(f, 2, 3)
	p := r.probe()
	for _, q := range []*request{p.commit, p.nonce, p.answer, p.opening} {
		f.Add(q.marshal())
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		q, err := parseRequest(r.manifest, frame)
		if err != nil {
			return
		}
		if !bytes.Equal(q.marshal(), frame) {
			t.Fatal("a request has two encodings")
		}
		q.binding = p.binding
		if reply, err := p.handle(q.marshal()); (err == nil) == (reply == nil) {
			t.Fatalf("a reply of %d bytes and error %v", len(reply), err)
		}
	})
}

func FuzzReply(f *testing.F) {
	r := newRig(f, 2, 3)
	for k := kindCommit; k <= kindOpen; k++ {
		f.Add(uint8(k), uint16(0), []byte{1}, false)
		f.Add(uint8(k), uint16(34), []byte{0xff, 0xff, 0xff}, true)
	}
	f.Fuzz(func(t *testing.T, k uint8, offset uint16, patch []byte, truncate bool) {
		r.t, r.edit = t, nil
		r.coordinator.ahead = nil
		edits := map[kind]alteration{kindAnswer: addAt(0, 1)}
		edits[kind(k)] = func(reply []byte) []byte {
			end := int(offset) % len(reply)
			if end += copy(reply[end:], patch); truncate {
				return reply[:end]
			}
			return reply
		}
		r.cheat(1, edits)
		result, err := r.sign(SignParams{})
		if err != nil || slices.ContainsFunc(result.Faults, func(f Fault) bool { return f.Signer != 1 }) {
			t.Fatalf("faults %v, error %v", result.Faults, err)
		}
	})
}
