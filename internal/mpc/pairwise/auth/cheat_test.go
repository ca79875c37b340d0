package auth_test

import (
	"errors"
	"fmt"
	"testing"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/link/linktest"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth/authtest"
)

func TestCheats(t *testing.T) {
	for i, cheat := range authtest.Cheats() {
		for parties := cheat.MinParties; parties <= 3; parties++ {
			t.Run(fmt.Sprint(cheat.Name, "/", parties), func(t *testing.T) {
				cheater, victim := i%parties, (i+1)%parties
				meshes := link.Meshes(parties)
				meshes[cheater] = linktest.Tamper(meshes[cheater], cheat.Edit(victim))
				errs := linktest.Run(meshes, func(m link.Mesh) error {
					s, err := auth.Start(t.Context(), m, testRun)
					if err != nil {
						return err
					}
					defer s.Close()
					k := s.Key()
					return s.Triples(t.Context(), k.NewVec(10), k.NewVec(10), k.NewVec(10))
				})
				want := abort.Error{Check: cheat.Check, Peer: cheat.Blamed(parties, cheater)}
				if got, ok := abort.As(errs[victim]); !ok || *got != want {
					t.Errorf("the victim got %v, want %v", errs[victim], &want)
				}
				for j, err := range errs {
					if got, ok := abort.As(err); j != cheater && ok && got.Peer != cheater && got.Peer != abort.Unknown {
						t.Errorf("party %d blames an honest party: %v", j, err)
					}
				}
			})
		}
	}
}

func TestPartiesMustAgreeOnTheRun(t *testing.T) {
	errs := linktest.Run(link.Meshes(2), func(m link.Mesh) error {
		run := testRun
		run[0] += byte(m.Self)
		_, err := auth.Start(t.Context(), m, run)
		return err
	})
	for _, err := range errs {
		if _, ok := abort.As(err); !ok {
			t.Errorf("got %v", err)
		}
	}
}

func TestOnePartyIsRefused(t *testing.T) {
	if _, err := auth.Start(t.Context(), link.Meshes(1)[0], testRun); err == nil {
		t.Error("a run of one party started")
	}
}

func TestClosedSourceDeliversNothing(t *testing.T) {
	g := start(t, link.Meshes(2))
	v := g.random(t, 100)[0] // leaves more in the pool
	g.sources[0].Close()
	if err := g.sources[0].Random(t.Context(), v); !errors.Is(err, auth.ErrClosed) {
		t.Errorf("got %v", err)
	}
}
