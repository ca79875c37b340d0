package servicetest

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/transport"
)

// A Network carries a group's calls and links, in order within each. Its methods
// name a direction by its two ends, where nil is any machine, and return what
// undoes them. A machine's calls to itself are only ever tapped.
type Network struct {
	memory transport.Memory

	mu      sync.Mutex
	rules   []*rule
	changed chan struct{} // closed and replaced when a rule is undone
	open    map[*exchange]struct{}
	opened  int
}

// A rule does one thing to one direction.
type rule struct {
	from, to *Machine
	delay    *time.Duration
	holds    bool
	tap      func(*Message)
}

func (r *rule) covers(from, to *Machine) bool {
	return (r.from == nil || r.from == from) && (r.to == nil || r.to == to) && (from != to || r.tap != nil)
}

func newNetwork() *Network {
	return &Network{changed: make(chan struct{}), open: map[*exchange]struct{}{}}
}

func (n *Network) impose(r *rule) (undo func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.rules = append(n.rules, r)
	return func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.rules = slices.DeleteFunc(n.rules, func(other *rule) bool { return other == r })
		close(n.changed)
		n.changed = make(chan struct{})
	}
}

func (n *Network) rulesFor(from, to *Machine) (rules []*rule, changed <-chan struct{}) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, r := range n.rules {
		if r.covers(from, to) {
			rules = append(rules, r)
		}
	}
	return rules, n.changed
}

// Delay sets the one-way latency of what is sent from now on. Where several
// delays cover a direction, the latest counts.
func (n *Network) Delay(from, to *Machine, d time.Duration) (undo func()) {
	return n.impose(&rule{from: from, to: to, delay: &d})
}

// Hold keeps back all that goes one way, for any time, and loses none of it.
func (n *Network) Hold(from, to *Machine) (release func()) {
	return n.impose(&rule{from: from, to: to, holds: true})
}

// CutTimeout is how long a cut takes to break connections, as keepalives would.
const CutTimeout = 2 * transport.Patience

// Cut silences one direction. As with TCP, a short cut only delays. At every
// CutTimeout, the calls and links between the two ends break.
func (n *Network) Cut(from, to *Machine) (heal func()) {
	r := &rule{from: from, to: to, holds: true}
	heal = n.impose(r)
	var expire func()
	expire = func() {
		n.mu.Lock()
		stands := slices.Contains(n.rules, r)
		n.mu.Unlock()
		if stands {
			n.Drop(from, to)
			time.AfterFunc(CutTimeout, expire)
		}
	}
	time.AfterFunc(CutTimeout, expire)
	return heal
}

// Isolate cuts a machine off from all the others, both ways.
func (n *Network) Isolate(m *Machine) (heal func()) {
	out, in := n.Cut(m, nil), n.Cut(nil, m)
	return func() {
		out()
		in()
	}
}

// Drop breaks the calls and links now open between two machines, whichever
// called, and loses what is on its way. New ones are not hindered.
func (n *Network) Drop(a, b *Machine) {
	n.mu.Lock()
	defer n.mu.Unlock()
	r := rule{from: a, to: b}
	for e := range n.open {
		if r.covers(e.caller, e.callee) || r.covers(e.callee, e.caller) {
			e.end(transport.ErrConnectionLost)
		}
	}
}

// Tap shows tap each message that goes one way, just before it arrives. tap may
// change it, and may wait, which holds up the rest of that call's direction. It
// runs on many goroutines at once.
func (n *Network) Tap(from, to *Machine, tap func(*Message)) (undo func()) {
	return n.impose(&rule{from: from, to: to, tap: tap})
}

// Record keeps a copy of each message that goes one way from now on.
func (n *Network) Record(from, to *Machine) (recorded func() []*Message) {
	var mu sync.Mutex
	var messages []*Message
	n.Tap(from, to, func(m *Message) {
		mu.Lock()
		defer mu.Unlock()
		messages = append(messages, m.clone())
	})
	return func() []*Message {
		mu.Lock()
		defer mu.Unlock()
		return slices.Clone(messages)
	}
}

// arrival is when something that is sent now is due.
func (n *Network) arrival(from, to *Machine) time.Time {
	rules, _ := n.rulesFor(from, to)
	for _, r := range slices.Backward(rules) {
		if r.delay != nil {
			return time.Now().Add(*r.delay)
		}
	}
	return time.Now()
}

// cross waits until due, and until nothing holds the direction.
func (n *Network) cross(ctx context.Context, from, to *Machine, due time.Time) error {
	sleep(ctx, time.Until(due))
	for ctx.Err() == nil {
		rules, changed := n.rulesFor(from, to)
		if !slices.ContainsFunc(rules, func(r *rule) bool { return r.holds }) {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
	return context.Cause(ctx)
}

func sleep(ctx context.Context, d time.Duration) {
	if d > 0 {
		select {
		case <-time.After(d):
		case <-ctx.Done():
		}
	}
}
