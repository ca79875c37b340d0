package engine

import (
	"context"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/pairwise/gates"
)

// runLayered opens each layer's masked outputs in turn, and checks all the MACs
// in one more flight. Until then a false share only spoils values that fresh
// masks hide.
func (e *Engine) runLayered(ctx context.Context, plans []*Plan) error {
	shares := make([][][]block.Bits, len(plans)) // by plan, gate and party
	for layer := 0; ; layer++ {
		var ands []*gates.And
		var sent [][]block.Bits
		var body []byte
		for i, p := range plans {
			if layer >= len(p.prepared.Layers) {
				continue
			}
			entered := p.pass.Enter(layer)
			for k := range entered {
				byParty := make([]block.Bits, e.Parties())
				byParty[e.Self()] = entered[k].Share()
				body = append(body, byParty[e.Self()].Bytes()...)
				ands, sent, shares[i] = append(ands, &entered[k]), append(sent, byParty), append(shares[i], byParty)
			}
		}
		if len(ands) == 0 {
			return e.checkShares(ctx, plans, shares)
		}
		bodies, err := e.sendSame(ctx, stepShares, body)
		if err != nil {
			return err
		}
		for k, g := range ands {
			for _, from := range e.peers {
				if sent[k][from], err = bodies[from].bits(g.C.N, from); err != nil {
					return err
				}
			}
			g.Out = g.Combine(sent[k])
		}
	}
}

// checkShares exchanges one tag for each plan, on all the shares of its gates.
func (e *Engine) checkShares(ctx context.Context, plans []*Plan, shares [][][]block.Bits) error {
	own, expected := make([][]gates.Tag, len(plans)), make([][]gates.Tag, len(plans))
	for i := range plans {
		tweak := e.nextTweak()
		for party := range e.Parties() {
			own[i] = append(own[i], tweak.Tag(e.Self(), party))
			expected[i] = append(expected[i], tweak.Tag(party, e.Self()))
		}
	}
	each(len(plans), func(i int) {
		k := 0
		for g := range plans[i].prepared.All {
			for _, peer := range e.peers {
				g.TagShare(&own[i][peer], peer)
				g.ExpectShare(&expected[i][peer], peer, shares[i][k][peer], e.key.Δ)
			}
			g.Wipe()
			k++
		}
	})
	view := e.viewOf(plans)
	size := digest.Size + len(plans)*block.Size
	bodies, err := e.flight(ctx, stepShareTags, func(to int) []byte {
		frame := append(e.newFrame(size), view[:]...)
		for i := range plans {
			frame = own[i][to].Sum.Append(frame)
		}
		return frame
	}, fixed(size))
	if err != nil {
		return err
	}
	// A peer to which a third party has lied holds MACs for other masked values.
	// Its tags fail, but it is not to be named.
	for _, from := range e.peers {
		if !view.Equal(digest.Digest(bodies[from].bytes(digest.Size))) {
			err = e.joint(CheckBroadcast)
			continue
		}
		for i := range plans {
			if !expected[i][from].Sum.Equal(bodies[from].block()) {
				return abort.New(CheckGateMAC, from)
			}
		}
	}
	return err
}

// viewOf hashes the masked values that this party has found, if there is a third
// party to make views differ.
func (e *Engine) viewOf(plans []*Plan) digest.Digest {
	if e.Parties() == 2 {
		return digest.Digest{}
	}
	h := digest.New("engine masked values")
	for _, p := range plans {
		for g := range p.prepared.All {
			h.Bytes(g.Out.Bytes())
		}
	}
	return h.Sum()
}
