package engine

import (
	"context"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/circuit"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
	"github.com/quorate/quorate/internal/mpc/pairwise/gates"
)

// An OpeningKind says why a value became public.
type OpeningKind uint8

const (
	// OpenedOutput is a result of [Engine.Open].
	OpenedOutput OpeningKind = iota + 1
	// OpenedMessage is one party's message in [Engine.Publish] or [Engine.Exchange].
	OpenedMessage
	// OpenedInput is a private input, under its owner's one-time mask.
	OpenedInput
	// OpenedPrivateOutput is a private output, under its owner's one-time mask.
	OpenedPrivateOutput
	// OpenedGate is an input or the output of an AND gate, under a one-time
	// mask that no party knows.
	OpenedGate
)

// An Opening is a value that all parties have learnt.
type Opening struct {
	Kind OpeningKind
	// Label is the caller's name for an output or a message.
	Label string
	// Party is the owner or sender, where there is one, and −1 otherwise.
	Party int
	// Bits is the length of Value, in which bit i is bit i%8 of byte i/8.
	Bits  int
	Value []byte
}

func (e *Engine) observe(kind OpeningKind, label string, party, bits int, value []byte) {
	if e.config.Observe != nil {
		e.config.Observe(Opening{kind, label, party, bits, append([]byte(nil), value[:(bits+7)/8]...)})
	}
}

// Agree confirms that every party passes the same value, in one flight.
func (e *Engine) Agree(ctx context.Context, value digest.Digest) error {
	return e.do(func() error { return e.agree(ctx, value) })
}

func (e *Engine) agree(ctx context.Context, value digest.Digest) error {
	bodies, err := e.sendSame(ctx, stepAgree, value[:])
	if err != nil {
		return err
	}
	for _, peer := range e.peers {
		if !value.Equal(digest.Digest(bodies[peer])) {
			return abort.New(CheckAgreement, peer)
		}
	}
	return nil
}

// Settle returns once every outstanding check has passed: all proofs, and the
// comparison of broadcasts. It takes no flight if there is none. Outputs settle
// by themselves; call it before relying on a proof or a broadcast in any other way.
func (e *Engine) Settle(ctx context.Context) error {
	return e.do(func() error { return e.settle(ctx) })
}

// Publish settles, and then broadcasts one message from each party, all of one
// length. It returns them by party. The next flight checks that all parties got
// the same.
func (e *Engine) Publish(ctx context.Context, label string, message []byte) ([][]byte, error) {
	return e.publish(ctx, label, message, e.broadcast)
}

// Exchange is Publish, but the next output does not wait for the comparison, which
// saves a flight. Until then a cheater can have sent each party a different
// message, so it suits only messages that each party checks by itself.
func (e *Engine) Exchange(ctx context.Context, label string, message []byte) ([][]byte, error) {
	return e.publish(ctx, label, message, e.exchange)
}

func (e *Engine) publish(ctx context.Context, label string, message []byte,
	send func(context.Context, step, []byte) ([][]byte, error),
) ([][]byte, error) {
	var messages [][]byte
	err := e.do(func() (err error) {
		if err := e.settle(ctx); err != nil {
			return err
		}
		messages, err = send(ctx, stepPublish, message)
		for party, m := range messages {
			e.observe(OpenedMessage, label, party, 8*len(m), m)
		}
		return err
	})
	return orNil(messages, err)
}

// Open settles, and then opens wires to all parties, with a MAC check.
//
// This shows each party's share. So, as for an [Output], no sum of the wires may
// be linear in the private values of several parties.
func (e *Engine) Open(ctx context.Context, label string, wires ...*Shared) ([]circuit.Plain, error) {
	var values []circuit.Plain
	err := e.do(func() error {
		if err := e.checkValues(wires); err != nil {
			return err
		}
		if err := e.settle(ctx); err != nil {
			return err
		}
		sums := make([]sum, len(wires))
		for i, s := range wires {
			sums[i].x = s.random
			if s.owner != everyone {
				sums[i].x = e.key.NewVec(s.Lanes())
				defer sums[i].x.Free()
				e.loadMask(sums[i].x, s)
			}
		}
		masks, err := e.open(ctx, stepOpen, CheckOutputMAC, sums)
		for i, value := range masks {
			value.XOR(value, wires[i].masked)
			values = append(values, circuit.Plain(value))
			e.observe(OpenedOutput, label, everyone, wires[i].Lanes(), value.Bytes())
		}
		return err
	})
	return orNil(values, err)
}

// A sum is x ⊕ y, or x alone if y has no lanes.
type sum struct{ x, y auth.Vec }

// open opens sums to all parties, in a flight of their own.
func (e *Engine) open(ctx context.Context, s step, check abort.Check, sums []sum) ([]block.Bits, error) {
	o := e.newOpening(sums)
	defer o.wipe()
	bodies, err := e.flight(ctx, s, func(to int) []byte { return o.append(e.newFrame(o.size), to) }, fixed(o.size))
	if err != nil {
		return nil, err
	}
	return o.finish(bodies, check)
}

// An opening is a batch of shared values on their way to all parties. Each
// sends its shares, and the tag of its MACs on them.
type opening struct {
	engine  *Engine
	sums    []sum
	tweak   gates.Tweak
	size    int // of one party's message
	values  []block.Bits
	scratch []block.Block
}

func (e *Engine) newOpening(sums []sum) *opening {
	o := &opening{engine: e, sums: sums, tweak: e.nextTweak(), size: block.Size, values: make([]block.Bits, len(sums))}
	widest := 0
	for i, s := range sums {
		share := append(block.Bits(nil), s.x.Bits...)
		if s.y.N > 0 {
			share.XOR(share, s.y.Bits)
		}
		share.Trim(s.x.N)
		o.values[i], o.size, widest = share, o.size+bitsSize(s.x.N), max(widest, s.x.N)
	}
	o.scratch = block.Make(widest)
	return o
}

// append appends this party's message for one peer.
func (o *opening) append(frame []byte, to int) []byte {
	tag := o.tweak.Tag(o.engine.Self(), to)
	for i, s := range o.sums {
		frame = append(frame, o.values[i].Bytes()...)
		mac := s.x.MAC[to]
		if s.y.N > 0 {
			mac = o.scratch[:s.x.N]
			block.XOR(mac, s.x.MAC[to], s.y.MAC[to])
		}
		tag.Add(mac)
	}
	return tag.Sum.Append(frame)
}

// finish reads and checks every peer's message, and returns the values.
func (o *opening) finish(bodies []reader, check abort.Check) ([]block.Bits, error) {
	e := o.engine
	for _, from := range e.peers {
		tag := o.tweak.Tag(from, e.Self())
		for i, s := range o.sums {
			share, err := bodies[from].bits(s.x.N, from)
			if err != nil {
				return nil, err
			}
			o.values[i].XOR(o.values[i], share)
			mac := o.scratch[:s.x.N]
			block.XORConstIf(mac, s.x.Key[from], e.key.Δ, share)
			if s.y.N > 0 {
				block.XOR(mac, mac, s.y.Key[from])
			}
			tag.Add(mac)
		}
		if !tag.Sum.Equal(bodies[from].block()) {
			return nil, abort.New(check, from)
		}
	}
	return o.values, nil
}

func (o *opening) wipe() { block.Free(&o.scratch) }
