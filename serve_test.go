package quorate_test

import (
	"context"
	"crypto/mldsa"
	"errors"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/quorate/quorate"
)

func TestAnEmbeddedGroupSignsRefusesAndRefreshes(t *testing.T) {
	dir, listeners := onFreePorts(quorate.Coordinator)
	t.Cleanup(func() { check(os.RemoveAll(dir)) })
	decide := func(_ context.Context, r *quorate.Request) error {
		message, err := io.ReadAll(r.Message)
		if err == nil && strings.HasSuffix(string(message), "theft") {
			return errors.New("no theft")
		}
		return err
	}
	stop := map[string]func(){}
	for party, listener := range listeners {
		options := &quorate.ServeOptions{Listener: listener, Logger: slog.New(slog.DiscardHandler)}
		if party != "coordinator" {
			options.Decide = decide
		}
		ctx, cancel := context.WithCancel(t.Context())
		var serving sync.WaitGroup
		serving.Go(func() {
			if err := quorate.Serve(ctx, filepath.Join(dir, party), options); err != nil {
				t.Error(err)
			}
		})
		stop[party] = func() { cancel(); serving.Wait() }
		t.Cleanup(stop[party])
	}
	dial := func(party string) *quorate.Group {
		g, err := quorate.Dial(filepath.Join(dir, party), nil)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = g.Close() })
		return g
	}
	g, ctx := dial("client"), t.Context()
	for !g.Status(ctx).CanSign {
		time.Sleep(50 * time.Millisecond)
	}
	check(os.WriteFile(filepath.Join(dir, "signer-2", "name"), []byte("Ada\n"), 0o600))
	if p := g.Status(ctx).Parties[1]; p.Party != "signer-2" || p.Name != "Ada" {
		t.Errorf("the second party is %+v", p)
	}
	if err := quorate.Serve(ctx, filepath.Join(dir, "signer-1"), nil); err == nil || !strings.Contains(err.Error(), "already serves") {
		t.Errorf("a second Serve: %v", err)
	}

	_, err := g.Sign(nil, []byte(strings.Repeat("long ", 100_000)+"theft"), nil)
	if by := quorate.Refusals(err); !errors.Is(err, quorate.ErrRefused) || !errors.Is(err, quorate.ErrNoQuorum) || len(by) < 2 || by[0].Reason != "no theft" {
		t.Errorf("refused by %v: %v", by, err)
	}
	if _, err := g.File(ctx, strings.NewReader("theft"), nil); !errors.Is(err, quorate.ErrRefused) || len(quorate.Refusals(err)) < 2 {
		t.Errorf("filed: %v", err)
	}
	if _, err := g.Fetch(ctx, "41"); !errors.Is(err, quorate.ErrInput) {
		t.Errorf("a bad id: %v", err)
	}

	if err := g.Refresh(ctx); !errors.Is(err, quorate.ErrInput) {
		t.Errorf("a client's refresh: %v", err)
	}
	if err := dial("signer-1").Refresh(ctx); err != nil {
		t.Fatal(err)
	}
	if sig, err := g.Sign(nil, []byte("m"), nil); err != nil || mldsa.Verify(g.PublicKey(), []byte("m"), sig, nil) != nil || g.Status(ctx).Epoch != 2 {
		t.Errorf("after the refresh: %v", err)
	}

	stop["signer-2"]()
	stop["signer-3"]()
	if _, err := g.Sign(nil, []byte("m"), nil); !errors.Is(err, quorate.ErrNoQuorum) || errors.Is(err, quorate.ErrRefused) {
		t.Errorf("with two signers down: %v", err)
	}

	check(g.Close())
	_, signing := g.Sign(nil, []byte("m"), nil)
	_, filing := g.File(ctx, strings.NewReader("m"), nil)
	_, fetching := g.Fetch(ctx, strings.Repeat("41", 32))
	for _, err := range []error{signing, filing, fetching} {
		if !errors.Is(err, quorate.ErrInput) {
			t.Errorf("once closed: %v", err)
		}
	}
}
