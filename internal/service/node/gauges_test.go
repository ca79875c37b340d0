package node_test

import (
	"testing"
	"time"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/servicetest"
)

// health requires gauges, each named with its peer if it has one.
func health(t *testing.T, m *servicetest.Machine, want map[string]float64) {
	t.Helper()
	families, err := m.Node().Health()
	if err != nil {
		t.Fatal(err)
	}
	got := map[string]float64{}
	for _, family := range families {
		for _, metric := range family.GetMetric() {
			name := family.GetName()[len("quorate_"):]
			for _, label := range metric.GetLabel() {
				name += " " + label.GetValue()
			}
			got[name] = metric.GetGauge().GetValue()
		}
	}
	for name, value := range want {
		if have, ok := got[name]; !ok || have < value || have > 1.1*value {
			t.Errorf("%s has %s = %v (present: %v), and not %v", m, name, have, ok, value)
		}
	}
}

func TestMetricsTellWhenPeersAreGone(t *testing.T) {
	for _, c := range []struct {
		profile       group.Profile
		asked         group.Party
		spare, needed group.Party
	}{
		{group.ProfileMPC, group.Signer(1), group.Signer(3), group.Signer(2)},
		{group.ProfileCoordinator, group.Signer(1), group.Signer(3), group.Coordinator},
		{group.ProfileAsync, group.Server(1), group.Signer(3), group.Server(2)},
	} {
		servicetest.Run(t, servicetest.Plan(c.profile, 2, 3), func(t *testing.T, g *servicetest.Group) {
			g.Start()
			m, up := g.Member(c.asked), "peer_up "+c.needed.String()
			g.Member(c.spare).Stop()
			time.Sleep(20 * time.Second)
			health(t, m, map[string]float64{up: 1, "can_sign": 1, "ready": 1, "epoch": 1, "epochs_pending": 0, "epoch_alarms": 0, "approval_oldest_seconds": 0})
			g.Member(c.needed).Stop()
			time.Sleep(20 * time.Second)
			health(t, m, map[string]float64{up: 0, "can_sign": 0, "ready": 1})
		})
	}
}

func TestMetricsTellOfWaitingApprovalsAndPendingEpochs(t *testing.T) {
	servicetest.Run(t, servicetest.Plan(group.ProfileCoordinator, 2, 2), func(t *testing.T, g *servicetest.Group) {
		g.Start()
		g.Signer(1).EditPolicy("[sign]", "[sign]\napproval = \"person\"")
		for range 2 {
			if _, err := g.Client().File(t.Context(), request.Input{Message: request.Bytes([]byte("m"))}, client.Options{}); err != nil {
				t.Fatal(err)
			}
			time.Sleep(30 * time.Second)
		}
		health(t, g.Signer(1), map[string]float64{"approvals_waiting": 2, "approval_oldest_seconds": 59})
		if _, err := g.Signer(2).KeepRefresh(); err != nil {
			t.Fatal(err)
		}
		health(t, g.Signer(1), map[string]float64{"epochs_pending": 1})
	})
}
