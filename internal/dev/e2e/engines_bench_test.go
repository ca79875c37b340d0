//go:build linux

package e2e

import (
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/admin/bench"
	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/quorum"
)

// BenchmarkMPC signs with ML-DSA-65 through daemons at default settings, one request
// at a time. It starts and ends with the daemons idle, and reports for all of them
// together the CPU time and the bytes of a signature, and of the largest its
// memory at the start and at its peak. Run it with -benchtime 200x.
//
// The bytes are the kernel's count of what the daemons' open connections have carried
// from them: TLS records to each other and to the client, with no TCP headers.
func BenchmarkMPC(b *testing.B) {
	for _, c := range []struct {
		name                   string
		threshold, signers, up int
	}{{"2-of-3", 2, 3, 3}, {"3-of-5", 3, 5, 5}, {"4-of-7", 4, 7, 7}, {"2-of-3-one-down", 2, 3, 2}} {
		b.Run(c.name, func(b *testing.B) {
			g, up := daemontest.Keygen(b, group.ProfileMPC, c.threshold, c.signers), quorum.First(c.up).Parties()
			client := g.Start(up...).Client()
			mustSign(b, client)
			before := awaitIdle(b, g, up)
			unit, own := measureB(b), -ownCPU(b)
			var times []time.Duration
			otherEngine := 0
			for b.Loop() {
				began := time.Now()
				if len(mustSign(b, client).Signers) != c.up {
					otherEngine++
				}
				times = append(times, time.Since(began))
			}
			own += ownCPU(b)
			after := awaitIdle(b, g, up)
			unit = (unit + measureB(b)) / 2

			n := float64(b.N)
			b.ReportMetric(unit, "ms/B")
			b.ReportMetric((after.cpu-before.cpu).Seconds()*1000/n/unit, "B/signature")
			b.ReportMetric(own.Seconds()*1000/n/unit, "B-in-client")
			b.ReportMetric((after.sent-before.sent)/megabyte/n, "MB/signature")
			b.ReportMetric((after.attempts-before.attempts)/n, "attempts/signature")
			b.ReportMetric(float64(after.peak)/megabyte, "MB-peak")
			b.ReportMetric(float64(before.resident)/megabyte, "MB-idle")
			b.ReportMetric(slices.Sorted(slices.Values(times))[b.N/2].Seconds()*1000, "ms-median")
			b.ReportMetric(float64(otherEngine), "fallbacks")
		})
	}
}

func measureB(b *testing.B) float64 {
	baseline, err := bench.MeasureBaseline(250)
	must(b, err)
	return baseline.B
}

// A usage is what some daemons have used so far: in all, and the most memory of any.
type usage struct {
	cpu            time.Duration
	sent, attempts float64
	resident, peak int64
}

// awaitIdle waits until the daemons have done all their work ahead.
func awaitIdle(b *testing.B, g *daemontest.Group, parties []group.Party) (u usage) {
	for before := (usage{sent: -megabyte}); u.sent-before.sent > 20e3 || u.cpu-before.cpu > 30*time.Millisecond; {
		time.Sleep(time.Second)
		before, u = u, usage{}
		for _, p := range parties {
			d := g.Daemon(p)
			now, most := d.Memory()
			u.cpu, u.sent, u.resident, u.peak = u.cpu+d.CPU(), u.sent+sentBy(b, g, d), max(u.resident, now), max(u.peak, most)
		}
	}
	u.attempts = g.Daemon(parties[0]).Metric(`quorate_mpc_attempts_total{phase="preprocessing"}`)
	return u
}

var bytesAcked = regexp.MustCompile(`bytes_acked:(\d+)`)

// sentBy asks ss, of iproute2, how many bytes a daemon's connections within
// its group have sent.
func sentBy(b *testing.B, g *daemontest.Group, d *daemontest.Daemon) (sent float64) {
	var ends []string
	for _, p := range g.Manifest.Parties() {
		ends = append(ends, "src "+g.Address(p), "dst "+g.Address(p))
	}
	out, err := exec.Command("ss", "--tcp", "--info", "--processes", "--numeric", "--oneline", "state", "established", "( "+strings.Join(ends, " or ")+" )").Output()
	must(b, err)
	for line := range strings.Lines(string(out)) {
		if count := bytesAcked.FindStringSubmatch(line); count != nil && strings.Contains(line, "pid="+strconv.Itoa(d.PID())+",") {
			n, err := strconv.ParseFloat(count[1], 64)
			must(b, err)
			sent += n
		}
	}
	return sent
}
