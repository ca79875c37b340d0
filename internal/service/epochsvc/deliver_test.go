package epochsvc

import (
	"bytes"
	"errors"
	"log/slog"
	"slices"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/group/grouptest"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport/rpc/epochpb"
)

// FuzzDeliver changes a true certificate of a pending epoch. Whatever comes
// of it must be refused as the caller's fault, or ignored, and leave the home be.
func FuzzDeliver(f *testing.F) {
	check := func(errs ...error) {
		if err := errors.Join(errs...); err != nil {
			f.Fatal(err)
		}
	}
	dealt := grouptest.DealParams(f, mldsa.MLDSA44, group.Plan{Profile: group.ProfileMPC, Threshold: 2, Signers: 2})
	newHome := func(secrets *group.Secrets) *store.Home {
		home, err := store.Create(store.Dir(f.TempDir()), nil)
		check(err)
		check(home.Stage(dealt.Manifest, secrets), home.Activate(1, nil))
		return home
	}
	p, err := ceremony.ProposeRefresh(dealt.Manifest, ceremony.Terms{Epoch: 2, Deadline: time.Now().Add(time.Hour)})
	check(err)
	var participants []ceremony.Participant
	for _, secrets := range dealt.Secrets {
		participants = append(participants, ceremony.Participant{Ledger: ceremony.NewLedger(newHome(secrets)), Secrets: secrets})
	}
	c, err := ceremony.Together(f.Context(), link.Meshes(2), p, participants)
	check(err)
	home := newHome(dealt.Secrets[0])
	check(home.StageProposed(c.Manifest, nil, p.Marshal()))
	s, good := New(&party.Host{Home: home, Log: slog.New(slog.DiscardHandler), Env: func() *party.Env { return nil }, Reload: func() error { return nil }}), c.Marshal()

	for at := 0; at < len(good); at += len(good) / 40 {
		f.Add(uint32(at), uint8(1), []byte{good[at] ^ 1})
		f.Add(uint32(at), uint8(7), []byte{})
	}
	f.Fuzz(func(t *testing.T, at uint32, cut uint8, insert []byte) {
		from := int(at) % len(good)
		data := slices.Concat(good[:from], insert, good[min(from+int(cut), len(good)):])
		if bytes.Equal(data, good) {
			return
		}
		_, err := s.Deliver(t.Context(), &epochpb.DeliverRequest{Certificate: data})
		if err != nil && !errors.Is(err, fault.ErrInput) && !errors.Is(err, fault.ErrRefused) {
			t.Errorf("the home takes the blame: %v", err)
		}
		if state, err := s.ledger.State(); err != nil || state.Number() != 1 || len(state.Pending) != 1 || len(state.Alarms) > 0 {
			t.Fatalf("the home is at %+v: %v", state, err)
		}
	})
}
