package ceremony

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/group/grouptest"
	"github.com/quorate/quorate/internal/mpc/abort"
)

// Signers 1 and 2 remove signer 3, which has signed a refresh under that number.
func TestTwoEpochsUnderOneNumberRaiseTheAlarm(t *testing.T) {
	w, base := dealt(t, group.ProfileCoordinator, 2, 3)
	others := &world{parties: []*party{w.parties[0].backup(), w.parties[1].backup(), w.parties[3].backup()}}
	withheld(t, w, w.refresh(base))
	removal := others.hold(t, others.reshare(base, Change{Remove: []int{3}}))
	third := w.parties[2]
	_, err := third.Accept(removal)
	if wantReason(t, "another epoch 2", err, ErrFork); third.now().Alarm() == "" || third.now().Number() != 1 {
		t.Error("the home does not stay, with an alarm")
	}
}

func TestAnAllowanceIsForOneRefresh(t *testing.T) {
	w, base := dealt(t, group.ProfileMPC, 2, 2)
	signer := w.parties[0]
	if must(signer.AllowRefresh()) != "" {
		t.Error("a signer with nothing pending holds refreshes back")
	}
	for range 3 { // the last on its operator's word
		withheld(t, w, w.refresh(base))
	}
	wantReason(t, "a fourth refresh", signer.now().CheckConsent(w.refresh(base)), ErrHeld)
	must(signer.AllowRefresh())
	check(t, signer.now().CheckConsent(w.refresh(base)))
	must(signer.Consent(w.reshare(base, Change{}), must(signer.Secrets()).Identity))
	wantReason(t, "a refresh after a later consent to a reshare", signer.now().CheckConsent(w.refresh(base)), ErrHeld)
}

func TestNoSignatureOnARefreshAfterAConsentToAReshare(t *testing.T) {
	w, base := dealt(t, group.ProfileMPC, 2, 2)
	s := w.stage(w.refresh(base))
	reshare := w.reshare(base, Change{})
	s.participants[0].Progress = func(step Step) {
		if step == StepStore {
			must(s.homes[0].Consent(reshare, s.participants[0].Secrets.Identity))
		}
	}
	wantReason(t, "signing", s.run(t.Context()).errs[0], ErrHeld)
}

// The refusal would be about the consents if they had been looked at.
func TestNoSignatureIsCheckedForAnUnknownBase(t *testing.T) {
	w, m := dealt(t, group.ProfileMPC, 2, 2)
	madeUp := *m
	madeUp.ExternalMu = true
	p := must(ProposeRefresh(must(group.NewManifest(madeUp)), Terms{Epoch: 2, Deadline: time.Now()}))
	parts := p.outline()
	parts.Key = m.Key
	for range m.Members {
		parts.Members = append(parts.Members, group.Member{Identity: grouptest.Identity(t).Public()})
	}
	_, err := w.parties[0].Accept(&Certificate{Proposal: p, Manifest: must(group.NewManifest(parts))})
	wantReason(t, "a made-up base", err, ErrBase)
}

func TestTheFirstReleasesAlarmStaysUntilCleared(t *testing.T) {
	w, m := dealt(t, group.ProfileMPC, 2, 2)
	home := w.parties[0]
	check(t, home.home.WriteFile(marksFile, []byte(`{"format": "quorate-ceremony", "version": 1, "alarm": "a fork", "alarm_epoch": 1}`)))
	if w.hold(t, w.refresh(m)); home.now().Alarm() != "a fork" {
		t.Fatalf("the alarm is %q", home.now().Alarm())
	}
	if check(t, home.ClearAlarm(home.now().Alarms[0])); home.now().Alarm() != "" {
		t.Error("the alarm stays")
	}
}

func TestAnAbortNamesMembersAndNoIndices(t *testing.T) {
	w, base := dealt(t, group.ProfileMPC, 2, 3)
	r := &run{session: session{Proposal: w.reshare(base, Change{Holders: []int{2, 3}}), step: StepCompute}}
	lost := &link.PeerError{Peer: 1, Err: &link.PeerError{Peer: 0, Err: errors.New("reset")}}
	for _, cause := range []error{abort.New(abort.Malformed, 1), fmt.Errorf("loading: %w", lost)} {
		if text := r.computeFailed(cause).Error(); !strings.Contains(text, "(signer-3)") || strings.Contains(text, "party ") {
			t.Error(text)
		}
	}
}
