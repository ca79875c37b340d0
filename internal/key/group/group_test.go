package group_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/group/grouptest"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/shamir"
)

var profiles = []group.Profile{group.ProfileCoordinator, group.ProfileMPC, group.ProfileAsync}

func TestDealtSharesMatchTheManifestAndTheKey(t *testing.T) {
	for _, profile := range profiles {
		d := grouptest.Deal(t, profile, 3, 4)
		var parts []mldsa.ShamirShare
		for _, s := range d.Secrets {
			back, err := group.ParseSecrets(d.Manifest, s.Marshal(d.Manifest))
			if err != nil || back.Party != s.Party {
				t.Fatalf("%s: %v", s.Party, err)
			}
			if back.Share != nil {
				parts = append(parts, back.Share.Secret)
			}
		}
		for n, want := range map[int]bool{4: true, 3: true, 2: false} {
			key, err := shamir.CombineSecret([]int{1, 2, 3, 4}[:n], parts[:n], min(n, 3))
			if got := err == nil && d.Manifest.Key.CheckSecret(key) == nil; got != want {
				t.Errorf("%s: %d shares give the key: %v", profile, n, got)
			}
		}
	}
}

func TestBothEndsOfEachSeedAgree(t *testing.T) {
	shares, seen := grouptest.Deal(t, group.ProfileCoordinator, 2, 4).Shares(), map[group.Seed]bool{{}: true}
	for i, a := range shares {
		for j, b := range shares[:i] {
			if a.Seeds[j] != b.Seeds[i] || seen[a.Seeds[j]] {
				t.Errorf("the seed of %d and %d is unequal, zero or repeated", i+1, j+1)
			}
			seen[a.Seeds[j]] = true
		}
	}
}

