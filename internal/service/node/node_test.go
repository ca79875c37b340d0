package node_test

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/service/feed"
	"github.com/quorate/quorate/internal/service/servicetest"
	"github.com/quorate/quorate/internal/transport"
)

var twoOfThree = servicetest.Plan(group.ProfileCoordinator, 2, 3)

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want an error with %q", err, text)
	}
}

// signLater starts a request, and returns what waits for its end.
func signLater(c *servicetest.Client, message string) (wait func() error) {
	done := make(chan error, 1)
	go func() {
		_, err := c.TrySign(message)
		done <- err
	}()
	synctest.Wait()
	return func() error { return <-done }
}

func TestASignatureIsLoggedAndCounted(t *testing.T) {
	servicetest.Run(t, twoOfThree, func(t *testing.T, g *servicetest.Group) {
		id := g.Start().Client().MustSign(strings.Repeat("long", feed.ChunkSize), 1, 3).Request.ID
		signed := []audit.Event{audit.Allowed, audit.Done}
		for m, want := range map[*servicetest.Machine][]audit.Event{g.Coordinator(): signed, g.Signer(1): signed, g.Signer(2): nil, g.Signer(3): signed} {
			if got := m.Events(id); !slices.Equal(got, want) {
				t.Errorf("%s logged %v, want %v", m, got, want)
			}
		}
		if n := g.Coordinator().Metric(`quorate_requests_total{result="signed"}`); n != 1 {
			t.Errorf("%v signatures were counted", n)
		}
	})
}

func TestARequestOutlivesAReloadAndARestart(t *testing.T) {
	servicetest.Run(t, twoOfThree, func(t *testing.T, g *servicetest.Group) {
		leader := g.Start().Coordinator()
		for name, disturb := range map[string]func(){
			"reload":  func() { leader.EditConfig(`"info"`, `"debug"`) },
			"restart": leader.Restart,
		} {
			release := g.Hold(leader, nil)
			wait := signLater(g.Client(), name)
			if leader.Metric("quorate_requests_open") != 1 {
				t.Fatalf("%s: the request is not under way", name)
			}
			disturb()
			release()
			if err := wait(); err != nil {
				t.Errorf("%s: %v", name, err)
			}
		}
		if !strings.Contains(leader.Log(), "request signed") {
			t.Error("the new log level did not apply")
		}
	})
}

func TestABadConfigLeavesTheNodeAsItWas(t *testing.T) {
	servicetest.Run(t, twoOfThree, func(t *testing.T, g *servicetest.Group) {
		leader := g.Start().Coordinator()
		if err := leader.Home.WriteFile(store.ConfigFile, []byte("version = [")); err != nil {
			t.Fatal(err)
		}
		wantError(t, leader.Node().Reload(), store.ConfigFile)
		g.Client().MustSign("still")
	})
}

func TestABadPolicyStopsSigningUntilItIsMended(t *testing.T) {
	servicetest.Run(t, twoOfThree, func(t *testing.T, g *servicetest.Group) {
		leader := g.Start().Coordinator()
		leader.EditPolicy("[sign]", "[sign")
		if _, err := g.Client().TrySign("m"); err == nil {
			t.Error("it signed under a broken policy")
		}
		time.Sleep(5 * time.Second)
		if problem := leader.Node().Problem(t.Context()); !strings.Contains(problem, policy.ErrUnusable.Error()) {
			t.Errorf("its problem is %q", problem)
		}
		if n := strings.Count(leader.Log(), "refusing all clients"); n != 1 {
			t.Errorf("it said so %d times", n)
		}
		leader.EditPolicy("[sign", "[sign]")
		g.Client().MustSign("m")
	})
}

func TestShutdownLetsARequestFinish(t *testing.T) {
	servicetest.Run(t, twoOfThree, func(t *testing.T, g *servicetest.Group) {
		leader := g.Start().Coordinator()
		time.AfterFunc(100*time.Millisecond, g.Hold(nil, g.Signer(1)))
		time.AfterFunc(100*time.Millisecond, g.Hold(nil, g.Signer(2)))
		wait, n := signLater(g.Client(), "last"), leader.Node()
		leader.ShutDown()
		if err := wait(); err != nil {
			t.Error(err)
		}
		wantError(t, n.Reload(), "has stopped")
		if _, err := g.Client().TrySign("too late"); !errors.Is(err, transport.ErrUnavailable) {
			t.Errorf("got %v", err)
		}
	})
}

func TestOnlyKnownClientsAreServed(t *testing.T) {
	servicetest.Run(t, twoOfThree, func(t *testing.T, g *servicetest.Group) {
		revoked := g.Start().AddClient("builds")
		revoked.MustSign("m")
		g.Coordinator().Revoke(revoked)
		for _, c := range []*servicetest.Client{revoked, g.Stranger("stranger")} {
			if _, err := c.TrySign("m"); !errors.Is(err, transport.ErrUnknownToPeer) {
				t.Errorf("%s got %v", c.Machine, err)
			}
		}
		g.Client().MustSign("m")
	})
}

func TestAClientCannotSendAnothersRequest(t *testing.T) {
	servicetest.Run(t, twoOfThree, func(t *testing.T, g *servicetest.Group) {
		sent := g.Start().Record(g.Client().Machine, g.Coordinator())
		g.Client().MustSign("m")
		stolen := sent()[0]
		stolen.From = g.AddClient("thief").Machine
		_, err := servicetest.Replay(t.Context(), stolen)
		wantError(t, err, "made by another client")
	})
}

func TestOneClientsLongMessagesLeaveRoomForAnothers(t *testing.T) {
	servicetest.Run(t, twoOfThree, func(t *testing.T, g *servicetest.Group) {
		long, slow := strings.Repeat("m", feed.ChunkSize+1), g.Start().AddClient("slow")
		release := g.Hold(g.Coordinator(), slow.Machine)
		var waits []func() error
		for range 4 {
			waits = append(waits, signLater(slow, long))
		}
		began := time.Now()
		if g.Client().MustSign(long); time.Since(began) > time.Second {
			t.Errorf("it waited %v for the slow client", time.Since(began))
		}
		release()
		for _, wait := range waits {
			if err := wait(); err != nil {
				t.Error(err)
			}
		}
	})
}
