package client

import (
	"context"
	"errors"
	"net"
	"testing"

	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/group/grouptest"
	"github.com/quorate/quorate/internal/transport"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A call that gives up must not stand in for the search of one that waits behind it.
func TestOnlyAWholeSearchCounts(t *testing.T) {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer func() { _ = ln.Close() }()
	m := grouptest.Deal(t, group.ProfileCoordinator, 2, 2).Manifest
	home, err := store.Create(store.Dir(t.TempDir()), nil)
	must(t, err)
	must(t, home.Stage(m, &group.Secrets{Party: group.Client, Identity: grouptest.Identity(t)}))
	must(t, home.Activate(m.Epoch, nil))
	must(t, home.WriteFile(store.ConfigFile, []byte("version = 1\n")))
	must(t, config.SetAddresses(home, "", config.Addresses{group.Coordinator: ln.Addr().String()}))
	c, err := Open(home, transport.TCP{})
	must(t, err)
	defer func() { _ = c.Close() }()
	search := func(ctx context.Context) (counts bool) {
		if err := c.Do(ctx, func(*Session) error { return transport.ErrWrongEpoch }); !errors.Is(err, transport.ErrWrongEpoch) {
			t.Errorf("got %v", err)
		}
		return !c.searched.IsZero()
	}

	ctx, giveUp := context.WithCancel(t.Context())
	go func() {
		conn, err := ln.Accept()
		if giveUp(); err == nil {
			_ = conn.Close()
		}
	}()
	if search(ctx) {
		t.Error("a search that was cut short counts")
	}
	must(t, ln.Close())
	if !search(t.Context()) {
		t.Error("a search that ran to its end does not count")
	}
}
