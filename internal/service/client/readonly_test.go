package client_test

import (
	"io/fs"
	"os"
	"testing"

	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/servicetest"
)

// readOnly can be written neither through the home nor by its paths.
type readOnly struct{ store.Dir }

func (readOnly) Write(string, []byte) error { return fs.ErrPermission }
func (r readOnly) Path(name string) string  { return r.Dir.Path("missing/" + name) }

func (r readOnly) Erase(name string) error {
	if _, err := os.Lstat(r.Dir.Path(name)); err != nil {
		return nil
	}
	return fs.ErrPermission
}

func TestAReadOnlyHomeSignsAfterRefreshes(t *testing.T) {
	servicetest.Run(t, servicetest.Plan(group.ProfileCoordinator, 2, 2), func(t *testing.T, g *servicetest.Group) {
		machine := g.Start().Client().Machine
		open := func() *client.Client {
			home, err := store.Open(readOnly{store.Dir(machine.Home.Dir())})
			if err == nil {
				err = home.Unlock(nil)
			}
			if err != nil {
				t.Fatal(err)
			}
			c, err := client.Open(home, machine.Network())
			if err != nil {
				t.Fatal(err)
			}
			t.Cleanup(func() { _ = c.Close() })
			return c
		}
		running := open()
		for range 2 {
			if err := g.Signer(1).Refresh(); err != nil {
				t.Fatal(err)
			}
			for _, c := range []*client.Client{running, open()} {
				if _, err := c.Sign(t.Context(), request.Input{Message: request.Bytes([]byte("m"))}, client.Options{}); err != nil {
					t.Fatal(err)
				}
				if got, want := c.Manifest().Epoch, g.Manifest().Epoch; got != want {
					t.Errorf("the client is in epoch %d, and the group in %d", got, want)
				}
			}
		}
	})
}