func TestADamagedShareIsNoticed(t *testing.T) {
	for name, c := range map[string]struct {
		profile group.Profile
		damage  func(*group.Share)
	}{
		"s1":    {group.ProfileMPC, func(s *group.Share) { s.Secret.S1[0][0] = s.Secret.S1[0][0].Add(1) }},
		"s2":    {group.ProfileAsync, func(s *group.Share) { s.Secret.S2[1][9] = s.Secret.S2[1][9].Add(1) }},
		"index": {group.ProfileMPC, func(s *group.Share) { s.Index = 2 }},
		"zero":  {group.ProfileMPC, func(s *group.Share) { s.Index = 0 }},
		"salt":  {group.ProfileCoordinator, func(s *group.Share) { s.Salt[0] ^= 1 }},
		"seed":  {group.ProfileCoordinator, func(s *group.Share) { s.Seeds[1][0] ^= 1 }},
	} {
		d := grouptest.Deal(t, c.profile, 2, 2)
		c.damage(d.Secrets[0].Share)
		if err := d.Secrets[0].Share.Check(d.Manifest); !errors.Is(err, group.ErrDamagedShare) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestEveryFieldIsInTheManifestsHash(t *testing.T) {
	base, other := grouptest.Deal(t, group.ProfileAsync, 2, 3).Manifest, grouptest.Deal(t, group.ProfileAsync, 2, 3).Manifest
	for name, change := range map[string]func(*group.Manifest){
		"key":       func(m *group.Manifest) { m.Key = other.Key },
		"profile":   func(m *group.Manifest) { m.Profile, m.Servers = group.ProfileMPC, nil },
		"threshold": func(m *group.Manifest) { m.Threshold++ },
		"epoch":     func(m *group.Manifest) { m.Epoch++ },
		"previous":  func(m *group.Manifest) { m.Previous[0] = 1 },
		"whole":     func(m *group.Manifest) { m.KeyWasWhole = false },
		"external":  func(m *group.Manifest) { m.ExternalMu = true },
		"members":   func(m *group.Manifest) { m.Members = other.Members },
		"servers":   func(m *group.Manifest) { m.Servers = other.Servers },
	} {
		parts := *base
		change(&parts)
		m, err := group.NewManifest(parts)
		if err != nil || m.Hash() == base.Hash() {
			t.Fatalf("%s: the hash is the same, or %v", name, err)
		}
		text, _ := m.JSON()
		if back, err := group.ParseManifestJSON(text); err != nil || back.Hash() != m.Hash() {
			t.Errorf("%s does not survive JSON: %v", name, err)
		}
	}
}

func TestImpossibleManifestsAreRefused(t *testing.T) {
	base := grouptest.Deal(t, group.ProfileCoordinator, 2, 3).Manifest
	for want, change := range map[string]func(*group.Manifest){
		"act alone":          func(m *group.Manifest) { m.Threshold = 1 },
		"more than the 3":    func(m *group.Manifest) { m.Threshold = 4 },
		"same identity":      func(m *group.Manifest) { m.Coordinator = m.Members[0].Identity },
		"do not fit profile": func(m *group.Manifest) { m.Profile = group.ProfileMPC },
		"a coordinator does": func(m *group.Manifest) { m.KeyWasWhole = false },
	} {
		parts := *base
		change(&parts)
		if _, err := group.NewManifest(parts); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestCheckSigners(t *testing.T) {
	m := grouptest.Deal(t, group.ProfileMPC, 2, 3).Manifest
	for _, c := range []struct {
		with   []int
		status int
	}{{[]int{3, 1}, 0}, {[]int{1}, 1}, {[]int{1, 1}, 2}, {[]int{0, 1}, 2}, {[]int{1, 4}, 2}, {[]int{1, 1 + mldsa.Q}, 2}} {
		if err := m.CheckSigners(c.with); fault.ExitStatus(err) != c.status {
			t.Errorf("%v: got %v", c.with, err)
		}
	}
}

func TestASignatureServesOnePurpose(t *testing.T) {
	id, d := grouptest.Identity(t), digest.Of("x")
	sig, err := id.Sign("sign", d)
	if err != nil || id.Public().Verify("sign", d, sig) != nil {
		t.Fatal(err)
	}
	if id.Public().Verify("deal", d, sig) == nil || grouptest.Identity(t).Public().Verify("sign", d, sig) == nil {
		t.Error("it verifies for another purpose or identity")
	}
	if id.Public().VerifyOften("sign", d, sig) != nil || id.Public().VerifyOften("deal", d, sig) == nil {
		t.Error("VerifyOften disagrees with Verify")
	}
}

func TestSecretsDoNotPrint(t *testing.T) {
	s := grouptest.Deal(t, group.ProfileCoordinator, 2, 2).Secrets[0]
	if text := fmt.Sprintf("%v %+v %#v %x", *s.Share, *s.Share, *s.Share, s.Identity); len(text) > 600 || strings.Contains(text, fmt.Sprintf("%x", s.Identity.Seed())) {
		t.Errorf("printed %d bytes", len(text))
	}
}

func fixture(t testing.TB) ([]byte, *group.Manifest) {
	t.Helper()
	text, err := os.ReadFile("../../home/store/testdata/v1/signer-1/epochs/1/group.json")
	if err != nil {
		t.Fatal(err)
	}
	m, err := group.ParseManifestJSON(text)
	if err != nil {
		t.Fatal(err)
	}
	return text, m
}

func TestManifestFileAsSavedAndAsDamaged(t *testing.T) {
	text, m := fixture(t)
	if back, err := group.ParseManifestJSON([]byte("\ufeff" + strings.ReplaceAll(string(text), "\n", "\r\n"))); err != nil || back.Hash() != m.Hash() {
		t.Errorf("with CRLF and a BOM: %v", err)
	}
	for want, bad := range map[string]string{
		"not a whole":   string(text[:len(text)/2]),
		"altered":       strings.Replace(string(text), `"epoch": 1`, `"epoch": 2`, 1),
		"newer quorate": strings.Replace(string(text), `"version": 1`, `"version": 2, "new": 0`, 1),
		"text follows":  string(text) + "{}",
	} {
		if _, err := group.ParseManifestJSON([]byte(bad)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzParsers(f *testing.F) {
	text, m := fixture(f)
	d := grouptest.DealParams(f, mldsa.MLDSA44, group.Plan{Profile: group.ProfileCoordinator, Threshold: 2, Signers: 2})
	f.Add(text)
	f.Add(m.Marshal())
	f.Add(d.Secrets[0].Share.Marshal())
	f.Add(d.Secrets[0].Marshal(d.Manifest))
	f.Fuzz(func(t *testing.T, data []byte) {
		if m, err := group.ParseManifest(data); err == nil && !bytes.Equal(m.Marshal(), data) {
			t.Error("a manifest has two encodings")
		}
		if s, err := group.ParseShare(mldsa.MLDSA44, data); err == nil && !bytes.Equal(s.Marshal(), data) {
			t.Error("a share has two encodings")
		}
		if s, err := group.ParseSecrets(d.Manifest, data); err == nil && s.Check(d.Manifest) != nil {
			t.Error("foreign secrets were accepted")
		}
		if m, err := group.ParseManifestJSON(data); err == nil {
			if _, err := group.ParseManifest(m.Marshal()); err != nil {
				t.Error(err)
			}
		}
	})
}
