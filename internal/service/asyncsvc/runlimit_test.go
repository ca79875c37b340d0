package asyncsvc_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/service/servicetest"
)

// Each run in which a check fails was a guess at the MAC key.
func TestACheatingServerGetsFreshRunsLessAndLessOften(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := servicetest.New(t, plan(2, 2))
		g.Tap(g.Server(1), g.Server(2), func(m *servicetest.Message) {
			if m.Frame != nil {
				m.Frame = []byte("garbage")
			}
		})
		g.Server(2).Start()
		g.Server(1).Start()
		time.Sleep(2 * time.Minute)
		if n := g.Server(2).Metric(`quorate_async_runs_lost_total{cause="failed_check"}`); n < 3 || n > 8 {
			t.Errorf("server 2 took part in %v failing runs in two minutes", n)
		}
	})
}
