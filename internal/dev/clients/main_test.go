// Package clients tries the front doors, as real processes, with client libraries that others wrote.
package clients

import (
	"fmt"
	"regexp"
	"testing"

	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
)

func TestMain(m *testing.M) { daemontest.Main(m) }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

var announced = regexp.MustCompile(`serving (http://127\.0\.0\.1:\d+|pkcs11:)`)

// open starts a door, and returns it with its URL.
func open(t testing.TB, args ...string) (door *daemontest.Daemon, url string) {
	t.Helper()
	if args[0] != "agent" {
		args = append(args, "--listen", "127.0.0.1:0")
	}
	door = daemontest.Current(t).Background(t, args...)
	daemontest.Eventually(t, func() error {
		match := announced.FindStringSubmatch(door.Log())
		if match == nil {
			return fmt.Errorf("the door does not serve: %s", door.Log())
		}
		url = match[1]
		return nil
	})
	return door, url
}
