package node

import (
	"context"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	dto "github.com/prometheus/client_model/go"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
)

// gauges are one reading of a party's state.
type gauges struct{ *prometheus.Registry }

func newGauges(ready, canSign bool) gauges {
	g := gauges{prometheus.NewRegistry()}
	g.set("quorate_ready", "1 if the party can take part in a signature.", oneIf(ready))
	g.set("quorate_can_sign", "1 if, seen from this party, enough parties are up and ready to sign.", oneIf(canSign))
	return g
}

func (g gauges) set(name, help string, value float64) {
	promauto.With(g).NewGauge(prometheus.GaugeOpts{Name: name, Help: help}).Set(value)
}

func oneIf(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

// Down returns the metrics of a home that is not being served.
func Down() prometheus.Gatherer { return newGauges(false, false) }

// Health returns the gauges that say how the party and its group stand. It asks
// the party's peers, and waits two seconds at most.
func (n *Node) Health() ([]*dto.MetricFamily, error) {
	ctx, cancel := context.WithTimeout(context.Background(), probeWait)
	defer cancel()
	e := n.current.Load()
	looked := make(chan map[group.Party]peerState, 1)
	if e.env == nil {
		looked <- nil
	} else {
		go func() { looked <- e.peers.look(e.env) }()
	}
	status, peers := n.status(ctx, e), <-looked
	g := newGauges(n.ownProblem(e, status) == "", e.env != nil && canSign(e.env, status.Problem == "", peers))
	up := promauto.With(g).NewGaugeVec(prometheus.GaugeOpts{Name: "quorate_peer_up", Help: "1 if the peer answers, from this epoch."}, []string{"peer"})
	for peer, state := range peers {
		up.WithLabelValues(peer.String()).Set(oneIf(state.up))
	}

	// What cannot be read is left out, and not passed off as zero.
	g.set("quorate_epoch", "The party's current epoch.", float64(e.manifest.Epoch))
	if began, err := n.host.Home.Began(e.manifest.Epoch); err == nil {
		g.set("quorate_epoch_age_seconds", "Time since this home took up its current epoch.", age(began))
	}
	if state, err := n.ledger.State(); err == nil {
		g.set("quorate_epochs_pending", "Epochs that this party has signed, and that have no certificate.", float64(len(state.Pending)))
		g.set("quorate_epoch_alarms", "Forks in the group's epochs that this home has seen.", float64(len(state.Alarms)))
	}
	if created, keeps := e.waiting(); keeps {
		g.set("quorate_approvals_waiting", "Filed requests that are open.", float64(len(created)))
		oldest := slices.MinFunc(append(created, time.Now().Add(time.Hour)), time.Time.Compare)
		g.set("quorate_approval_oldest_seconds", "The age of the oldest of them, or 0.", age(oldest))
	}
	return g.Gather()
}

func age(t time.Time) float64 { return max(time.Since(t), 0).Seconds() }

// waiting returns when each open request was made, if the party keeps requests.
func (e *epoch) waiting() (created []time.Time, keeps bool) {
	if server, ok := e.service.(interface{ Waiting() []time.Time }); ok {
		return server.Waiting(), true
	}
	if e.env == nil || e.manifest.Profile == group.ProfileAsync {
		return nil, false
	}
	records, err := e.env.Inbox().Open()
	for _, r := range records {
		if r.Standing(e.manifest, time.Now()) == request.Open {
			created = append(created, r.Created)
		}
	}
	return created, err == nil || len(records) > 0
}
