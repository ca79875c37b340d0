package ceremony

import (
	"errors"
	"maps"
	"reflect"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/group/grouptest"
	"github.com/quorate/quorate/internal/key/mldsa"
)

func wantReason(t *testing.T, what string, err error, reason Reason) {
	t.Helper()
	if !errors.Is(err, reason) {
		t.Errorf("%s: got %v, want %q", what, err, reason)
	}
}

func TestConsentRules(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, m := dealt(t, group.ProfileCoordinator, 2, 2)
		signer := w.parties[0]
		consent := func(p *party, base *group.Manifest, epoch uint64, open time.Duration) error {
			_, err := p.Consent(must(ProposeRefresh(base, Terms{Epoch: epoch, Deadline: time.Now().Add(open)})), must(p.Secrets()).Identity)
			return err
		}
		check(t, consent(signer, m, 5, time.Hour))
		signer.restart()
		check(t, consent(signer, m, 5, time.Hour)) // The same proposal may be asked about again.
		wantReason(t, "another proposal with the same number", consent(signer, m, 5, 2*time.Hour), ErrNumber)
		wantReason(t, "a lower number", consent(signer, m, 4, time.Hour), ErrNumber)
		wantReason(t, "a number too far up", consent(signer, m, 6+MaxStride, time.Hour), ErrNumber)
		wantReason(t, "a late proposal", consent(signer, m, 6, -time.Second), ErrExpired)
		wantReason(t, "another key", consent(signer, grouptest.Deal(t, m.Profile, 2, 2).Manifest, 6, time.Hour), ErrBase)
		if consent(w.parties[2], m, 6, time.Hour) == nil {
			t.Error("the coordinator consents")
		}

		signer.files.SetFault(func(string) error { return errCrash })
		if err := consent(signer, m, 6, time.Hour); !errors.Is(err, errCrash) {
			t.Errorf("a consent that was not stored: %v", err)
		}
		signer.restart()

		next := w.hold(t, w.refresh(m)).Manifest
		wantReason(t, "a retired base", consent(signer, m, next.Epoch+1, time.Hour), ErrBase)
		check(t, consent(signer, next, next.Epoch+MaxStride, time.Hour))

		s := w.stage(must(ProposeRefresh(next, Terms{Epoch: next.Epoch + MaxStride, Deadline: time.Now().Add(time.Hour)})))
		time.Sleep(2 * time.Hour)
		wantReason(t, "a late start", FirstCause(s.run(t.Context()).errs), ErrExpired)
	})
}

// withheld runs a ceremony whose last seat keeps its signature, so that every
// participant has the epoch pending. It returns the certificate.
func withheld(t *testing.T, w *world, p *Proposal) *Certificate {
	t.Helper()
	h := &history{world: w, t: t}
	s := w.stage(p)
	s.withhold(len(p.Seats)-1, -1)
	h.finish(s)
	return h.certificates[0]
}

// forge signs a certificate with the identities that a thief holds.
func forge(p *Proposal, m *group.Manifest, stolen map[digest.Digest]*group.Identity) *Certificate {
	c := &Certificate{Proposal: p, Manifest: m}
	for i := 1; i <= p.Base.Threshold; i++ {
		c.Consents = append(c.Consents, Consent{i, must(stolen[p.Base.Identity(group.Signer(i)).Fingerprint()].Sign(consentPurpose, p.hash))})
	}
	for _, seat := range p.Seats {
		c.Signatures = append(c.Signatures, must(stolen[seat.Identity.Fingerprint()].Sign(epochPurpose, statement(p, m, c.Transcript))))
	}
	return c
}

func (w *world) identities() map[digest.Digest]*group.Identity {
	ids := map[digest.Digest]*group.Identity{}
	for _, p := range w.parties {
		id := must(p.home.Identity())
		ids[id.Public().Fingerprint()] = id
	}
	return ids
}

