package majority

import (
	"context"
	"crypto/sha256"
	"encoding/binary"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/mpc/abort"
)

// A Channel is one sequence of flights. It draws nothing. One goroutine uses it at a time.
type Channel struct {
	// Observe, if set, is told of every opening, before it is sent.
	Observe func(label string, bits int)

	run     *Run
	mesh    link.Mesh
	flights uint64
	bound   digest.Digest
	job     *Job // the one at work, if any
}

// Channel starts a sequence of flights on mesh, which no other channel may be
// using. An error on the channel closes mesh.
func (r *Run) Channel(mesh link.Mesh) *Channel {
	if mesh.Self != r.self || mesh.Size() != r.n {
		panic("majority: the mesh is not among the run's parties")
	}
	return &Channel{run: r, mesh: mesh}
}

// Bind makes each later opening fail, unless all parties have bound the same d.
func (c *Channel) Bind(d digest.Digest) { c.bound = d }

func (c *Channel) observe(label string, bits int) {
	if c.Observe != nil {
		c.Observe(label, bits)
	}
}

// fail ends the run, and returns why it has ended.
func (c *Channel) fail(err error) error {
	err = c.run.end(err)
	_ = c.mesh.Close() // as in Run.end
	return err
}

// send takes over payload. Once the run has ended, on any channel, it sends nothing.
func (c *Channel) send(ctx context.Context, to int, kind Kind, payload []byte) error {
	err := c.run.Err()
	if err == nil {
		err = c.mesh.Send(ctx, to, appendTrailer(payload, c.flights, kind))
	}
	if err != nil {
		return c.fail(err)
	}
	return nil
}

func (c *Channel) receive(ctx context.Context, from int, kind Kind, size int) ([]byte, error) {
	frame, err := c.mesh.Recv(ctx, from)
	if err != nil {
		return nil, c.fail(err)
	}
	payload, ok := parseFrame(frame, c.flights, kind, size)
	switch got := KindOf(frame); {
	case ok:
		return payload, nil
	case got == KindAgree && kind == KindOpen, got == KindOpen && kind == KindAgree:
		// After an Exchange, a third party may have sent the two different ways.
		return nil, c.fail(abort.New(abort.Agreement, abort.Unknown))
	}
	return nil, c.fail(abort.New(abort.Malformed, from))
}

// hash binds parts to the run, the flight and a label. Like the hashes of shares
// and pieces it is SHA-256, for which processors have instructions.
func (c *Channel) hash(label string, parts []digest.Digest) digest.Digest {
	input := append(append(make([]byte, 0, 512), c.run.name[:]...), c.bound[:]...)
	input = append(binary.BigEndian.AppendUint64(input, c.flights), byte(len(parts)))
	for i := range parts {
		input = append(input, parts[i][:]...)
	}
	return sha256.Sum256(append(input, label...))
}

// exchange is one flight in which each party sends all others one message.
func (c *Channel) exchange(ctx context.Context, kind Kind, message []byte) ([][]byte, error) {
	c.flights++
	for _, peer := range c.run.peers {
		if err := c.send(ctx, peer, kind, payloadOf(message)); err != nil {
			return nil, err
		}
	}
	messages := make([][]byte, c.run.n)
	messages[c.run.self] = message
	for _, peer := range c.run.peers {
		var err error
		if messages[peer], err = c.receive(ctx, peer, kind, len(message)); err != nil {
			return nil, err
		}
	}
	return messages, nil
}

// confirm is one flight in which each two parties show each other the same hash.
// If they do not, a third may be to blame.
func (c *Channel) confirm(ctx context.Context, kind Kind, check abort.Check, hashWith func(peer int) digest.Digest) error {
	c.flights++
	hashes := make([]digest.Digest, c.run.n)
	for _, peer := range c.run.peers {
		hashes[peer] = hashWith(peer)
		if err := c.send(ctx, peer, kind, payloadOf(hashes[peer][:])); err != nil {
			return err
		}
	}
	for _, peer := range c.run.peers {
		theirs, err := c.receive(ctx, peer, kind, digest.Size)
		if err != nil {
			return err
		}
		if !hashes[peer].Equal(digest.Digest(theirs)) {
			return c.fail(abort.New(check, abort.Unknown))
		}
	}
	return nil
}

// Agree fails unless all parties give the same value.
func (c *Channel) Agree(ctx context.Context, value digest.Digest) error {
	return c.confirm(ctx, KindAgree, abort.Agreement, func(int) digest.Digest { return c.hash("agree", []digest.Digest{value}) })
}

// Exchange sends all parties a message, and returns everyone's, by party and all
// of one length. A cheater can send each party a different one.
func (c *Channel) Exchange(ctx context.Context, label string, message []byte) ([][]byte, error) {
	c.observe(label, 8*len(message))
	return c.exchange(ctx, KindExchange, message)
}

// Broadcast is Exchange, and fails unless the honest parties hold the same. It takes two flights.
func (c *Channel) Broadcast(ctx context.Context, label string, message []byte) ([][]byte, error) {
	messages, err := c.Exchange(ctx, label, message)
	if err != nil {
		return nil, err
	}
	if err := c.Agree(ctx, digest.Of("majority/broadcast/"+label, messages...)); err != nil {
		return nil, err
	}
	return messages, nil
}
