//go:build linux

package e2e

import (
	"context"
	"crypto/mldsa"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"

	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/transport"
)

func TestMain(m *testing.M) { daemontest.Main(m) }

var (
	coordinator = group.Coordinator
	signer      = group.Signer
	discard     = slog.New(slog.DiscardHandler)
)

// keygen makes a coordinator group for a test that runs beside the others.
func keygen(t *testing.T, threshold, signers int, flags ...string) *daemontest.Group {
	t.Helper()
	t.Parallel()
	return daemontest.Keygen(t, group.ProfileCoordinator, threshold, signers, flags...)
}

// sign gets message signed, and has the standard library verify the result.
func sign(ctx context.Context, c *client.Client, message []byte, with ...int) (*client.Result, error) {
	result, err := c.Sign(ctx, request.Input{Message: request.Bytes(message)}, client.Options{With: with})
	if err != nil {
		return nil, err
	}
	if err := mldsa.Verify(c.Manifest().Key.Std(), message, result.Signature, nil); err != nil {
		return nil, errors.Join(errInvalid, err)
	}
	return result, nil
}

var errInvalid = errors.New("the client returned an invalid signature")

func mustSign(t testing.TB, c *client.Client, with ...int) *client.Result {
	t.Helper()
	result, err := sign(t.Context(), c, []byte("release 1.0"), with...)
	if err != nil {
		t.Fatal(err)
	}
	return result
}

func wantSigners(t testing.TB, result *client.Result, want ...int) {
	t.Helper()
	if !slices.Equal(result.Signers, want) {
		t.Fatalf("signed by %v, want %v", result.Signers, want)
	}
}

func wantError(t testing.TB, err, kind error, texts ...string) {
	t.Helper()
	if err == nil || kind != nil && !errors.Is(err, kind) {
		t.Fatalf("got error %v, want kind %v", err, kind)
	}
	wantText(t, err.Error(), texts...)
}

func wantText(t testing.TB, got string, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if !strings.Contains(got, text) {
			t.Fatalf("%q is not in:\n%s", text, got)
		}
	}
}

// events returns what a party's audit log says of one request.
func events(g *daemontest.Group, p group.Party, id request.ID) (events []audit.Event) {
	for _, e := range g.Audit(p) {
		if e.Request == id.String() {
			events = append(events, e.Event)
		}
	}
	return events
}

// newClients makes n more clients, each with its own identity and connection,
// and adds them to every policy.
func newClients(t testing.TB, g *daemontest.Group, n int) []*client.Client {
	t.Helper()
	settings, err := g.Unlock(group.Client).ReadFile(store.ConfigFile)
	must(t, err)
	named := []policy.Client{{Name: "client", Fingerprint: g.Identity(group.Client).Public().Fingerprint()}}
	clients := make([]*client.Client, n)
	for i := range clients {
		id, err := group.NewIdentity()
		must(t, err)
		home, err := store.Create(store.Dir(t.TempDir()), nil)
		must(t, err)
		must(t, home.Stage(g.Manifest, &group.Secrets{Party: group.Client, Identity: id}))
		must(t, home.Activate(g.Manifest.Epoch, nil))
		must(t, home.WriteFile(store.ConfigFile, settings))
		clients[i], err = client.Open(home, transport.TCP{})
		must(t, err)
		t.Cleanup(func() { _ = clients[i].Close() })
		named = append(named, policy.Client{Name: fmt.Sprint("client", i), Fingerprint: id.Public().Fingerprint()})
	}
	for _, p := range g.Manifest.Parties() {
		must(t, g.Unlock(p).WriteFile(store.PolicyFile, policy.Default(false, named...)))
	}
	return clients
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// dialAs connects to a party under another's identity.
func dialAs(t testing.TB, g *daemontest.Group, id *group.Identity, to group.Party) grpc.ClientConnInterface {
	t.Helper()
	d := transport.TCP{}.Dialer(id, g.Manifest.Hash())
	t.Cleanup(d.Close)
	return d.Dial(transport.Target{Address: g.Address(to), Identity: g.Manifest.Identity(to)})
}

// newRequest is the group's client's request for message.
func newRequest(t testing.TB, g *daemontest.Group, message []byte) *request.Request {
	t.Helper()
	req, err := request.New(t.Context(), g.Manifest, g.Identity(group.Client), request.Input{Message: request.Bytes(message)}, 5*time.Minute)
	must(t, err)
	return req
}
