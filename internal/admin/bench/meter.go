package bench

import (
	"math"
	"runtime/metrics"
	"slices"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/link"
)

// An outcome is what one run of an operation reports of itself.
type outcome struct {
	attempts int // tried, up to and including the accepted one
	consumed int // prepared attempts used up, whether tried or not
	batches  int // batches of attempts
}

// usage is what a piece of work cost all parties together.
type usage struct {
	cpu, wall time.Duration
	bytes     int64
	flights   int
}

func (u *usage) add(v usage) {
	u.cpu += v.cpu
	u.wall += v.wall
	u.bytes += v.bytes
	u.flights += v.flights
}

// A meter measures the runs of one case. Its methods are called one at a time,
// and the work passed to them ends before it returns.
type meter struct {
	c        Case
	networks []*link.Network
	start    time.Time // of the first measured work

	used    usage   // online
	squares float64 // of each run's CPU time, in ms²
	walls   []time.Duration
	counted outcome

	batchFlights float64 // the most of any run

	usedAhead usage
	prepared  int

	engine  string
	figures []Figure
	peak    uint64
}

// network connects n parties, with the case's delay and bandwidth. Its traffic
// counts toward the piece of work during which it is sent. The flights of
// several networks add up.
func (m *meter) network(n int) []link.Mesh {
	net := link.NewNetwork(n, m.c.Shape)
	m.networks = append(m.networks, net)
	return net.Meshes()
}

// more reports whether the operation should run again.
func (m *meter) more() bool {
	return len(m.walls) < max(1, m.c.MinRuns) || time.Since(m.start) < m.c.Duration
}

func (m *meter) takeTraffic() (u usage) {
	for _, net := range m.networks {
		traffic := net.Take()
		u.flights += traffic.Flights
		for _, sent := range traffic.Sent {
			u.bytes += sent
		}
	}
	return u
}

func (m *meter) measure(work func() error) (usage, error) {
	m.takeTraffic()
	cpu, start := cpuTime(), time.Now()
	if m.start.IsZero() {
		m.start = start
	}
	err := work()
	wall, cpu := time.Since(start), cpuTime()-cpu
	u := m.takeTraffic()
	u.cpu, u.wall = cpu, wall
	return u, err
}

// online measures one run of the operation, from its request to its result.
func (m *meter) online(run func() (outcome, error)) error {
	var o outcome
	u, err := m.measure(func() (err error) {
		o, err = run()
		return err
	})
	m.record(u, o)
	return err
}

// record books one run of the operation.
func (m *meter) record(u usage, o outcome) {
	m.used.add(u)
	m.squares += ms(u.cpu) * ms(u.cpu)
	m.walls = append(m.walls, u.wall)
	m.counted.attempts += o.attempts
	m.counted.consumed += o.consumed
	if o.batches > 0 {
		m.batchFlights = max(m.batchFlights, float64(u.flights)/float64(o.batches))
	}
}

// warmUp does work that is not measured, and so need not wait for slow links.
func (m *meter) warmUp(work func() error) error {
	defer m.unshape()()
	return work()
}

func (m *meter) unshape() (restore func()) {
	reshape := func(s link.Shape) {
		for _, net := range m.networks {
			net.Reshape(s)
		}
	}
	reshape(link.Shape{})
	return func() { reshape(m.c.Shape) }
}

// ahead measures preprocessing, which returns the number of attempts that it has
// prepared. A signature is charged for as many as it consumes.
func (m *meter) ahead(prepare func() (attempts int, err error)) error {
	if m.c.OnlineOnly {
		defer m.unshape()()
	}
	u, err := m.measure(func() error {
		n, err := prepare()
		m.prepared += n
		return err
	})
	m.usedAhead.add(u)
	return err
}

// figure adds a number of the benchmark's own to the row.
func (m *meter) figure(name string, value float64) {
	m.figures = append(m.figures, Figure{name, value})
}

