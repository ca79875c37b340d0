//go:build linux

package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/admin/bench"
	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/client"
)

const megabyte = 1e6

// load has the clients share n requests, each with one at a time.
func load(b *testing.B, clients []*client.Client, n int) {
	b.Helper()
	var begun atomic.Int64
	var wg sync.WaitGroup
	for _, c := range clients {
		wg.Go(func() {
			for i := begun.Add(1); i <= int64(n); i = begun.Add(1) {
				if _, err := c.Sign(b.Context(), request.Input{Message: request.Bytes(fmt.Append(nil, "message ", i))}, client.Options{}); err != nil {
					b.Error(err)
					return
				}
			}
		})
	}
	wg.Wait()
}

func ownCPU(b *testing.B) time.Duration {
	var usage syscall.Rusage
	must(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func peakOf(cmd *exec.Cmd) int64 { return cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss << 10 }

// received is how many bytes the daemons have read. Once they run, that is what
// comes over the wire, with TLS and without TCP's headers, and a few pages of their
// logs a second. It leaves out what they send to clients.
func received(b *testing.B, g *daemontest.Group) (total float64) {
	for _, p := range g.Manifest.Parties() {
		if d := g.Daemon(p); d != nil {
			var n float64
			_, err := fmt.Sscanf(d.Proc("io"), "rchar: %f", &n)
			must(b, err)
			total += n
		}
	}
	return total
}

// BenchmarkSustained runs 3-of-5 daemons at full load. It reports the CPU time of
// a signature in all processes, the clients' too, in units of B, and the memory
// of the largest daemon. Run it with -benchtime 10000x.
func BenchmarkSustained(b *testing.B) {
	for _, n := range []int{64, 1} {
		b.Run(fmt.Sprint("clients=", n), func(b *testing.B) {
			if b.N == 1 {
				return // the trial run
			}
			g := daemontest.Keygen(b, group.ProfileCoordinator, 3, 5)
			clients := newClients(b, g, n)
			g.Start()
			load(b, clients, 4*n)
			sample := func() (cpu time.Duration, resident, peak int64) {
				for _, p := range g.Manifest.Parties() {
					now, most := g.Daemon(p).Memory()
					cpu, resident, peak = cpu+g.Daemon(p).CPU(), max(resident, now), max(peak, most)
				}
				return cpu, resident, peak
			}
			// B is measured between the quarters, so that it sees the same machine.
			var daemons, own time.Duration
			var unit float64
			read, warmUp := received(b, g), g.Daemon(coordinator).CPU()
			b.ResetTimer()
			for quarter := range 4 {
				before, _, _ := sample()
				own -= ownCPU(b)
				load(b, clients, (b.N+quarter)/4)
				own += ownCPU(b)
				after, resident, peak := sample()
				daemons += after - before
				b.ReportMetric(float64(resident)/megabyte, fmt.Sprintf("MB-quarter%d", quarter+1))
				b.ReportMetric(float64(peak)/megabyte, "MB-peak")
				b.StopTimer()
				baseline, err := bench.MeasureBaseline(250)
				must(b, err)
				unit += baseline.B / 4
				b.StartTimer()
			}
			inB := func(cpu time.Duration) float64 { return cpu.Seconds() * 1000 / float64(b.N) / unit }
			b.ReportMetric((received(b, g)-read)/1000/float64(b.N), "kB/signature")
			b.ReportMetric(unit, "ms/B")
			b.ReportMetric(inB(daemons+own), "B/signature")
			b.ReportMetric(inB(own), "B-in-clients")
			b.ReportMetric(inB(g.Daemon(coordinator).CPU()-warmUp), "B-in-coordinator")
		})
	}
}

// BenchmarkLoseSigner loses a signer of the working set while four clients sign.
// It reports the longest request. Run it with -benchtime 5x.
func BenchmarkLoseSigner(b *testing.B) {
	for _, kind := range []string{"kill", "pause", "partition"} {
		b.Run(kind, func(b *testing.B) {
			var longest time.Duration
			for b.Loop() {
				longest = max(longest, loseSigner(b, kind))
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(longest.Seconds(), "s-longest")
		})
	}
}

func loseSigner(b *testing.B, kind string) (longest time.Duration) {
	const clients, each = 4, 30
	g := daemontest.Keygen(b, group.ProfileCoordinator, 3, 5)
	link := g.Relay(signer(2), 0)
	c := g.Start().Client()
	daemontest.Eventually(b, func() error { _, err := sign(b.Context(), c, nil, 1, 2, 3); return err })
	d := g.Daemon(signer(2))
	lose := map[string]func(){"kill": d.Kill, "pause": d.Pause, "partition": func() { link.Cut(true) }}[kind]
	var done atomic.Int64
	var mu sync.Mutex
	var wg sync.WaitGroup
	for range clients {
		wg.Go(func() {
			for range each {
				start := time.Now()
				if _, err := sign(b.Context(), c, nil); err != nil {
					b.Error(err)
				}
				mu.Lock()
				longest = max(longest, time.Since(start))
				mu.Unlock()
				if done.Add(1) == each {
					lose()
				}
			}
		})
	}
	wg.Wait()
	for _, p := range g.Manifest.Parties() {
		g.Daemon(p).Kill()
	}
	return longest
}

// BenchmarkLargeFile signs a sparse file of QUORATE_FILE_MB megabytes, or 1,000,
// with --dir and through daemons. It reports the largest process's memory.
func BenchmarkLargeFile(b *testing.B) {
	size := int64(1000)
	_, _ = fmt.Sscan(os.Getenv("QUORATE_FILE_MB"), &size)
	file := daemontest.File(b, nil)
	must(b, os.Truncate(file, size*megabyte))
	for _, flag := range []string{"dir", "home"} {
		b.Run(flag, func(b *testing.B) {
			g := daemontest.Keygen(b, group.ProfileCoordinator, 3, 5)
			target := g.Dir
			if flag == "home" {
				target = g.Start().Home(group.Client)
			} else { // unlocking a home takes more memory than all the rest
				b.Setenv("QUORATE_PASSPHRASE", "bench")
				b.Setenv("QUORATE_NEW_PASSPHRASE", "bench")
				for _, p := range append(g.Manifest.Parties(), group.Client) {
					daemontest.MustRun(b, "passphrase", "--home", g.Home(p))
				}
			}
			var peak int64
			var cpu time.Duration
			b.SetBytes(size * megabyte)
			for b.Loop() {
				cmd := exec.Command(daemontest.Binary(b), "sign", "--"+flag, target, file)
				if out, err := cmd.CombinedOutput(); err != nil {
					b.Fatalf("%v: %s", err, out)
				}
				peak = max(peak, peakOf(cmd))
				cpu += cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
				must(b, os.Remove(file+".sig"))
			}
			for _, p := range g.Manifest.Parties() {
				if d := g.Daemon(p); d != nil {
					_, most := d.Memory()
					peak, cpu = max(peak, most), cpu+d.CPU()
				}
			}
			b.ReportMetric(cpu.Seconds()*1000/float64(size)/float64(b.N), "CPU-ms/MB")
			b.ReportMetric(received(b, g)/float64(size*megabyte)/float64(b.N), "wire-bytes/byte")
			b.ReportMetric(float64(peak)/megabyte, "MB-peak")
		})
	}
}

func BenchmarkFiveOfSevenMemory(b *testing.B) {
	g, file := daemontest.Keygen(b, group.ProfileMPC, 5, 7), daemontest.File(b, []byte("five"))
	var peak int64
	for b.Loop() {
		cmd := exec.CommandContext(b.Context(), daemontest.Binary(b), "sign", "--dir", g.Dir, file)
		if out, err := cmd.CombinedOutput(); err != nil {
			b.Fatalf("%v: %s", err, out)
		}
		daemontest.MustRun(b, "verify", "--pub", g.Dir+"/public.pem", file)
		peak = max(peak, peakOf(cmd))
	}
	b.ReportMetric(float64(peak)/1e6, "MB-peak")
}
