//go:build linux

package ceremonies

import (
	"testing"
	"time"

	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/key/group"
)

// BenchmarkStart64Signers starts the real daemons of a large group at once, until
// status says that it can sign. The other figures are from half a minute later,
// when the quick rounds of catching up are over.
func BenchmarkStart64Signers(b *testing.B) {
	g := daemontest.Keygen(b, group.ProfileCoordinator, 33, 64)
	parties := g.Manifest.Parties()
	var cpu time.Duration
	var memory int64
	var refused float64
	for b.Loop() {
		g.Start()
		daemontest.MustRun(b, "status", "--home", g.Home(group.Client), "--wait", "5m", "--timeout", "30s")
		b.StopTimer()
		daemontest.MustRun(b, "sign", "--home", g.Home(group.Client), daemontest.File(b, []byte("release")))
		time.Sleep(30 * time.Second)
		cpu, memory, refused = 0, 0, 0
		for _, p := range parties {
			d := g.Daemon(p)
			_, peak := d.Memory()
			cpu, memory = cpu+d.CPU(), memory+peak
			refused += d.Metric(`quorate_peers_refused_total{reason="handshake"}`) + d.Metric(`quorate_peers_refused_total{reason="limit"}`)
		}
		for _, p := range parties {
			g.Daemon(p).Kill()
		}
		b.StartTimer()
	}
	b.ReportMetric(cpu.Seconds()/float64(len(parties)), "cpu-s/daemon")
	b.ReportMetric(float64(memory)/float64(len(parties))/1e6, "peak-MB/daemon")
	b.ReportMetric(refused, "failed-handshakes")
}
