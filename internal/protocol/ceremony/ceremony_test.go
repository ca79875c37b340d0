package ceremony

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
)

func TestGenesis(t *testing.T) {
	for _, profile := range profiles {
		for _, params := range mldsa.AllParams() {
			t.Run(fmt.Sprint(profile, "/", params), func(t *testing.T) {
				w := new(world)
				roster := w.roster(params, profile, 3, 4)
				m := w.hold(t, must(ProposeGenesis(roster, w.terms()))).Manifest
				w.key(t, m)
				if m.KeyWasWhole != (profile == group.ProfileCoordinator) {
					t.Errorf("KeyWasWhole = %v", m.KeyWasWhole)
				}
				for i, party := range m.Parties() {
					if !m.Identity(party).Equal(roster.Cards[i].Identity) {
						t.Errorf("%s does not have the identity on its card", party)
					}
				}
			})
		}
	}
}

func TestCoordinatorImportsKey(t *testing.T) {
	w := new(world)
	s := w.stage(must(ProposeGenesis(w.roster(mldsa.MLDSA44, group.ProfileCoordinator, 2, 2), w.terms())))
	key := must(mldsa.GenerateKey(mldsa.MLDSA44, rand.Reader))
	s.participants[2].Import = key
	o := s.run(t.Context())
	check(t, errors.Join(o.errs...))
	if m := o.certificates[0].Manifest; !sameKey(m.Key, key.Public) || !mldsa.Equal(w.key(t, m).S1, key.Secret.S1) {
		t.Error("the group holds another key")
	}
}

func TestRefresh(t *testing.T) {
	for i, profile := range profiles {
		t.Run(string(profile), func(t *testing.T) {
			w, old := dealtWith(t, mldsa.AllParams()[i], profile, 3, 4)
			oldShares, oldSecrets := w.shares(old), must(w.parties[0].Secrets())
			m := w.hold(t, w.refresh(old)).Manifest
			w.key(t, m)
			if !sameKey(m.Key, old.Key) || m.Epoch != 2 || m.Previous != old.Hash() {
				t.Errorf("epoch %d does not continue the key", m.Epoch)
			}
			for _, party := range m.Parties() {
				if m.Identity(party).Equal(old.Identity(party)) {
					t.Errorf("%s has kept its identity", party)
				}
			}
			if seeds := must(w.parties[0].Secrets()).Share.Seeds; profile == group.ProfileCoordinator && seeds[1] == oldSecrets.Share.Seeds[1] {
				t.Error("a pair seed has stayed")
			}
			if left := w.shares(old); len(left) != 0 {
				t.Errorf("%d old shares are left", len(left))
			}
			requireNoMix(t, m, w.shares(m), oldShares)
		})
	}
}

// requireNoMix puts one share of another epoch in the place of each of T.
func requireNoMix(t fataler, m *group.Manifest, shares, others map[int]mldsa.ShamirShare) {
	t.Helper()
	for i := 1; i <= min(m.Threshold, len(others)); i++ {
		mixed := maps.Clone(shares)
		mixed[i] = others[i]
		if m.Key.CheckSecret(combine(mixed, upTo(m.Threshold))) == nil {
			t.Fatalf("signer %d's share of another epoch combines with those of epoch %d", i, m.Epoch)
		}
		if (&group.Share{Index: i, Secret: others[i], Seeds: make([]group.Seed, m.Signers())}).Check(m) == nil {
			t.Fatalf("epoch %d takes signer %d's share of another epoch", m.Epoch, i)
		}
	}
}

func TestReshare(t *testing.T) {
	changes := map[string]func(w *world, m *group.Manifest) Change{
		"identical": func(*world, *group.Manifest) Change { return Change{} },
		"grow":      func(w *world, _ *group.Manifest) Change { return Change{Threshold: 4, Add: w.enrolSigners(2)} },
		"shrink and renumber": func(*world, *group.Manifest) Change {
			return Change{Remove: []int{1}, Holders: []int{1, 3}}
		},
		"disjoint": func(w *world, m *group.Manifest) Change {
			c := Change{Threshold: 3, Remove: []int{1, 2, 3}, Add: w.enrolSigners(3), Replace: map[group.Party]*Card{}}
			for _, hub := range m.Profile.Parties(0) {
				c.Replace[hub] = w.enrol(hub.Role)
			}
			return c
		},
		"lost homes": func(w *world, m *group.Manifest) Change {
			last := m.Parties()[len(m.Parties())-1]
			w.parties = slices.DeleteFunc(w.parties, func(p *party) bool { return p.now().Current.Party == last })
			return Change{Replace: map[group.Party]*Card{last: w.enrol(last.Role)}, Holders: []int{1, 2}}
		},
	}
	for i, profile := range profiles {
		for name, change := range changes {
			t.Run(fmt.Sprint(profile, "/", name), func(t *testing.T) {
				params := mldsa.MLDSA44
				if name == "identical" {
					params = mldsa.AllParams()[i]
				}
				w, old := dealtWith(t, params, profile, 2, 3)
				oldShares, key := w.shares(old), w.key(t, old)
				p := w.reshare(old, change(w, old))
				m := w.hold(t, p).Manifest
				if !sameKey(m.Key, old.Key) || !mldsa.Equal(w.key(t, m).S2, key.S2) || m.Threshold != p.Threshold {
					t.Error("the key or the threshold is wrong")
				}
				if left := w.shares(old); len(left) != 0 {
					t.Errorf("%d old shares are left", len(left))
				}
				requireNoMix(t, m, w.shares(m), oldShares)
				w.key(t, w.hold(t, w.refresh(m)).Manifest)
			})
		}
	}
}

func TestRealPreprocessing(t *testing.T) {
	for _, profile := range []group.Profile{group.ProfileMPC, group.ProfileAsync} {
		t.Run(string(profile), func(t *testing.T) {
			w := &world{real: true}
			m := w.hold(t, must(ProposeGenesis(w.roster(mldsa.MLDSA87, profile, 2, 2), w.terms()))).Manifest
			m = w.hold(t, w.reshare(m, Change{Threshold: 3, Add: w.enrolSigners(1)})).Manifest
			w.key(t, m)
			if m.KeyWasWhole {
				t.Error("the manifest says that a machine has held the key")
			}
		})
	}
}

func TestRetiredSecretsLeaveTheFiles(t *testing.T) {
	w, old := dealt(t, group.ProfileCoordinator, 2, 3)
	var sealed [][]byte
	for _, p := range w.parties {
		sealed = append(sealed, p.files.Files()["epochs/1/secrets.age"])
	}
	w.hold(t, w.reshare(old, Change{Remove: []int{2}}))
	for i, p := range w.parties {
		var secretFiles []string
		for name, data := range p.files.Files() {
			if bytes.Contains(data, sealed[i][len(sealed[i])-32:]) {
				t.Errorf("home %d still has its old secrets in %s", i, name)
			}
			if strings.HasSuffix(name, ".age") {
				secretFiles = append(secretFiles, name)
			}
		}
		if want := map[bool][]string{false: {"epochs/2/secrets.age"}}[i == 1]; !slices.Equal(secretFiles, want) {
			t.Errorf("home %d has the encrypted files %q, want %q", i, secretFiles, want)
		}
	}
}
