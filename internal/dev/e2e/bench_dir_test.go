//go:build linux

package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/quorate/quorate/internal/admin/bench"
	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/key/group"
)

// BenchmarkSignDir signs many small files in one `sign --dir`. It reports the
// command's CPU time for a signature in units of B, its start and the writing of
// the signatures included. Run it with -benchtime 1000x.
func BenchmarkSignDir(b *testing.B) {
	for _, size := range [][2]int{{3, 5}, {32, 45}} {
		b.Run(fmt.Sprintf("%d-of-%d", size[0], size[1]), func(b *testing.B) {
			if b.N == 1 {
				return // the trial run
			}
			g, dir := daemontest.Keygen(b, group.ProfileCoordinator, size[0], size[1]), b.TempDir()
			cmd := exec.CommandContext(b.Context(), daemontest.Binary(b), "sign", "--dir", g.Dir)
			for i := range b.N {
				file := filepath.Join(dir, fmt.Sprint(i))
				must(b, os.WriteFile(file, fmt.Append(nil, "message ", i), 0o600))
				cmd.Args = append(cmd.Args, file)
			}
			before, err := bench.MeasureBaseline(250)
			must(b, err)
			b.ResetTimer()
			if out, err := cmd.CombinedOutput(); err != nil {
				b.Fatalf("%v: %s", err, out)
			}
			b.StopTimer()
			after, err := bench.MeasureBaseline(250)
			must(b, err)
			unit, cpu := (before.B+after.B)/2, cmd.ProcessState.UserTime()+cmd.ProcessState.SystemTime()
			b.ReportMetric(unit, "ms/B")
			b.ReportMetric(cpu.Seconds()*1000/float64(b.N)/unit, "B/signature")
			b.ReportMetric(float64(peakOf(cmd))/megabyte, "MB-peak")
		})
	}
}
