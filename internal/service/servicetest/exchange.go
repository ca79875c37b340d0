package servicetest

import (
	"bytes"
	"context"
	"errors"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/quorate/quorate/internal/transport"
)

// A Message is one message of a call, or one frame of a link, on its way.
type Message struct {
	From, To *Machine
	// Method is the call's full name, as generated. A link's is that of Link.Join.
	Method string
	// Call numbers the call or link, and Index the message in its direction, from 0.
	Call, Index int
	// Reply says that it goes to the one who called.
	Reply bool
	// Body is set in a call, and Frame on a link. A tap may change or replace them.
	Body  proto.Message
	Frame []byte

	exchange *exchange
	copies   int
}

// Lose has the message never arrive, while those after it do.
func (m *Message) Lose() { m.copies = 0 }

// Repeat has the message arrive once more.
func (m *Message) Repeat() { m.copies++ }

// Break ends the message's call or link, as a lost connection.
func (m *Message) Break() { m.exchange.end(transport.ErrConnectionLost) }

// Refuse has the callee answer the message's call with err.
func (m *Message) Refuse(err error) { m.exchange.end(refusal{err}) }

// A refusal is the end of a call that the caller gets to hear.
type refusal struct{ error }

// Wait holds the message back for d, or until its call or link is over.
func (m *Message) Wait(d time.Duration) { sleep(m.exchange.ctx, d) }

// Done closes when the message's call or link is over. A tap that waits for
// something else must wait for this too.
func (m *Message) Done() <-chan struct{} { return m.exchange.ctx.Done() }

func (m *Message) clone() *Message {
	c := *m
	c.Body, c.Frame = proto.Clone(m.Body), bytes.Clone(m.Frame)
	return &c
}

// An exchange is one call or link.
type exchange struct {
	network        *Network
	caller, callee *Machine
	method         string
	number         int
	ctx            context.Context
	end            context.CancelCauseFunc
}

// begin opens an exchange, which breaks when life ends.
func (n *Network) begin(life context.Context, caller, callee *Machine, method string) *exchange {
	e := &exchange{network: n, caller: caller, callee: callee, method: method}
	e.ctx, e.end = context.WithCancelCause(life)
	n.mu.Lock()
	defer n.mu.Unlock()
	e.number = n.opened
	n.opened++
	n.open[e] = struct{}{}
	context.AfterFunc(e.ctx, func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		delete(n.open, e)
	})
	return e
}

// reach crosses to the callee, and ties the exchange to the process there.
func (e *exchange) reach(ctx context.Context, due time.Time) error {
	if err := e.network.cross(ctx, e.caller, e.callee, due); err != nil {
		return err
	}
	p := e.callee.running()
	if p == nil || p.life.Err() != nil {
		return transport.Unavailable("%s: connection refused", e.callee.Address())
	}
	unhook := context.AfterFunc(p.life, func() { e.end(transport.ErrConnectionLost) })
	context.AfterFunc(e.ctx, func() { unhook() })
	return nil
}

// inFlight is how many messages one direction carries before its sender waits.
const inFlight = 64

// A flow is one direction of an exchange.
type flow struct {
	*exchange
	from, to *Machine
	reply    bool
	parcels  chan parcel
}

// A parcel is a message, or else the end of its flow.
type parcel struct {
	message *Message
	end     error
	due     time.Time
}

func (e *exchange) flows() (up, down *flow) {
	return &flow{e, e.caller, e.callee, false, make(chan parcel, inFlight)}, &flow{e, e.callee, e.caller, true, make(chan parcel, inFlight)}
}

// send reports whether p has left.
func (f *flow) send(ctx context.Context, p parcel) bool {
	p.due = f.network.arrival(f.from, f.to)
	select {
	case f.parcels <- p:
		return true
	case <-f.ctx.Done():
	case <-ctx.Done():
	}
	return false
}

// carry hands each message to deliver when it is due. It returns the flow's end.
func (f *flow) carry(deliver func(*Message)) error {
	for index := 0; ; index++ {
		var p parcel
		select {
		case p = <-f.parcels:
		case <-f.ctx.Done():
		}
		if f.network.cross(f.ctx, f.from, f.to, p.due) != nil {
			if r, ok := errors.AsType[refusal](context.Cause(f.ctx)); ok {
				return r.error
			}
			return transport.ErrConnectionLost
		}
		m := p.message
		if m == nil {
			return p.end
		}
		m.From, m.To, m.Method, m.Call, m.Index, m.Reply = f.from, f.to, f.method, f.number, index, f.reply
		m.exchange, m.copies = f.exchange, 1
		rules, _ := f.network.rulesFor(f.from, f.to)
		for _, r := range rules {
			if r.tap != nil && m.copies > 0 {
				r.tap(m)
			}
		}
		for ; m.copies > 1 && f.ctx.Err() == nil; m.copies-- {
			deliver(m.clone())
		}
		if m.copies > 0 && f.ctx.Err() == nil {
			deliver(m)
		}
	}
}
