package coordsvc_test

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/servicetest"
	"github.com/quorate/quorate/internal/transport/rpc/coordpb"
	"github.com/quorate/quorate/internal/transport/rpc/nodepb"
)

// A frame's second byte is its kind; see docs/protocol/coordinator.md. A request
// goes on with 32 bytes that bind it to μ.
const (
	round1 = iota + 1
	round2
	round3
	opening
	stale

	requestHeader = 2 + digest.Size
)

// frameOf returns the protocol's frame in m, and its kind. That is 0 if it has none.
func frameOf(m *servicetest.Message) (frame []byte, kind byte) {
	if body, ok := m.Body.(interface{ GetFrame() []byte }); ok && len(body.GetFrame()) >= 2 {
		return body.GetFrame(), body.GetFrame()[1]
	}
	return nil, 0
}

// A rig is a running group. It fails the test if a signer answers twice for one nonce.
type rig struct {
	*servicetest.Group
	t *testing.T

	mu      sync.Mutex
	asked   map[int][]byte  // the latest frame of each call
	answers map[string]bool // the uses of a nonce that have been answered
}

func withGroup(t *testing.T, threshold, signers int, test func(*testing.T, *rig)) {
	t.Helper()
	servicetest.Run(t, servicetest.Plan(group.ProfileCoordinator, threshold, signers), func(t *testing.T, made *servicetest.Group) {
		g := &rig{Group: made, t: t, asked: map[int][]byte{}, answers: map[string]bool{}}
		for i := 1; i <= signers; i++ {
			g.onRequest(i, func(m *servicetest.Message) { g.record(i, m) })
			g.onReply(i, func(m *servicetest.Message) { g.record(i, m) })
		}
		g.Start()
		test(t, g)
	})
}

func (g *rig) onRequest(signer int, tap func(*servicetest.Message)) (undo func()) {
	return g.tapContribute(nil, g.Signer(signer), tap)
}

func (g *rig) onReply(signer int, tap func(*servicetest.Message)) (undo func()) {
	return g.tapContribute(g.Signer(signer), nil, tap)
}

func (g *rig) tapContribute(from, to *servicetest.Machine, tap func(*servicetest.Message)) (undo func()) {
	return g.Tap(from, to, func(m *servicetest.Message) {
		if m.Method == coordpb.Signer_Contribute_FullMethodName {
			tap(m)
		}
	})
}

// record counts a reply against the nonce that it used: by the signer's
// commitment in round 2, and by the session id in round 3.
func (g *rig) record(signer int, m *servicetest.Message) {
	frame, kind := frameOf(m)
	if kind != round2 && kind != round3 {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if !m.Reply {
		g.asked[m.Call] = bytes.Clone(frame[requestHeader:])
		return
	}
	body := g.asked[m.Call]
	delete(g.asked, m.Call)
	if kind == round2 {
		t := (len(body) - 1) / (1 + digest.Size) // the set, its commitments, and a count
		body = body[t+bytes.IndexByte(body[:t], byte(signer))*digest.Size:]
	}
	use := fmt.Sprintf("signer-%d in round %d for %x", signer, kind, body[:digest.Size])
	if g.answers[use] {
		g.t.Errorf("a second answer from %s", use)
	}
	g.answers[use] = true
}

func (g *rig) answered() int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return len(g.answers)
}

// wantSigners has a request that allows the signers with, or all, signed by want.
func (g *rig) wantSigners(with []int, want ...int) *client.Result {
	g.t.Helper()
	result := g.Client().MustSign("release 1.0", with...)
	if !slices.Equal(result.Signers, want) {
		g.t.Fatalf("signed by %v, want %v", result.Signers, want)
	}
	return result
}

func (g *rig) wantError(with []int, kind error, texts ...string) {
	g.t.Helper()
	_, err := g.Client().TrySign("release 1.0", with...)
	wantError(g.t, err, kind, texts...)
}

func wantError(t *testing.T, err, kind error, texts ...string) {
	t.Helper()
	if err == nil || kind != nil && !errors.Is(err, kind) || slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(err.Error(), text) }) {
		t.Fatalf("got %v, want kind %v with %q", err, kind, texts)
	}
}

// problem returns why a party says that it cannot take part, if it does.
func (g *rig) problem(m *servicetest.Machine) string {
	g.t.Helper()
	reply, err := nodepb.NewNodeClient(g.Client().Machine.Dial(m)).Status(g.t.Context(), &nodepb.StatusRequest{})
	must(g.t, err)
	return reply.GetProblem()
}

func (g *rig) blamed() bool {
	return slices.ContainsFunc(g.Coordinator().Audit(), func(e audit.Entry) bool { return e.Operation == "blame" })
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
