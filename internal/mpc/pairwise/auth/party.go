package auth

import (
	"context"
	"errors"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/pairwise/ot"
)

// ErrClosed reports a call to a Source after its Close.
var ErrClosed = errors.New("the run's preprocessing has been erased; start a new run")

// A party is the real Source.
type party struct {
	key       Key
	net       *network
	senders   []*ot.Sender   // by peer: gives this party's keys on that peer's bits
	receivers []*ot.Receiver // by peer: gives the MACs on this party's bits
	tiles     uint64         // extended so far; the next batch starts here
	salt      uint64         // added to every tweak; from the run's first toss

	bits    bitPool
	triples triplePool
	workers []*worker
	frames  framePool
	err     error // why the party is unusable
}

func newParty(mesh link.Mesh, run digest.Digest, random func() block.Block) *party {
	net := newNetwork(mesh, digest.Of("auth/run", run[:]))
	net.random = random
	return &party{
		key:       NewKey(mesh.Self, mesh.Size(), random()),
		net:       net,
		senders:   make([]*ot.Sender, mesh.Size()),
		receivers: make([]*ot.Receiver, mesh.Size()),
	}
}

func (p *party) Key() Key { return p.key }

func (p *party) Expect(bits, triples int) { p.bits.expected, p.triples.expected = bits, triples }

func (p *party) Random(ctx context.Context, dst Vec) error {
	return p.do(func() error { return p.random(ctx, dst) }, dst)
}

func (p *party) Triples(ctx context.Context, a, b, c Vec) error {
	return p.do(func() error { return p.takeTriples(ctx, a, b, c) }, a, b, c)
}

func (p *party) Close() { p.fail(ErrClosed) }

// do runs a step, unless one has failed. Any error is final, a lost connection
// too: hanging up is how a cheater would dodge a check and try again.
func (p *party) do(step func() error, outputs ...Vec) error {
	if p.err == nil {
		if err := step(); err != nil {
			p.fail(err)
		}
	}
	if p.err != nil {
		for _, v := range outputs {
			v.Wipe()
		}
	}
	return p.err
}

// fail erases everything, and keeps the first reason.
func (p *party) fail(reason error) {
	if p.err != nil {
		return
	}
	for _, j := range p.net.peers {
		if p.senders[j] != nil {
			p.senders[j].Wipe()
		}
		if p.receivers[j] != nil {
			p.receivers[j].Wipe()
		}
	}
	for _, w := range p.workers {
		w.wipe()
	}
	p.bits.store.Wipe()
	p.triples.wipe()
	*p = party{key: Key{Self: p.key.Self, Parties: p.key.Parties}, err: reason}
}
