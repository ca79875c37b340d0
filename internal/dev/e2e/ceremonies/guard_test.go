//go:build linux

package ceremonies

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/group/grouptest"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/epochpb"
)

func wantError(t *testing.T, what string, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("%s: got %v, want %q", what, err, text)
	}
}

func TestWhoMayCallWhat(t *testing.T) {
	g := daemontest.Keygen(t, group.ProfileCoordinator, 2, 2, "--params", "ML-DSA-44").Start()
	signer := group.Signer(1)
	as := func(id *group.Identity) epochpb.EpochsClient {
		dialer := transport.TCP{}.Dialer(id, digest.Digest{})
		t.Cleanup(dialer.Close)
		return epochpb.NewEpochsClient(dialer.Dial(transport.Target{Address: g.Address(signer)}))
	}
	retired := g.Identity(group.Signer(2))
	daemontest.MustRun(t, "refresh", "--home", g.Home(signer))
	base := state(g.Home(signer)).Current.Manifest
	terms := ceremony.Terms{Epoch: 3, Deadline: time.Now().Add(time.Hour)}
	refresh := must(ceremony.ProposeRefresh(base, terms))
	propose := func(peer epochpb.EpochsClient, p *ceremony.Proposal) (*epochpb.ProposeResponse, error) {
		return peer.Propose(t.Context(), &epochpb.ProposeRequest{Proposal: p.Marshal()})
	}
	start := func(peer epochpb.EpochsClient, in *epochpb.StartRequest) error {
		stream, err := peer.Start(t.Context(), in)
		if err == nil {
			_, err = stream.Recv()
		}
		return err
	}

	_, err := as(grouptest.Identity(t)).Next(t.Context(), &epochpb.NextRequest{})
	wantError(t, "a stranger", err, "does not accept this identity")
	for name, id := range map[string]*group.Identity{"a client": g.Identity(group.Client), "a retired identity": retired} {
		peer := as(id)
		if reply, err := peer.Next(t.Context(), &epochpb.NextRequest{After: 1}); err != nil || len(reply.GetCertificate()) == 0 {
			t.Errorf("%s does not get the chain: %v", name, err)
		}
		_, err := propose(peer, refresh)
		wantError(t, name+" proposes", err, "may not")
		wantError(t, name+" starts", start(peer, &epochpb.StartRequest{Proposal: refresh.Marshal()}), "may not")
	}

	member := as(g.Identity(group.Coordinator))
	wantError(t, "no consents", start(member, &epochpb.StartRequest{Proposal: refresh.Marshal()}), string(ceremony.ErrConsents))
	wantError(t, "no proposal", start(member, &epochpb.StartRequest{Proposal: []byte("x")}), "malformed")
	_, err = member.Deliver(t.Context(), &epochpb.DeliverRequest{Certificate: refresh.Marshal()})
	wantError(t, "no certificate", err, "malformed")
	_, err = propose(member, must(ceremony.ProposeRefresh(g.Manifest, terms)))
	wantError(t, "a retired base", err, string(ceremony.ErrBase))

	// An operator's agreement covers one proposal, and cannot be made without the identity.
	agreed := must(ceremony.ProposeReshare(base, ceremony.Change{Holders: []int{1, 2}}, terms))
	other := must(ceremony.ProposeReshare(base, ceremony.Change{Holders: []int{1, 2}}, ceremony.Terms{Epoch: 4, Deadline: terms.Deadline}))
	hash := agreed.Hash()
	must(0, os.WriteFile(g.Home(signer, "proposals", "approved"), hash[:], 0o600))
	if len(must(propose(member, agreed)).GetConsent()) > 0 {
		t.Error("a file that anyone could write gives a consent")
	}
	daemontest.MustRun(t, "consent", "--home", g.Home(signer), "--fingerprint", string(agreed.Fingerprint()))
	if len(must(propose(member, other)).GetConsent()) > 0 || len(must(propose(member, agreed)).GetConsent()) == 0 {
		t.Error("the agreement does not cover exactly its proposal")
	}

	far := ceremony.Terms{Epoch: ceremony.MaxStride, Deadline: terms.Deadline}
	_, err = propose(member, must(ceremony.ProposeRefresh(base, far)))
	wantError(t, "a refresh while a reshare is open", err, string(ceremony.ErrHeld))
	expect(t, daemontest.Run(t, "consent", "--home", g.Home(signer), "--allow-refresh"), 0, "allows one refresh")
	if len(must(propose(member, must(ceremony.ProposeRefresh(base, far)))).GetConsent()) > 0 {
		t.Error("one party can push the numbers up unattended")
	}

	g.Edit(signer, store.PolicyFile, "auto_refresh = true", "auto_refresh = false")
	terms.Epoch = 5
	if len(must(propose(member, must(ceremony.ProposeRefresh(base, terms)))).GetConsent()) > 0 {
		t.Error("the daemon consents against its policy")
	}
	expect(t, daemontest.Run(t, "status", "--home", g.Home(group.Client)), 0, "coordinator asks for consent to a refresh")
}

// A refresh that is started at one daemon alone does not keep a reshare out.
func TestStalledCeremonyYields(t *testing.T) {
	g := daemontest.Keygen(t, group.ProfileCoordinator, 2, 3, "--params", "ML-DSA-44").Start()
	dialer := transport.TCP{}.Dialer(g.Identity(group.Signer(3)), digest.Digest{})
	defer dialer.Close()
	peer := func(i int) epochpb.EpochsClient {
		return epochpb.NewEpochsClient(dialer.Dial(transport.Target{Address: g.Address(group.Signer(i))}))
	}
	start := &epochpb.StartRequest{Proposal: must(ceremony.ProposeRefresh(g.Manifest, ceremony.Terms{Epoch: 2, Deadline: time.Now().Add(time.Hour)})).Marshal()}
	for i := 1; i <= 2; i++ {
		reply := must(peer(i).Propose(t.Context(), &epochpb.ProposeRequest{Proposal: start.GetProposal()}))
		start.Consents = append(start.Consents, &epochpb.SignerConsent{Signer: uint32(i), Signature: reply.GetConsent()})
	}
	must(peer(1).Start(t.Context(), start))
	g.Daemon(group.Signer(1)).AwaitLog("ceremony begins")

	file := filepath.Join(t.TempDir(), "proposal")
	proposer := background(t, "reshare", "--home", g.Home(group.Signer(1)), "--remove", "3", "--out", file)
	awaitFile(t, file)
	daemontest.MustRun(t, "consent", "--home", g.Home(group.Signer(2)), "--fingerprint", fingerprint(file), file)
	expect(t, proposer(), 0, "Epoch 3 has begun: 2 of 2")
}

// A coordinator sees every share in a ceremony, so a required attestation comes first.
func TestNoShareForAnUnattestedCoordinator(t *testing.T) {
	g := daemontest.Keygen(t, group.ProfileCoordinator, 2, 2, "--params", "ML-DSA-44")
	g.Edit(group.Signer(2), store.PolicyFile, "# [attestation]", "[attestation]\nmeasurements = [\""+strings.Repeat("0", 96)+"\"]")
	g.Start()
	expect(t, daemontest.Run(t, "refresh", "--home", g.Home(group.Signer(1))), 1, "signer-2: this party's policy requires the coordinator's attestation", "epoch 1 still signs")
	if marks := must(os.ReadFile(g.Home(group.Signer(2), "ceremony.json"))); strings.Contains(string(marks), "joined") {
		t.Error("the signer went past the first step")
	}
}
