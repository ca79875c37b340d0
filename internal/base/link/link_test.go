package link_test

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/link/linktest"
)

func TestNetworkMetersAndShapes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		net := link.NewNetwork(3, link.Shape{Delay: 25 * time.Millisecond, Bandwidth: 100_000})
		start := time.Now()
		errs := linktest.Run(net.Meshes(), func(m link.Mesh) error {
			for range 4 {
				if _, err := m.Exchange(t.Context(), make([]byte, 1000)); err != nil {
					return err
				}
			}
			return nil
		})
		if err := errors.Join(errs...); err != nil {
			t.Fatal(err)
		}
		if got := time.Since(start); got != 4*35*time.Millisecond {
			t.Errorf("four flights took %v on the fake clock", got)
		}
		if got := net.Take(); got.Flights != 4 || !slices.Equal(got.Sent, []int64{8000, 8000, 8000}) {
			t.Errorf("traffic %+v", got)
		}
	})
}

func TestFramesSentBeforeCloseArrive(t *testing.T) {
	a, b := link.Pipe()
	if err := errors.Join(a.Send(t.Context(), []byte("last")), a.Close()); err != nil {
		t.Fatal(err)
	}
	if got, err := b.Recv(t.Context()); err != nil || string(got) != "last" {
		t.Errorf("got %q, %v", got, err)
	}
	if _, err := b.Recv(t.Context()); !errors.Is(err, link.ErrClosed) {
		t.Errorf("got %v", err)
	}
}

func TestSilenceNamesThePeer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		meshes := link.Meshes(3)
		meshes[2] = linktest.Tamper(meshes[2], linktest.Stall(0, 0))
		errs := linktest.Run(meshes, func(m link.Mesh) error {
			_, err := m.Exchange(ctx, []byte{1})
			return err
		})
		if e, ok := errors.AsType[*link.PeerError](errs[0]); !ok || e.Peer != 2 || errs[1] != nil {
			t.Errorf("got %v", errs)
		}
	})
}