// watchMemory follows the memory that the Go runtime holds from the system.
func (m *meter) watchMemory() (stop func()) {
	samples := []metrics.Sample{{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"}}
	done, ticker := make(chan struct{}), time.NewTicker(50*time.Millisecond)
	var wg sync.WaitGroup
	wg.Go(func() {
		defer ticker.Stop()
		for last := false; !last; {
			select {
			case <-ticker.C:
			case <-done:
				last = true
			}
			metrics.Read(samples)
			m.peak = max(m.peak, samples[0].Value.Uint64()-samples[1].Value.Uint64())
		}
	})
	return func() {
		close(done)
		wg.Wait()
	}
}

// A Row is the result of a Case. Its figures are means for one finished
// operation, unless named otherwise.
type Row struct {
	Size

	Operation string  `json:"operation"`
	Profile   string  `json:"profile"`
	Engine    string  `json:"engine,omitempty"` // for signing in profile mpc
	Params    string  `json:"params"`
	Nonce     string  `json:"nonce,omitempty"`
	RoundTrip float64 `json:"round_trip_ms"`
	Bandwidth float64 `json:"bandwidth_bits_per_second,omitempty"`
	Runs      int     `json:"runs"`

	Online Cost  `json:"online"`                       // from a warm pool, if the profile has one
	Total  *Cost `json:"with_preprocessing,omitempty"` // nil if there is no preprocessing

	CPUError        float64 `json:"cpu_relative_error"`          // the standard error of the online mean
	MedianWall      float64 `json:"median_wall_ms"`              // online
	Flights         float64 `json:"flights"`                     // online
	FlightsPerBatch float64 `json:"flights_per_batch,omitempty"` // the most of any run
	Attempts        float64 `json:"attempts,omitempty"`
	SuccessRate     float64 `json:"success_rate,omitempty"`
	Consumed        float64 `json:"attempts_consumed,omitempty"`

	PeakMemory uint64   `json:"peak_memory_bytes"`
	Figures    []Figure `json:"figures,omitempty"`
}

// A Cost is that of all parties together.
type Cost struct {
	CPU   float64 `json:"cpu_ms"`
	CPUB  float64 `json:"cpu_b"`
	Wall  float64 `json:"wall_ms"`
	WallB float64 `json:"wall_b"`
	Bytes float64 `json:"bytes"`
}

// A Figure is a number that only some benchmarks have.
type Figure struct {
	Name  string  `json:"name"`
	Value float64 `json:"value"`
}

func ms(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

// plus returns the cost with a share of u added.
func (c Cost) plus(u usage, share float64) Cost {
	c.CPU += share * ms(u.cpu)
	c.Wall += share * ms(u.wall)
	c.Bytes += share * float64(u.bytes)
	return c
}

func (m *meter) row(baseline Baseline) Row {
	n, runs := len(m.walls), float64(len(m.walls))
	slices.Sort(m.walls)
	r := Row{
		Size: m.c.Size, Operation: m.c.Operation, Profile: string(m.c.Profile), Engine: m.engine, Params: m.c.Params.Name,
		RoundTrip: ms(2 * m.c.Shape.Delay), Bandwidth: 8 * m.c.Shape.Bandwidth, Runs: n,
		Online:          Cost{}.plus(m.used, 1/runs),
		MedianWall:      ms(m.walls[(n-1)/2]+m.walls[n/2]) / 2,
		Flights:         float64(m.used.flights) / runs,
		FlightsPerBatch: m.batchFlights,
		Attempts:        float64(m.counted.attempts) / runs,
		Consumed:        float64(m.counted.consumed) / runs,
		PeakMemory:      m.peak, Figures: m.figures,
	}
	if mean := r.Online.CPU; n > 1 && mean > 0 {
		r.CPUError = math.Sqrt(max(0, m.squares/runs-mean*mean)/(runs-1)) / mean
	}
	if m.counted.attempts > 0 {
		r.SuccessRate, r.Nonce = 1/r.Attempts, "uniform"
	}
	if m.c.IrwinHall {
		r.Nonce = "irwin-hall"
	}
	if m.prepared > 0 && !m.c.OnlineOnly {
		r.Total = new(r.Online.plus(m.usedAhead, r.Consumed/float64(m.prepared)))
	}
	r.Rebase(baseline)
	return r
}

// Rebase sets the figures that are in units of B.
func (r *Row) Rebase(baseline Baseline) {
	for _, c := range []*Cost{&r.Online, r.Total} {
		if c != nil {
			c.CPUB, c.WallB = c.CPU/baseline.B, c.Wall/baseline.B
		}
	}
}
