package auth

import (
	"context"
	"slices"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/block"
)

// A network runs rounds over a mesh, in each of which every party sends to every
// other. It adds commitments, tosses and a consistent broadcast. After an error
// the run is over. A network is not safe for concurrent use.
//
// With more than two parties, each frame carries an echo: a hash of what the
// third parties have broadcast in earlier rounds. So a split broadcast stops
// the next round, before anyone is blamed for its effects.
type network struct {
	mesh        link.Mesh
	run         digest.Digest
	peers       []int
	heard       []digest.Digest // by party: a hash of all its broadcasts
	commitments uint64
	random      func() block.Block
}

// newNetwork starts rounds on mesh. All parties give the same run, which no other
// network may share.
func newNetwork(mesh link.Mesh, run digest.Digest) *network {
	return &network{mesh: mesh, run: run, peers: mesh.Peers(), heard: make([]digest.Digest, mesh.Size()), random: block.Random}
}

// A field is part of a round's message. It has the same length from everyone.
type field struct {
	common bool
	out    [][]byte
	// from holds, after the round, what each party sent. For a broadcast that
	// includes this party.
	from [][]byte
}

// broadcast returns a field that is the same toward every peer.
func (n *network) broadcast(value []byte) *field {
	f := n.private(func(int) []byte { return value })
	f.common, f.from[n.mesh.Self] = true, value
	return f
}

// private returns a field with a value of its own for each peer.
func (n *network) private(value func(peer int) []byte) *field {
	f := &field{out: make([][]byte, n.mesh.Size()), from: make([][]byte, n.mesh.Size())}
	for _, j := range n.peers {
		f.out[j] = value(j)
	}
	return f
}

// round sends the fields in one frame to each peer, and receives theirs.
func (n *network) round(ctx context.Context, step Step, fields ...*field) error {
	r, err := n.post(ctx, step, fields...)
	if err != nil {
		return err
	}
	return r.collect(ctx)
}

// A posted round has been sent, and not yet received.
type posted struct {
	*network
	step   Step
	fields []*field
	echoes [][]byte // by peer
	size   int      // of a frame, without its step
}

func (n *network) post(ctx context.Context, step Step, fields ...*field) (*posted, error) {
	r := &posted{network: n, step: step, fields: fields, echoes: make([][]byte, n.mesh.Size())}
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

// collect hears every peer before it compares echoes, so that each honest party
// gets to see a split broadcast before another hangs up.
func (r *posted) collect(ctx context.Context) error {
	agreed := true
	for _, j := range r.peers {
		frame, err := r.receive(ctx, j, r.step, r.size)
		if err != nil {
			return err
		}
		for _, f := range r.fields {
			size := len(f.out[j])
			f.from[j], frame = frame[:size:size], frame[size:]
		}
		agreed = agreed && slices.Equal(frame, r.echoes[j])
	}
	if !agreed {
		return abort.New(CheckBroadcast, abort.Unknown)
	}
	r.noteBroadcasts(r.fields)
	return nil
}

// receive returns the next frame from peer, which must hold size bytes and step.
func (n *network) receive(ctx context.Context, peer int, step Step, size int) ([]byte, error) {
	frame, err := n.mesh.Recv(ctx, peer)
	if err != nil {
		return nil, err
	}
	if len(frame) != size+len(step) || Step(frame[size:]) != step {
		return nil, abort.New(abort.Malformed, peer)
	}
	return frame[:size], nil
}

func (n *network) noteBroadcasts(fields []*field) {
	for _, f := range fields {
		if f.common && len(n.peers) > 1 {
			for _, j := range n.peers {
				n.heard[j] = digest.Of("auth/heard", n.heard[j][:], f.from[j])
			}
		}
	}
}

// echoFor hashes what this party has heard from everyone but peer.
func (n *network) echoFor(peer int) []byte {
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

// echo confirms that every party has heard the same broadcasts so far. It takes
// a round, except between two parties.
func (n *network) echo(ctx context.Context) error {
	if len(n.peers) == 1 {
		return nil
	}
	return n.round(ctx, StepEcho)
}

// A commitment has every party fix a value before it sees the others'. The
// promise goes into one round, and the opening into a later one.
type commitment struct {
	promise, opening *field

	net    *network
	serial uint64
}

// commit prepares a commitment to value. All parties prepare theirs in the same
// order.
func (n *network) commit(value []byte) *commitment {
	n.commitments++
	c := &commitment{net: n, serial: n.commitments}
	opening := n.random().Append(slices.Clip(value))
	promise := c.hash(n.mesh.Self, opening)
	// The promises are echoed and bind the openings, so those need no echo.
	c.promise, c.opening = n.broadcast(promise[:]), n.private(func(int) []byte { return opening })
	c.opening.from[n.mesh.Self] = opening
	return c
}

// hash names the sender, so that nobody can pass off a copy as its own.
func (c *commitment) hash(sender int, opening []byte) digest.Digest {
	return digest.New("auth/commitment").Digest(c.net.run).Uint(c.serial).Uint(index(sender)).Bytes(opening).Sum()
}

// sum checks the openings, and returns the XOR of all parties' values, which
// are whole blocks.
func (c *commitment) sum() ([]block.Block, error) {
	sum := slices.Clone(block.View(c.opening.from[c.net.mesh.Self]))
	for _, j := range c.net.peers {
		if !c.hash(j, c.opening.from[j]).Equal(digest.Digest(c.promise.from[j])) {
			return nil, abort.New(CheckCommitment, j)
		}
		block.XOR(sum, sum, block.View(c.opening.from[j]))
	}
	return sum[:len(sum)-1], nil // without the salts
}

// coin prepares a toss: a commitment to a random block, whose sum no party can
// predict or steer.
func (n *network) coin() *commitment { return n.commit(n.random().Append(nil)) }

// openSum commits to values and opens them, in two rounds, and returns the sum.
// More fields can travel with the opening.
func (n *network) openSum(ctx context.Context, promise, open Step, values []block.Block, more ...*field) ([]block.Block, error) {
	c := n.commit(block.Bytes(values))
	if err := n.round(ctx, promise, c.promise); err != nil {
		return nil, err
	}
	if err := n.round(ctx, open, append([]*field{c.opening}, more...)...); err != nil {
		return nil, err
	}
	return c.sum()
}

// index widens a party's number, a count or a position.
func index(i int) uint64 { return uint64(i) }
