//go:build linux

package e2e

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/key/group"
)

// BenchmarkPairwiseMemory signs with two daemons of a 2-of-3 group, at default
// settings. It starts from a full pool and ends with one. Run it with -benchtime 20x.
func BenchmarkPairwiseMemory(b *testing.B) {
	g, up := daemontest.Keygen(b, group.ProfileMPC, 2, 3), []group.Party{signer(1), signer(2)}
	c := g.Start(up...).Client()
	daemontest.Eventually(b, func() error { _, err := sign(b.Context(), c, nil); return err })
	// idle waits until the daemons have done all their work ahead.
	idle := func() (cpu time.Duration, sent float64) {
		for before := -time.Hour; cpu-before > 20*time.Millisecond; {
			time.Sleep(time.Second)
			before, cpu, sent = cpu, 0, 0
			for _, p := range up {
				cpu, sent = cpu+g.Daemon(p).CPU(), sent+written(b, g.Daemon(p))
			}
		}
		return cpu, sent
	}
	cpuBefore, sentBefore := idle()
	for b.Loop() {
		mustSign(b, c)
	}
	cpu, sent := idle()
	var peak int64
	for _, p := range up {
		_, most := g.Daemon(p).Memory()
		peak = max(peak, most)
	}
	b.ReportMetric(float64(peak)/megabyte, "MB-peak")
	b.ReportMetric((sent-sentBefore)/megabyte/float64(b.N), "MB/signature")
	b.ReportMetric((cpu-cpuBefore).Seconds()*1000/float64(b.N), "CPU-ms/signature")
	// The attempts that a signature takes are luck, but their bytes are fixed.
	b.ReportMetric((cpu-cpuBefore).Seconds()*1000/((sent-sentBefore)/megabyte), "CPU-ms/MB")
}

// written returns the bytes that a daemon has written, to sockets and files.
func written(b *testing.B, d *daemontest.Daemon) float64 {
	_, rest, _ := strings.Cut(d.Proc("io"), "wchar: ")
	count, _, _ := strings.Cut(rest, "\n")
	bytes, err := strconv.ParseFloat(count, 64)
	must(b, err)
	return bytes
}
