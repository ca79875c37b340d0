package auth

import (
	"context"
	"errors"
	"slices"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/pairwise/ot"
)

// session names the OTs in which keyHolder has Δ and owner chooses the bits.
func (p *party) session(owner, keyHolder int) ot.Session {
	id := digest.New("auth/ot").Digest(p.net.run).Uint(index(owner)).Uint(index(keyHolder)).Sum()
	return ot.Session{ID: id, Peer: owner + keyHolder - p.key.Self}
}

// connect runs the base OTs with every peer, both ways, in two rounds. Δ goes in
// as the choices, which fixes it toward that peer for the whole run.
func (p *party) connect(ctx context.Context, Δ func(peer int) block.Block) error {
	self, parties := p.key.Self, p.key.Parties
	waiting, out := make([]*ot.BaseReceiver, parties), make([][]byte, parties)
	defer func() {
		for _, r := range waiting {
			if r != nil {
				r.Wipe()
			}
		}
	}()
	message := func(j int) []byte { return out[j] }

	if err := p.eachPeer(func(j int) (err error) {
		waiting[j], out[j], err = ot.RequestBase(p.session(j, self), Δ(j))
		return err
	}); err != nil {
		return err
	}
	requests := p.net.private(message)
	if err := p.net.round(ctx, StepBaseRequest, requests); err != nil {
		return err
	}

	if err := p.eachPeer(func(j int) error {
		pairs, answer, err := ot.AnswerBase(p.session(self, j), requests.from[j])
		if err != nil {
			return err
		}
		defer clear(pairs[:])
		var trees []byte
		p.receivers[j], trees = ot.NewReceiver(p.session(self, j), pairs, block.Random())
		out[j] = slices.Concat(answer, trees)
		return nil
	}); err != nil {
		return err
	}
	answers := p.net.private(message)
	if err := p.net.round(ctx, StepBaseAnswer, answers); err != nil {
		return err
	}

	return p.eachPeer(func(j int) error {
		seeds, err := waiting[j].Finish(answers.from[j][:ot.BaseAnswerSize])
		if err != nil {
			return err
		}
		defer clear(seeds[:])
		p.senders[j], err = ot.NewSender(p.session(j, self), Δ(j), seeds, answers.from[j][ot.BaseAnswerSize:])
		return err
	})
}

// eachPeer does independent work for all peers, on all cores.
func (p *party) eachPeer(work func(peer int) error) error {
	errs := make([]error, len(p.net.peers))
	p.parallel(len(errs), func(_ *worker, i int) { errs[i] = work(p.net.peers[i]) })
	return errors.Join(errs...)
}

// checkOneΔ checks that every party has one Δ toward all its peers (Yang, Wang
// and Zhang, 2020). The parties open only the sum y of a random shared field
// element. Party j then commits to the sum of its peers' MACs, which it can
// work out from y alone only if they are all under one key.
//
// A party that lies about its share learns Δ as the check fails. That is
// harmless here, before Δ protects anything, so the check must not be repeated.
func (p *party) checkOneΔ(ctx context.Context) error {
	if p.key.Parties == 2 {
		return nil
	}
	y := p.key.NewVec(128)
	defer y.Wipe()
	if err := p.random(ctx, y); err != nil {
		return err
	}
	own := y.Bits.Blocks()[0]
	masked := own
	masks := p.net.private(func(int) []byte {
		mask := p.net.random()
		masked = masked.XOR(mask)
		return mask.Append(nil)
	})
	if err := p.net.round(ctx, StepKeyMask, masks); err != nil {
		return err
	}
	shares := p.net.broadcast(masked.XOR(p.sumOfPeers(masks)).Append(nil))
	if err := p.net.round(ctx, StepKeySum, shares); err != nil {
		return err
	}
	others := p.sumOfPeers(shares).XOR(block.FromBytes(shares.from[p.key.Self])).XOR(own)

	macs := make([]block.Block, p.key.Parties)
	macs[p.key.Self] = others.Mul(p.key.Δ)
	for _, j := range p.net.peers {
		macs[j] = block.Pack(y.MAC[j])
		macs[p.key.Self] = macs[p.key.Self].XOR(block.Pack(y.Key[j]))
	}
	sums, err := p.net.openSum(ctx, StepKeyPromise, StepKeyOpen, macs)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(sums, func(sum block.Block) bool { return sum != block.Block{} }) {
		return abort.New(CheckOneΔ, abort.Unknown)
	}
	return nil
}

// sumOfPeers adds up the block that each peer sent in f.
func (p *party) sumOfPeers(f *field) block.Block {
	var sum block.Block
	for _, j := range p.net.peers {
		sum = sum.XOR(block.FromBytes(f.from[j]))
	}
	return sum
}
