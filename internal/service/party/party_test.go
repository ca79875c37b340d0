package party_test

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/service/servicetest"
)

var twoOfTwo = servicetest.Plan(group.ProfileCoordinator, 2, 2)

const message = "release 1.0"

func newRequest(t *testing.T, c *servicetest.Client) *request.Request {
	t.Helper()
	req, err := c.Session().Request(t.Context(), request.Input{Message: request.Bytes([]byte(message))}, client.Options{Timeout: time.Hour})
	if err != nil {
		t.Fatal(err)
	}
	return req
}

func TestAnAdmissionIsOnDiskBeforeItIsGiven(t *testing.T) {
	servicetest.Run(t, twoOfTwo, func(t *testing.T, g *servicetest.Group) {
		m, req := g.Signer(1), newRequest(t, g.Client())
		env := m.Env()
		admission, err := env.Admit(t.Context(), req, strings.NewReader(message))
		if err != nil || admission.Mu != req.Mu || admission.Client != "client" {
			t.Fatalf("got %v, %v", admission, err)
		}
		// No time has passed, in which an entry that was only noted could be written.
		if file, err := m.Home.ReadFile(store.AuditFile); !bytes.Contains(file, []byte(req.ID.String())) {
			t.Errorf("the request is not in the log's file: %v", err)
		}
		admission.Finish(errors.New("a peer left"))
		if got := m.Events(req.ID); !slices.Equal(got, []audit.Event{audit.Allowed, audit.Failed}) {
			t.Errorf("it logged %v", got)
		}

		if err := env.Audit.Close(); err != nil {
			t.Fatal(err)
		}
		if _, err := env.Admit(t.Context(), req, strings.NewReader(message)); !errors.Is(err, party.ErrAudit) {
			t.Errorf("without a log: %v", err)
		}
	})
}

func TestAdmitRefusesAndRecords(t *testing.T) {
	servicetest.Run(t, twoOfTwo, func(t *testing.T, g *servicetest.Group) {
		m, revoked := g.Signer(1), g.AddClient("revoked")
		env := m.Env()
		m.Revoke(revoked)
		refused := func(req *request.Request, text, reason, name string, reads bool) {
			t.Helper()
			reader := strings.NewReader(text)
			if _, err := env.Admit(t.Context(), req, reader); err == nil || !strings.Contains(err.Error(), reason) {
				t.Fatalf("got %v, want %q", err, reason)
			}
			if read := reader.Len() < len(text); read != reads {
				t.Errorf("%s: the message was read: %v", reason, read)
			}
			entries := m.Audit()
			if e := entries[len(entries)-1]; e.Event != audit.Refused || e.Request != req.ID.String() || e.Client != name {
				t.Errorf("%s: it logged %+v", reason, e)
			}
		}
		refused(newRequest(t, g.Client()), "release 6.6", "message", "client", true)
		refused(newRequest(t, revoked), message, policy.ErrRevoked.Error(), "revoked", false)
		refused(newRequest(t, g.Stranger("stranger")), message, policy.ErrUnknownClient.Error(), "", false)

		forged := newRequest(t, g.Client())
		forged.Reason = "urgent"
		refused(forged, message, "altered or forged", "", false)

		late := newRequest(t, g.Client())
		m.EditPolicy(`max_size = "unlimited"`, `max_size = "4 B"`)
		refused(late, message, policy.ErrSize.Error(), "client", false)
		time.Sleep(time.Hour)
		refused(late, message, request.ErrExpired.Error(), "", false)
	})
}

func TestAFloodOfRefusalsSilencesOnlyItsOwnParty(t *testing.T) {
	servicetest.Run(t, twoOfTwo, func(t *testing.T, g *servicetest.Group) {
		req := newRequest(t, g.Stranger("stranger"))
		for _, m := range []*servicetest.Machine{g.Signer(1).Start(), g.Signer(2).Start()} {
			for range 25 {
				_, _ = m.Node().Env().Admit(t.Context(), req, strings.NewReader(message))
			}
			if n := strings.Count(m.Log(), "request refused"); n != 20 {
				t.Errorf("%s logged %d refusals", m, n)
			}
		}
	})
}

func TestWatchTellsASlowPartyFromASilentOne(t *testing.T) {
	servicetest.Run(t, twoOfTwo, func(t *testing.T, g *servicetest.Group) {
		watched, silent := g.Signer(1).Start(), make(chan error, 1)
		g.Delay(nil, nil, 400*time.Millisecond)
		party.Watch(t.Context(), g.Coordinator().Dial(watched), time.Second, func(err error) { silent <- err })
		if time.Sleep(time.Minute); len(silent) > 0 {
			t.Fatal(<-silent)
		}
		g.Cut(watched, nil)
		began := time.Now()
		if err := <-silent; !errors.Is(err, party.ErrSilent) || time.Since(began) > 2*time.Second {
			t.Errorf("got %v after %v", err, time.Since(began))
		}
	})
}

func TestMeshLinksThePartiesOfOneSession(t *testing.T) {
	servicetest.Run(t, twoOfTwo, func(t *testing.T, g *servicetest.Group) {
		g.Start().Delay(nil, nil, time.Second)
		parties := []group.Party{group.Signer(2), group.Signer(1)}
		var wg sync.WaitGroup
		for _, p := range parties {
			env := g.Member(p).Node().Env()
			wg.Go(func() {
				mesh, err := env.Mesh(t.Context(), digest.Of("session"), parties)
				if err != nil {
					t.Error(err)
					return
				}
				defer func() { _ = mesh.Close() }()
				if frames, err := mesh.Exchange(t.Context(), []byte(p.String())); fmt.Sprintf("%s", frames) != "[signer-2 signer-1]" {
					t.Errorf("%s got %s, %v", p, frames, err)
				}
			})
		}
		wg.Wait()
		if _, err := g.Coordinator().Node().Env().Mesh(t.Context(), digest.Of("session"), parties); err == nil {
			t.Error("a party joined a mesh that does not name it")
		}
	})
}
