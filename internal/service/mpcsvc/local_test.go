package mpcsvc_test

import (
	"bytes"
	"context"
	stdmldsa "crypto/mldsa"
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/admin/keygen"
	"github.com/quorate/quorate/internal/admin/local"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/key/shamir"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/protocol/mpcsign/pairwise"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/feed"
	"github.com/quorate/quorate/internal/service/mpcsvc"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport/rpc/coordpb"
	"github.com/quorate/quorate/internal/transport/rpc/mpcpb"
)

var signer = group.Signer

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A localGroup is a directory of homes, which open runs in this process.
type localGroup struct {
	*client.Client
	t   *testing.T
	dir string
}

func newGroup(t *testing.T, threshold, signers int) *localGroup {
	t.Helper()
	g := &localGroup{t: t, dir: filepath.Join(t.TempDir(), "group")}
	plan := group.Plan{Profile: group.ProfileMPC, Threshold: threshold, Signers: signers}
	_, err := keygen.Run(t.Context(), g.dir, keygen.Options{Plan: plan, Params: mldsa.MLDSA44})
	must(t, err)
	return g
}

func (g *localGroup) edit(i int, file, from, to string) {
	g.t.Helper()
	path := filepath.Join(g.dir, signer(i).String(), file)
	text, err := os.ReadFile(path)
	if err != nil || !bytes.Contains(text, []byte(from)) {
		g.t.Fatalf("no %q in %s: %v", from, path, err)
	}
	must(g.t, os.WriteFile(path, bytes.Replace(text, []byte(from), []byte(to), 1), 0o600))
}

func (g *localGroup) open() *localGroup {
	g.t.Helper()
	var err error
	g.Client, err = local.Open(g.dir, local.Options{})
	must(g.t, err)
	g.t.Cleanup(func() { _ = g.Close() })
	return g
}

func (g *localGroup) env(i int) *party.Env {
	g.t.Helper()
	env, err := g.Session().Local.Env(signer(i))
	must(g.t, err)
	return env
}

// sign gets message signed, and has the standard library verify the result.
func sign(ctx context.Context, c *client.Client, message []byte, o client.Options) (*client.Result, error) {
	result, err := c.Sign(ctx, request.Input{Message: request.Bytes(message)}, o)
	if err != nil {
		return nil, err
	}
	return result, stdmldsa.Verify(c.Manifest().Key.Std(), message, result.Signature, nil)
}

func wantSigners(t *testing.T, c *client.Client, message []byte, o client.Options, want ...int) *client.Result {
	t.Helper()
	result, err := sign(t.Context(), c, message, o)
	must(t, err)
	if !slices.Equal(result.Signers, want) {
		t.Fatalf("signed by %v, want %v", result.Signers, want)
	}
	return result
}

func wantError(t *testing.T, err, kind error, texts ...string) {
	t.Helper()
	if !errors.Is(err, kind) || slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(err.Error(), text) }) {
		t.Fatalf("got %v, want kind %v with %q", err, kind, texts)
	}
}

func TestTwoOf45SignWithProgressAndOneCannot(t *testing.T) {
	g := newGroup(t, 2, 45)
	for i := 1; i < 45; i++ {
		if i != 17 {
			must(t, os.RemoveAll(filepath.Join(g.dir, signer(i).String())))
		}
	}
	var mu sync.Mutex
	var stages []string
	wantSigners(t, g.open().Client, nil, client.Options{Progress: func(p party.Progress) {
		mu.Lock()
		defer mu.Unlock()
		stages = append(stages, p.Stage)
	}}, 17, 45)
	if len(stages) == 0 || !strings.Contains(stages[0], "signers 17,45 are preparing attempt") {
		t.Errorf("progress: %q", stages)
	}
	_, err := sign(t.Context(), g.Client, nil, client.Options{With: []int{16, 17}})
	wantError(t, err, party.ErrNoQuorum, "needs 2 signers", "signer-16: ")
}

// The host is not in the set, and passes a message of several chunks to all.
func TestEachSignerAppliesItsOwnPolicy(t *testing.T) {
	g := newGroup(t, 2, 5)
	g.edit(1, "config.toml", "# signers = [1, 2]", "signers = [5, 3, 2]")
	g.edit(4, "policy.toml", `max_size = "unlimited"`, `max_size = "1 KiB"`)
	message := make([]byte, 3*feed.ChunkSize+1)
	wantSigners(t, g.open().Client, message, client.Options{}, 2, 3, 5)
	_, err := sign(t.Context(), g.Client, message, client.Options{With: []int{2, 4}})
	wantError(t, err, party.ErrNoQuorum, "signer-4: ", "larger than the policy allows")
}

func TestSetThatFailsACheckGivesWayToAnother(t *testing.T) {
	g := newGroup(t, 2, 4).open()
	// Signer 2 shifts its share along the kernel, which its image does not show.
	// Signer 3's share is damaged, which it sees for itself.
	key := g.Manifest().Key
	shift := key.Params().NewSecret()
	shift.S1[0][0] = 1
	mldsa.Sub(shift.S2, shift.S2, key.Image(shift))
	g.env(2).Share.Secret.AddScaled(shift, 1)
	g.env(3).Share.Secret.S2[0][0] ^= 1

	wantSigners(t, g.Client, nil, client.Options{}, 1, 4)
	_, err := sign(t.Context(), g.Client, nil, client.Options{With: []int{1, 2, 3}})
	wantError(t, err, party.ErrNoQuorum, "signer-1 reports that signer-2 failed a check", "signer-3 left the run", "does not match the manifest")
}

