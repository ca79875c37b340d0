package frontdoor_test

import (
	"crypto/mldsa"
	"errors"
	"log/slog"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/frontdoor"
	"github.com/quorate/quorate/internal/frontdoor/doortest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/servicetest"
)

func message(text string) request.Input { return request.Input{Message: request.Bytes([]byte(text))} }

func TestAStalledKeyHoldsUpNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		stalled, well := doortest.NewGroup(t, "stalled", mldsa.MLDSA44()), doortest.NewGroup(t, "well", mldsa.MLDSA44())
		d := doortest.Door(t, time.Minute, stalled, well)
		failures := make(chan error)
		for range 20 {
			go func() {
				_, err := d.SignInTurn(t.Context(), stalled.Key, message(doortest.Stall))
				failures <- err
			}()
		}
		synctest.Wait()
		began := time.Now()
		if _, err := d.SignInTurn(t.Context(), well.Key, message("m")); err != nil || time.Since(began) > 0 || stalled.Asked.Load() != 16 {
			t.Errorf("%v after %v, with %d at work on the other key", err, time.Since(began), stalled.Asked.Load())
		}
		for range 20 {
			if err := <-failures; frontdoor.OutcomeOf(err) != frontdoor.TimedOut {
				t.Errorf("got %v", err)
			}
		}
		w := httptest.NewRecorder()
		d.Monitor().ServeHTTP(w, httptest.NewRequest("GET", "/metrics", nil))
		if want := `quorate_door_signatures_total{api="test",key="well",outcome="signed"} 1`; !strings.Contains(w.Body.String(), want) {
			t.Errorf("the metrics lack %s", want)
		}
	})
}

func TestKeysNeedDistinctPlainNames(t *testing.T) {
	for _, keys := range [][]*frontdoor.Key{nil, {{Name: "a/b"}}, {{Name: ""}}, {{Name: "a"}, {Name: "a"}}} {
		if _, err := frontdoor.New("test", keys, time.Minute, slog.Default()); !errors.Is(err, fault.ErrInput) {
			t.Errorf("%d keys gave %v", len(keys), err)
		}
	}
}

func TestRefusalsAreToldFromAbsences(t *testing.T) {
	for _, profile := range []group.Profile{group.ProfileCoordinator, group.ProfileMPC} {
		for _, c := range []struct {
			refusing, down []int
			want           frontdoor.Outcome
		}{
			{[]int{2, 3}, nil, frontdoor.Refused},
			{[]int{1, 2, 3}, nil, frontdoor.Refused},
			{[]int{1, 2}, []int{3}, frontdoor.Refused},
			{[]int{2}, []int{3}, frontdoor.NoQuorum},
			{nil, []int{2, 3}, frontdoor.NoQuorum},
		} {
			servicetest.Run(t, servicetest.Plan(profile, 2, 3), func(t *testing.T, g *servicetest.Group) {
				g.Start()
				for _, i := range c.refusing {
					g.Signer(i).EditPolicy(`max_size = "unlimited"`, `max_size = "1 B"`)
				}
				for _, i := range c.down {
					g.Signer(i).Stop()
				}
				_, err := g.Client().Sign(t.Context(), message("too long"), client.Options{})
				if got := frontdoor.OutcomeOf(err); got != c.want {
					t.Errorf("%s, %+v: %s: %v", profile, c, got, err)
				}
			})
		}
	}
}
