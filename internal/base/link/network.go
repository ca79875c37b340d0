package link

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// A Shape slows every connection of a Network. The zero value adds nothing.
type Shape struct {
	Delay     time.Duration // one way: half the round trip
	Bandwidth float64       // bytes a second in each direction; 0 for no cap
}

// Traffic is what a Network has carried.
type Traffic struct {
	Sent []int64 // bytes, by party
	// Flights is the longest chain of frames in which each was sent after the
	// one before it arrived. Times the one-way delay, it bounds the latency.
	Flights int
}

// A Network connects parties inside one process, and meters what they send.
type Network struct {
	shape  atomic.Pointer[Shape]
	meshes []Mesh

	mu      sync.Mutex
	sent    []int64
	depth   []int // by party: the longest chain that it has received
	flights int
}

// NewNetwork connects n parties to each other.
func NewNetwork(n int, shape Shape) *Network {
	net := &Network{meshes: make([]Mesh, n), sent: make([]int64, n), depth: make([]int, n)}
	net.Reshape(shape)
	for i := range n {
		net.meshes[i] = Mesh{Self: i, Conns: make([]Conn, n)}
		for j := range i {
			ij, ji := newQueue(), newQueue()
			net.meshes[i].Conns[j] = &pipe{net: net, self: i, out: ij, in: ji}
			net.meshes[j].Conns[i] = &pipe{net: net, self: j, out: ji, in: ij}
		}
	}
	return net
}

// Meshes connects n parties inside this process.
func Meshes(n int) []Mesh { return NewNetwork(n, Shape{}).Meshes() }

// Pipe returns the two ends of one connection inside this process.
func Pipe() (Conn, Conn) {
	m := Meshes(2)
	return m[0].Conns[1], m[1].Conns[0]
}

// Meshes returns each party's view.
func (n *Network) Meshes() []Mesh { return n.meshes }

// Reshape changes the shape for the frames sent from now on.
func (n *Network) Reshape(shape Shape) { n.shape.Store(&shape) }

// Take returns the traffic since the last Take. Call it with no frame in flight.
func (n *Network) Take() Traffic {
	n.mu.Lock()
	defer n.mu.Unlock()
	t := Traffic{Sent: n.sent, Flights: n.flights}
	n.sent, n.flights = make([]int64, len(n.sent)), 0
	clear(n.depth)
	return t
}

func (n *Network) noteSent(from, size int) (depth int) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.sent[from] += int64(size)
	n.flights = max(n.flights, n.depth[from]+1)
	return n.depth[from] + 1
}

func (n *Network) noteReceived(by, depth int) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.depth[by] = max(n.depth[by], depth)
}

type parcel struct {
	frame []byte
	depth int
	due   time.Time
}

// A queue is one direction of a pipe.
type queue struct {
	changed chan struct{}

	mu      sync.Mutex
	parcels []parcel
	busy    time.Time // when the last frame has left, under a bandwidth cap
	closed  bool
}

func newQueue() *queue { return &queue{changed: make(chan struct{}, 1)} }

func (q *queue) wake() {
	select {
	case q.changed <- struct{}{}:
	default:
	}
}

// pop returns the first parcel if it is due. Otherwise it returns how long
// until it is, or 0 if there is none.
func (q *queue) pop() (p *parcel, wait time.Duration, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.parcels) == 0 {
		if q.closed {
			return nil, 0, ErrClosed
		}
		return nil, 0, nil
	}
	first := q.parcels[0]
	if wait := time.Until(first.due); wait > 0 {
		return nil, wait, nil
	}
	q.parcels[0] = parcel{}
	q.parcels = q.parcels[1:]
	return &first, 0, nil
}

type pipe struct {
	net     *Network
	self    int
	out, in *queue
}

func (p *pipe) Send(ctx context.Context, frame []byte) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	q := p.out
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed {
		return ErrClosed
	}
	if now := time.Now(); q.busy.Before(now) {
		q.busy = now
	}
	shape := p.net.shape.Load()
	if rate := shape.Bandwidth; rate > 0 {
		q.busy = q.busy.Add(time.Duration(float64(len(frame)) / rate * float64(time.Second)))
	}
	q.parcels = append(q.parcels, parcel{frame, p.net.noteSent(p.self, len(frame)), q.busy.Add(shape.Delay)})
	q.wake()
	return nil
}

func (p *pipe) Recv(ctx context.Context) ([]byte, error) {
	for {
		got, wait, err := p.in.pop()
		if err != nil {
			return nil, err
		}
		if got != nil {
			p.net.noteReceived(p.self, got.depth)
			return got.frame, nil
		}
		var due <-chan time.Time
		if wait > 0 {
			due = time.After(wait)
		}
		select {
		case <-p.in.changed:
		case <-due:
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

func (p *pipe) Close() error {
	for _, q := range []*queue{p.out, p.in} {
		q.mu.Lock()
		q.closed = true
		q.mu.Unlock()
		q.wake()
	}
	return nil
}
