package process

import (
	"math"
	"runtime"
	"runtime/metrics"
	"testing"
	"time"
)

func TestGarbageGrowsWithWhatIsScanned(t *testing.T) {
	const mb = 1 << 20
	for _, c := range []struct {
		most          int
		live, scanned uint64
		want          int
	}{
		{100, 0, 0, 100}, {400, 20 * mb, 5 * mb, 400}, {100, 400 * mb, 400 * mb, 100},
		{100, 480 * mb, 8 * mb, 10}, {100, 8000 * mb, 8 * mb, leastGrowth},
	} {
		if got := growthFor(c.most, c.live, c.scanned); got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
}

func TestGrowthFollowsThePool(t *testing.T) {
	t.Setenv("GOGC", "")
	t.Setenv("GOMEMLIMIT", "")
	LimitMemory(math.MaxInt64, 100)
	await := func(least, most uint64) {
		t.Helper()
		growth := []metrics.Sample{{Name: "/gc/gogc:percent"}}
		for range 2000 {
			runtime.GC()
			if metrics.Read(growth); growth[0].Value.Uint64() >= least && growth[0].Value.Uint64() <= most {
				return
			}
			time.Sleep(5 * time.Millisecond)
		}
		t.Fatalf("the heap may grow by %d%%, want %d to %d", growth[0].Value.Uint64(), least, most)
	}
	pool := make([]byte, 10*slack)
	await(8, 12)
	runtime.KeepAlive(pool)
	await(100, 100)
}
