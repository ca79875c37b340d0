package inboxsvc_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/inboxsvc"
	"github.com/quorate/quorate/internal/service/servicetest"
	"github.com/quorate/quorate/internal/transport/rpc/inboxpb"
)

const message = "release 1.0"

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func refused(t testing.TB, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want %q", err, text)
	}
}

// A testGroup has three signers, of which two are needed.
type testGroup struct {
	*servicetest.Group
	t *testing.T
}

// run starts a group in which the given signers need a person.
func run(t *testing.T, profile group.Profile, people []int, test func(*testing.T, testGroup)) {
	t.Helper()
	servicetest.Run(t, servicetest.Plan(profile, 2, 3), func(t *testing.T, g *servicetest.Group) {
		for _, i := range people {
			g.Signer(i).EditPolicy("# approval =", "approval =")
		}
		test(t, testGroup{g.Start(), t})
	})
}

var everyone = []int{1, 2, 3}

func inBothProfiles(t *testing.T, people []int, test func(*testing.T, testGroup)) {
	for _, profile := range []group.Profile{group.ProfileCoordinator, group.ProfileMPC} {
		t.Run(string(profile), func(t *testing.T) { run(t, profile, people, test) })
	}
}

func input(text string) request.Input { return request.Input{Message: request.Bytes([]byte(text))} }

func (g testGroup) file(text string) *request.Request {
	g.t.Helper()
	r, err := g.Client().File(g.t.Context(), input(text), client.Options{})
	check(g.t, err)
	return r
}

func (g testGroup) operator(signer int) *inboxsvc.Operator {
	g.t.Helper()
	o, err := inboxsvc.NewOperator(g.Signer(signer).Env())
	check(g.t, err)
	return o
}

func (g testGroup) approve(r *request.Request, signers ...int) {
	g.t.Helper()
	for _, i := range signers {
		check(g.t, g.operator(i).Approve(g.t.Context(), r.Hash(), nil))
	}
}

// pending waits until a signer's operator is shown a request, and returns the first.
func (g testGroup) pending(signer int) (r *request.Request) {
	g.t.Helper()
	o := g.operator(signer)
	g.Await("a request is pending", func() bool {
		open, err := o.List(g.t.Context())
		if check(g.t, err); len(open) > 0 {
			r = open[0].Request
		}
		return r != nil
	})
	return r
}

func (g testGroup) state(id digest.Digest) *filed.State {
	g.t.Helper()
	state, err := g.Client().Fetch(g.t.Context(), id, nil)
	check(g.t, err)
	return state
}

// expect lets the members do all that they would in a minute, and requires an outcome.
func (g testGroup) expect(r *request.Request, want request.Outcome) *filed.State {
	g.t.Helper()
	state := g.state(r.Hash())
	for end := time.Now().Add(time.Minute); state.Outcome == request.Open && time.Now().Before(end); state = g.state(r.Hash()) {
		time.Sleep(5 * time.Second)
	}
	if state.Outcome != want {
		g.t.Fatalf("the request is %s, with %s; want %s", state.Outcome, state.Progress, want)
	}
	if (want == request.Signed) != (g.Dealt.Manifest.Key.VerifyMu(&r.Mu, state.Signature) == nil) {
		g.t.Fatalf("a request that is %s has a signature of %d bytes", want, len(state.Signature))
	}
	return state
}

// signing is a call to Sign that is under way.
func (g testGroup) signing(text string, o client.Options) (wait func() (*client.Result, error)) {
	var result *client.Result
	var err error
	done := make(chan struct{})
	go func() {
		defer close(done)
		result, err = g.Client().Sign(g.t.Context(), input(text), o)
	}()
	return func() (*client.Result, error) {
		<-done
		return result, err
	}
}

// tell gives a signer a statement, as the client does.
func (g testGroup) tell(signer int, r *request.Request, s *request.Statement) error {
	id := r.Hash()
	member := inboxpb.NewInboxClient(g.Client().Session().Dial(group.Signer(signer)))
	reply, err := member.Exchange(g.t.Context(), &inboxpb.ExchangeRequest{Id: id[:], Statements: [][]byte{s.Marshal()}})
	if reply.GetUnknown() {
		return errors.New("unknown")
	}
	return err
}