func TestBadCertificates(t *testing.T) {
	w, base := dealt(t, group.ProfileMPC, 2, 3)
	p := w.reshare(base, Change{Remove: []int{3}, Add: w.enrolSigners(1), Holders: []int{1, 3}})
	ids := w.identities()
	good := withheld(t, w, p)
	resigned := func(change func(*group.Manifest)) func(*Certificate) {
		return func(c *Certificate) {
			m := *c.Manifest
			m.Members = slices.Clone(m.Members)
			change(&m)
			*c = *forge(p, must(group.NewManifest(m)), ids)
		}
	}
	computing := slices.IndexFunc(p.Seats, func(s Seat) bool { return s.Leaves() })
	cases := []struct {
		name   string
		change func(*Certificate)
		reason Reason
	}{
		{"no consents", func(c *Certificate) { c.Consents = nil }, ErrConsents},
		{"T − 1 consents", func(c *Certificate) { c.Consents = c.Consents[1:] }, ErrConsents},
		{"one consent twice", func(c *Certificate) { c.Consents[1] = c.Consents[0] }, ErrConsents},
		{"a computing party left out", func(c *Certificate) { c.Signatures = c.Signatures[:computing] }, ErrSignature},
		{"a computing party's signature empty", func(c *Certificate) { c.Signatures[computing] = nil }, ErrSignature},
		{"another's signature for a computing party", func(c *Certificate) { c.Signatures[computing] = c.Signatures[0] }, ErrSignature},
		{"a newcomer's signature empty", func(c *Certificate) { c.Signatures[2] = nil }, ErrSignature},
		{"another transcript", func(c *Certificate) { c.Transcript[0] ^= 1 }, ErrSignature},
		{"another threshold", resigned(func(m *group.Manifest) { m.Threshold = 3 }), ErrManifest},
		{"another number", resigned(func(m *group.Manifest) { m.Epoch++ }), ErrManifest},
		{"external μ allowed", resigned(func(m *group.Manifest) { m.ExternalMu = true }), ErrManifest},
		{"the dealer forgotten", resigned(func(m *group.Manifest) { m.KeyWasWhole = false }), ErrManifest},
		{"another key", resigned(func(m *group.Manifest) { m.Key = must(mldsa.NewPublicKey(m.Params(), [32]byte{}, m.Key.T())) }), ErrManifest},
		{"another newcomer", resigned(func(m *group.Manifest) { m.Members[2].Identity = grouptest.Identity(t).Public() }), ErrManifest},
		{"a retired identity kept", resigned(func(m *group.Manifest) { m.Members[0].Identity = base.Members[2].Identity }), ErrManifest},
	}
	for _, c := range cases {
		bad := *good
		bad.Consents, bad.Signatures = slices.Clone(bad.Consents), slices.Clone(bad.Signatures)
		c.change(&bad)
		for _, home := range w.parties {
			before := home.files.Files()
			_, err := home.Accept(must(ParseCertificate(bad.Marshal())))
			wantReason(t, c.name, err, c.reason)
			if !reflect.DeepEqual(before, home.files.Files()) {
				t.Errorf("%s: the home has changed", c.name)
			}
		}
	}
	w.key(t, base)

	// The withheld signature may still come.
	for _, home := range w.parties {
		if !must(home.Accept(good)) || must(home.Accept(good)) {
			t.Error("the certificate does not move the home exactly once")
		}
	}
	w.key(t, good.Manifest)
}

func TestCertificateFromRetiredKeys(t *testing.T) {
	w, old := dealt(t, group.ProfileMPC, 2, 3)
	retired := w.identities()
	m := w.hold(t, w.refresh(old)).Manifest

	forged := func(base *group.Manifest, ids map[digest.Digest]*group.Identity) *Certificate {
		p := must(ProposeRefresh(base, Terms{Epoch: 9, Deadline: time.Now()}))
		parts := p.outline()
		parts.Key = base.Key
		for range base.Members {
			parts.Members = append(parts.Members, group.Member{Identity: grouptest.Identity(t).Public()})
		}
		return forge(p, must(group.NewManifest(parts)), ids)
	}
	// From the current base, the retired keys do not verify.
	inPlace := map[digest.Digest]*group.Identity{}
	for _, party := range m.Parties() {
		inPlace[m.Identity(party).Fingerprint()] = retired[old.Identity(party).Fingerprint()]
	}
	// From a base of the thief's own making, they raise no alarm.
	madeUp := *old
	madeUp.ExternalMu = true
	for _, home := range w.parties {
		_, err := home.Accept(forged(m, inPlace))
		wantReason(t, "from the current epoch", err, ErrConsents)
		_, err = home.Accept(forged(must(group.NewManifest(madeUp)), retired))
		wantReason(t, "from a made-up epoch", err, ErrBase)
		if home.now().Alarm() != "" {
			t.Error("anyone can raise the alarm")
		}
		_, err = home.Accept(forged(old, retired))
		wantReason(t, "from the retired epoch", err, ErrFork)
		if home.restart(); home.now().Alarm() == "" || home.now().Number() != m.Epoch {
			t.Error("the home does not stay, with an alarm")
		}
	}
	w.key(t, m)
	w.hold(t, w.refresh(m))
	if w.parties[0].now().Alarm() == "" {
		t.Error("a refresh clears the alarm")
	}
}