// leadBy has the test lead a run of signers 1 and 2 in signer 1's place. The
// channel gets signer 2's account of the run's end.
func leadBy(t *testing.T, env *party.Env) (link.Mesh, mpcsign.Config, *mldsa.AdditiveShare, <-chan *mpcpb.Complaint) {
	t.Helper()
	nonce, ended := make([]byte, 32), make(chan *mpcpb.Complaint, 1)
	copy(nonce, time.Now().String())
	go func() {
		reply, _ := mpcpb.NewMPCClient(env.Dial(signer(2))).Join(t.Context(), &mpcpb.JoinRequest{Nonce: nonce, Signers: []uint32{1, 2}})
		ended <- reply.GetComplaint()
	}()
	session := mpcsvc.Session(env.Manifest, []int{1, 2}, nonce)
	mesh, err := env.Mesh(t.Context(), session, []group.Party{signer(1), signer(2)})
	must(t, err)
	λ, err := shamir.Coefficient([]int{1, 2}, 1)
	must(t, err)
	share := env.Manifest.Params().NewAdditiveShare()
	share.AddScaled(env.Share.Secret, λ)
	return mesh, mpcsign.Config{Key: env.Manifest.Key, Session: session}, &share, ended
}

func TestLeaderCannotSignWhatAFollowerHasNotAdmitted(t *testing.T) {
	g := newGroup(t, 2, 3).open()
	env := g.env(1)
	mesh, config, share, _ := leadBy(t, env)
	run, err := pairwise.Start(t.Context(), mesh, config, share)
	must(t, err)
	go func() { _ = run.Lead(t.Context()) }()
	defer run.Close()

	req, err := request.New(t.Context(), env.Manifest, g.Session().Identity, request.Input{Message: request.Bytes([]byte("this"))}, time.Hour)
	must(t, err)
	name := req.Hash()
	wantDeclined := func(μ [64]byte) {
		t.Helper()
		_, err := run.Sign(t.Context(), mpcsign.Job{Name: name[:], Mu: μ})
		wantError(t, err, mpcsign.ErrDeclined)
	}
	offer := func(message string) (mpcpb.MPC_AdmitClient, error) {
		stream, err := mpcpb.NewMPCClient(env.Dial(signer(2))).Admit(t.Context())
		must(t, err)
		must(t, stream.Send(&mpcpb.AdmitRequest{Step: &mpcpb.AdmitRequest_Offer_{
			Offer: &mpcpb.AdmitRequest_Offer{Request: req.Marshal(), Message: []byte(message)},
		}}))
		_, err = stream.Recv()
		return stream, err
	}

	wantDeclined(req.Mu) // never offered
	if _, err := offer("that"); err == nil {
		t.Fatal("another message was admitted")
	}
	wantDeclined(req.Mu)
	stream, err := offer("this")
	must(t, err)
	wantDeclined([64]byte{1}) // another μ under the request's name
	signature, err := run.Sign(t.Context(), mpcsign.Job{Name: name[:], Mu: req.Mu})
	must(t, errors.Join(err, env.Manifest.Key.VerifyMu(&req.Mu, signature), stream.CloseSend()))
	_, _ = stream.Recv()
	wantDeclined(req.Mu) // the request is over
}

func TestGarbageEndsThatRunOnly(t *testing.T) {
	g := newGroup(t, 2, 3).open()
	options := client.Options{With: []int{2, 3}}
	wantSigners(t, g.Client, nil, options, 2, 3)
	mesh, _, _, ended := leadBy(t, g.env(1))
	must(t, mesh.Send(t.Context(), 1, []byte("garbage")))
	if c := <-ended; c.GetKind() != mpcpb.Complaint_KIND_FAILED_CHECK || c.GetAgainst() != 1 {
		t.Errorf("signer 2 says %v", c)
	}
	if !slices.ContainsFunc(g.Status(t.Context(), time.Minute).Parties[1].Details, func(d party.Detail) bool { return d.Name == "signers 2,3" }) {
		t.Error("the other run has ended too")
	}
}

// To answer a coordinator with an mpc key would hand the key over. No party of
// the group can ask for that, and no client can start a run.
func TestSignerRefusesACoordinatorRequest(t *testing.T) {
	g := newGroup(t, 2, 3).open()
	stream, err := coordpb.NewSignerClient(g.env(1).Dial(signer(2))).Contribute(t.Context())
	if err == nil {
		_, err = stream.Recv()
	}
	wantError(t, err, fault.ErrRefused, "profile mpc")

	join := &mpcpb.JoinRequest{Nonce: make([]byte, 32), Signers: []uint32{1, 2}}
	_, err = mpcpb.NewMPCClient(g.Session().Dial(signer(2))).Join(t.Context(), join)
	wantError(t, err, fault.ErrRefused)
	_, err = mpcpb.NewMPCClient(g.env(3).Dial(signer(2))).Join(t.Context(), join)
	wantError(t, err, fault.ErrInput, "the first leads it")
}

func TestThresholdOverTheBudgetIsRefusedWithTheEstimate(t *testing.T) {
	g := newGroup(t, 16, 16).open()
	_, err := sign(t.Context(), g.Client, nil, client.Options{})
	if fault.ExitStatus(err) != 1 || !regexp.MustCompile(`16 parties takes about \d+ MiB.*profile async`).MatchString(err.Error()) {
		t.Fatalf("got %v", err)
	}

	g = newGroup(t, 2, 2)
	g.edit(2, "config.toml", `# memory = "2 GiB"`, `memory = "10 MiB"`)
	_, err = sign(t.Context(), g.open().Client, nil, client.Options{})
	wantError(t, err, party.ErrNoQuorum, "signer-2: signing among 2 parties takes about", "budget is 10 MiB")
}
