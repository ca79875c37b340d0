package auth

import (
	"context"
	"slices"

	"github.com/quorate/quorate/internal/digest"
	"github.com/quorate/quorate/internal/link"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/block"
)

// A Net runs rounds over a mesh, in each of which every party sends to every
// other. It adds commitments, tosses and a consistent broadcast. After an error
// the run is over. A Net is not safe for concurrent use.
//
// With more than two parties, each frame carries an echo: a hash of what the
// third parties have broadcast in earlier rounds. So a split broadcast stops
// the next round, before anyone is blamed for its effects.
type Net struct {
	mesh        link.Mesh
	run         digest.Digest
	peers       []int
	heard       []digest.Digest // by party: a hash of all its broadcasts
	commitments uint64
	random      func() block.Block
}

// NewNet starts rounds on mesh. All parties give the same run, which no other
// Net may share.
func NewNet(mesh link.Mesh, run digest.Digest) *Net {
	return &Net{mesh: mesh, run: run, peers: mesh.Peers(), heard: make([]digest.Digest, mesh.Size()), random: block.Random}
}

// A Field is part of a round's message. It has the same length from everyone.
type Field struct {
	broadcast bool
	out       [][]byte
	// From holds, after the round, what each party sent. For a broadcast that
	// includes this party.
	From [][]byte
}

// Broadcast returns a field that is the same toward every peer.
func (n *Net) Broadcast(value []byte) *Field {
	f := n.Private(func(int) []byte { return value })
	f.broadcast, f.From[n.mesh.Self] = true, value
	return f
}

// Private returns a field with a value of its own for each peer.
func (n *Net) Private(value func(peer int) []byte) *Field {
	f := &Field{out: make([][]byte, n.mesh.Size()), From: make([][]byte, n.mesh.Size())}
	for _, j := range n.peers {
		f.out[j] = value(j)
	}
	return f
}

// Round sends the fields in one frame to each peer, and receives theirs.
func (n *Net) Round(ctx context.Context, step Step, fields ...*Field) error {
	r, err := n.post(ctx, step, fields...)
	if err != nil {
		return err
	}
	return r.collect(ctx)
}

// A round has been sent, and not yet received.
type round struct {
	*Net
	step   Step
	fields []*Field
	echoes [][]byte // by peer
	size   int      // of a frame, without its step
}

func (n *Net) post(ctx context.Context, step Step, fields ...*Field) (*round, error) {
	r := &round{Net: n, step: step, fields: fields, echoes: make([][]byte, n.mesh.Size())}
	for _, j := range n.peers {
		parts := make([][]byte, 0, len(fields)+2)
		for _, f := range fields {
			parts = append(parts, f.out[j])
		}
		r.echoes[j] = n.echoFor(j)
		frame := slices.Concat(append(parts, r.echoes[j], []byte(step))...)
		r.size = len(frame) - len(step)
		if err := n.mesh.Send(ctx, j, frame); err != nil {
			return nil, err
		}
	}
	return r, nil
}

func (r *round) collect(ctx context.Context) error {
	for _, j := range r.peers {
		frame, err := r.receive(ctx, j, r.step, r.size)
		if err != nil {
			return err
		}
		for _, f := range r.fields {
			size := len(f.out[j])
			f.From[j], frame = frame[:size:size], frame[size:]
		}
		if !slices.Equal(frame, r.echoes[j]) {
			return abort.New(CheckBroadcast, abort.Unknown)
		}
	}
	r.noteBroadcasts(r.fields)
	return nil
}

// receive returns the next frame from peer, which must hold size bytes and step.
func (n *Net) receive(ctx context.Context, peer int, step Step, size int) ([]byte, error) {
	frame, err := n.mesh.Recv(ctx, peer)
	if err != nil {
		return nil, err
	}
	if len(frame) != size+len(step) || Step(frame[size:]) != step {
		return nil, abort.New(abort.Malformed, peer)
	}
	return frame[:size], nil
}

func (n *Net) noteBroadcasts(fields []*Field) {
	for _, f := range fields {
		if f.broadcast && len(n.peers) > 1 {
			for _, j := range n.peers {
				n.heard[j] = digest.Of("auth/heard", n.heard[j][:], f.From[j])
			}
		}
	}
}

// echoFor hashes what this party has heard from everyone but peer.
func (n *Net) echoFor(peer int) []byte {
	if len(n.peers) == 1 {
		return nil
	}
	h := digest.New("auth/echo").Digest(n.run)
	for _, j := range n.peers {
		if j != peer {
			h.Digest(n.heard[j])
		}
	}
	sum := h.Sum()
	return sum[:]
}

// Echo confirms that every party has heard the same broadcasts so far. It takes
// a round, except between two parties.
func (n *Net) Echo(ctx context.Context) error {
	if len(n.peers) == 1 {
		return nil
	}
	return n.Round(ctx, StepEcho)
}

// A Commitment has every party fix a value before it sees the others'. Promise
// goes into one round, and Opening into a later one.
type Commitment struct {
	Promise, Opening *Field

	net    *Net
	serial uint64
}

// Commit prepares a commitment to value. All parties prepare theirs in the same
// order.
func (n *Net) Commit(value []byte) *Commitment {
	n.commitments++
	c := &Commitment{net: n, serial: n.commitments}
	opening := n.random().Append(slices.Clip(value))
	promise := c.hash(n.mesh.Self, opening)
	// The promises are echoed and bind the openings, so those need no echo.
	c.Promise, c.Opening = n.Broadcast(promise[:]), n.Private(func(int) []byte { return opening })
	c.Opening.From[n.mesh.Self] = opening
	return c
}

// hash names the sender, so that nobody can pass off a copy as its own.
func (c *Commitment) hash(sender int, opening []byte) digest.Digest {
	return digest.New("auth/commitment").Digest(c.net.run).Uint(c.serial).Uint(index(sender)).Bytes(opening).Sum()
}

// Sum checks the openings, and returns the XOR of all parties' values, which
// are whole blocks.
func (c *Commitment) Sum() ([]block.Block, error) {
	sum := slices.Clone(block.View(c.Opening.From[c.net.mesh.Self]))
	for _, j := range c.net.peers {
		if !c.hash(j, c.Opening.From[j]).Equal(digest.Digest(c.Promise.From[j])) {
			return nil, abort.New(CheckCommitment, j)
		}
		block.XOR(sum, sum, block.View(c.Opening.From[j]))
	}
	return sum[:len(sum)-1], nil // without the salts
}

// Coin prepares a toss: a commitment to a random block, whose Sum no party can
// predict or steer.
func (n *Net) Coin() *Commitment { return n.Commit(n.random().Append(nil)) }

// openSum commits to values and opens them, in two rounds, and returns the sum.
// More fields can travel with the opening.
func (n *Net) openSum(ctx context.Context, promise, open Step, values []block.Block, more ...*Field) ([]block.Block, error) {
	c := n.Commit(block.Bytes(values))
	if err := n.Round(ctx, promise, c.Promise); err != nil {
		return nil, err
	}
	if err := n.Round(ctx, open, append([]*Field{c.Opening}, more...)...); err != nil {
		return nil, err
	}
	return c.Sum()
}

// index widens a party's number, a count or a position.
func index(i int) uint64 { return uint64(i) } //nolint:gosec // None of them is negative.
