package mpcsign

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/quorate/quorate/internal/base/link"
)

// ErrStalled is in the chain of the error for a peer that has fallen silent.
var ErrStalled = errors.New("no message came")

// A Cost is an amount of one party's work.
type Cost struct {
	Time    time.Duration
	Ands    int64 // AND gates: made ready in preprocessing, evaluated online
	Bytes   int64 // sent
	Flights int64 // times that the party sent, and then waited for its peers
}

// Plus returns the cost of both.
func (c Cost) Plus(d Cost) Cost {
	return Cost{Time: c.Time + d.Time, Ands: c.Ands + d.Ands, Bytes: c.Bytes + d.Bytes, Flights: c.Flights + d.Flights}
}

// A Report tells of one piece of work that is finished.
type Report struct {
	// Online is whether the work needed the message.
	Online bool
	Cost
	// Attempts is how many were prepared, or online used up.
	Attempts int
}

// Stats is the state of a run.
type Stats struct {
	Preprocessing, Online Cost
	// Of the Prepared attempts, Attempts are used up, in so many Batches. Tried
	// leaves out those that came after the accepted one in their batch.
	Prepared, Attempts, Tried, Batches int64
	Signatures                         int64
	// Ready attempts and Loads are in the pool, which is full at the targets.
	Ready, ReadyLoads   int
	Target, TargetLoads int
	// Refilling is set at the leader while a job would have to wait for a refill.
	Refilling bool
	// Width attempts are answered side by side, at the measured RoundTrip.
	Width     int
	RoundTrip time.Duration
}

// Full reports whether the pool has reached its targets.
func (s Stats) Full() bool { return s.Ready >= s.Target && s.ReadyLoads >= s.TargetLoads }

// A meter counts a mesh's traffic, and bounds every wait for a peer.
type meter struct {
	timeout        time.Duration
	bytes, flights atomic.Int64
	sent           atomic.Bool // since the last wait
	silence        silence
}

func (m *meter) watch(mesh link.Mesh) link.Mesh {
	watched := link.Mesh{Self: mesh.Self, Conns: make([]link.Conn, mesh.Size())}
	for _, peer := range mesh.Peers() {
		watched.Conns[peer] = meteredConn{mesh.Conns[peer], m, peer}
	}
	return watched
}

// take returns the traffic since the last call.
func (m *meter) take() Cost { return Cost{Bytes: m.bytes.Swap(0), Flights: m.flights.Swap(0)} }

type meteredConn struct {
	link.Conn
	meter *meter
	peer  int
}

func (c meteredConn) Send(ctx context.Context, frame []byte) error {
	c.meter.bytes.Add(int64(len(frame)))
	c.meter.sent.Store(true)
	return c.Conn.Send(ctx, frame)
}

func (c meteredConn) Recv(ctx context.Context) ([]byte, error) {
	if c.meter.sent.Swap(false) {
		c.meter.flights.Add(1)
	}
	c.meter.silence.await(c.peer)
	defer c.meter.silence.done(c.peer)
	bounded, cancel := context.WithTimeout(ctx, c.meter.timeout)
	defer cancel()
	frame, err := c.Conn.Recv(bounded)
	if err != nil && bounded.Err() != nil && ctx.Err() == nil {
		err = fmt.Errorf("%w for %v", ErrStalled, c.meter.timeout)
	}
	return frame, err
}