func TestCatchUpAlongTheChain(t *testing.T) {
	w, m := dealt(t, group.ProfileCoordinator, 2, 3)
	clientID := grouptest.Identity(t)
	client := new(world).install(t, m, &group.Secrets{Party: group.Client, Identity: clientID})
	leaver, stale := w.parties[2].backup(), w.parties[0].backup()
	first := w.hold(t, w.reshare(m, Change{Remove: []int{3}}))
	second := w.hold(t, w.refresh(first.Manifest))

	for _, sleeper := range []*party{client, leaver} {
		_, err := sleeper.Accept(second)
		wantReason(t, "a certificate out of order", err, ErrGap)
		if _, err := sleeper.Secrets(); err != nil {
			t.Errorf("a home has erased its secrets without a certificate: %v", err)
		}
		for range 2 {
			must(sleeper.Accept(must(ParseCertificate(must(w.parties[0].Next(sleeper.now().Number()))))))
		}
		if n := sleeper.now().Number(); n != second.Manifest.Epoch || must(w.parties[0].Next(n)) != nil {
			t.Errorf("the home is at epoch %d", n)
		}
	}
	if !must(client.Identity()).Public().Equal(clientID.Public()) {
		t.Error("the client has lost its identity")
	}
	if files := leaver.files.Files(); files[secretsOf(1)] != nil || leaver.now().Current.Holds() {
		t.Errorf("the signer that left has %q", slices.Sorted(maps.Keys(files)))
	}

	// A backup from before the ceremony may be all that is left one day.
	_, err := stale.Accept(first)
	wantReason(t, "a restored backup", err, ErrStale)
	must(stale.Secrets())
}

// Two epochs from one base are pending, and their certificates come in either order.
func TestLateCertificates(t *testing.T) {
	w, base := dealt(t, group.ProfileMPC, 2, 3)
	keeps := withheld(t, w, w.refresh(base))
	removes := withheld(t, w, w.reshare(base, Change{Remove: []int{3}}))
	ascending, descending, third := w.parties[0], w.parties[1], w.parties[2]

	must(ascending.Accept(keeps))
	if got := ascending.now().Pending; !slices.Equal(got, []uint64{removes.Manifest.Epoch}) {
		t.Errorf("pending = %v: a certificate must erase lower epochs only", got)
	}
	must(ascending.Accept(removes))
	if must(descending.Accept(removes)); must(descending.Accept(keeps)) {
		t.Error("a home has gone back")
	}
	w.key(t, removes.Manifest)

	// The third signed only the first, so to it the second is a fork.
	must(third.Accept(keeps))
	_, err := third.Accept(removes)
	wantReason(t, "a fork", err, ErrFork)
	must(third.Secrets())
}

// The first try at a genesis is made to look failed, and the retry too. Once one
// key is in use, the other's certificate must not erase it.
func TestWithheldGenesisCannotDisplaceTheKey(t *testing.T) {
	w := new(world)
	roster := w.roster(mldsa.MLDSA44, group.ProfileCoordinator, 2, 2)
	first := withheld(t, w, must(ProposeGenesis(roster, w.terms())))
	second := withheld(t, w, must(ProposeGenesis(roster, w.terms())))
	for _, home := range w.parties {
		must(home.Accept(first))
		_, err := home.Accept(second)
		wantReason(t, "another key", err, ErrFork)
	}
	w.sign(t, first.Manifest)
}

// A certificate that comes in the middle of a ceremony takes its base away.
func TestNoSignatureFromARetiredBase(t *testing.T) {
	w, base := dealt(t, group.ProfileMPC, 2, 2)
	late := withheld(t, w, w.refresh(base))
	s := w.stage(w.refresh(base))
	s.participants[0].Progress = func(step Step) {
		if step == StepStore {
			must(s.homes[0].Accept(late))
		}
	}
	wantReason(t, "signing", s.run(t.Context()).errs[0], ErrBase)
}

func TestAdopt(t *testing.T) {
	w := new(world)
	roster := w.roster(mldsa.MLDSA44, group.ProfileCoordinator, 2, 2)
	p := must(ProposeGenesis(roster, w.terms()))
	c := w.hold(t, p)
	w.enrol(group.RoleClient)
	client := w.parties[len(w.parties)-1]

	_, err := client.Accept(c)
	wantReason(t, "a certificate out of the blue", err, ErrBase)
	wantReason(t, "another roster", client.Adopt(must(ProposeGenesis(roster, w.terms())), c), ErrManifest)
	unsigned := *c
	unsigned.Signatures = nil
	wantReason(t, "no signatures", client.Adopt(p, &unsigned), ErrSignature)
	check(t, client.Adopt(p, c))
	wantReason(t, "a second group", client.Adopt(p, c), ErrBase)
}
