package majority

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/circuit"
	"github.com/quorate/quorate/internal/mpc/majority/gf"
)

// open takes this party's shares, reduced and with zero padding, and returns those
// that it lacks. One holder sends each, and every other holder sends its hash.
// Some holder is honest, so a share that passes is the right one.
func (c *Channel) open(ctx context.Context, label string, bits int, held [][]uint64) (lacked [][]byte, err error) {
	r := c.run
	c.observe(label, bits)
	c.flights++

	// Open 1.
	hashes := make([]digest.Digest, len(held))
	for _, peer := range r.peers {
		var sent [][]byte
		var vouched []digest.Digest
		for k, set := range r.held {
			switch {
			case set.Has(peer):
			case r.sender(set, peer) == r.self:
				sent = append(sent, gf.Bytes(held[k]))
			default:
				if hashes[k] == (digest.Digest{}) {
					hashes[k] = sha256.Sum256(gf.Bytes(held[k]))
				}
				vouched = append(vouched, hashes[k])
			}
		}
		hash := c.hash(label, vouched)
		if err := c.send(ctx, peer, KindOpen, payloadOf(append(sent, hash[:])...)); err != nil {
			return nil, err
		}
	}

	// Open 2.
	size := 8 * len(held[0])
	payloads := make([][]byte, r.n)
	for _, peer := range r.peers {
		expected := digest.Size
		for _, set := range r.sets {
			if !set.Has(r.self) && r.sender(set, r.self) == peer {
				expected += size
			}
		}
		if payloads[peer], err = c.receive(ctx, peer, KindOpen, expected); err != nil {
			return nil, err
		}
	}
	vouched := make([][]digest.Digest, r.n)
	for _, set := range r.sets {
		if set.Has(r.self) {
			continue
		}
		sender := r.sender(set, r.self)
		share := payloads[sender][:size]
		lacked, payloads[sender] = append(lacked, share), payloads[sender][size:]
		hash := sha256.Sum256(share)
		for _, peer := range r.peers {
			if set.Has(peer) && peer != sender {
				vouched[peer] = append(vouched[peer], hash)
			}
		}
	}
	for _, peer := range r.peers {
		if !c.hash(label, vouched[peer]).Equal(digest.Digest(payloads[peer])) {
			return nil, c.fail(abort.New(CheckOpening, abort.Unknown))
		}
	}
	return lacked, nil
}

// requireChecked keeps a caller from opening what a cheater may have added errors to.
func (c *Channel) requireChecked() {
	if c.job != nil && c.job.record.words > 0 && c.run.Err() == nil {
		panic("majority: an opening before the check of products")
	}
}

// openWords opens whole words.
func (c *Channel) openWords(ctx context.Context, label string, bits int, held [][]uint64) ([]uint64, error) {
	lacked, err := c.open(ctx, label, bits, held)
	if err != nil {
		return nil, err
	}
	sum := make([]uint64, len(held[0]))
	for _, share := range held {
		gf.XOR(sum, sum, share)
	}
	for _, share := range lacked {
		subtle.XORBytes(gf.Bytes(sum), gf.Bytes(sum), share)
	}
	return sum, nil
}

func (c *Channel) openBits(ctx context.Context, label string, xs []Bits) ([]circuit.Plain, error) {
	if len(xs) == 1 && xs[0].Lanes%64 == 0 {
		sum, err := c.openWords(ctx, label, xs[0].Lanes, xs[0].Shares)
		return []circuit.Plain{sum}, err
	}
	words, lanes := 0, 0
	for _, x := range xs {
		words, lanes = words+x.words(), lanes+x.Lanes
	}
	held := vectors[uint64](len(c.run.held), words)
	for k, rest := range held {
		for _, x := range xs {
			copy(rest, x.Shares[k][:x.words()])
			block.Bits(rest).Trim(x.Lanes)
			rest = rest[x.words():]
		}
	}
	sum, err := c.openWords(ctx, label, lanes, held)
	if err != nil {
		return nil, err
	}
	values := make([]circuit.Plain, len(xs))
	for i, x := range xs {
		values[i], sum = sum[:x.words():x.words()], sum[x.words():]
	}
	return values, nil
}

// OpenBits opens xs to all parties, in one flight.
func (c *Channel) OpenBits(ctx context.Context, label string, xs ...Bits) ([]circuit.Plain, error) {
	c.requireChecked()
	return c.openBits(ctx, label, xs)
}

// OpenUnchecked is [Channel.OpenBits] before the job's check. A cheater may then
// learn anything that the job has computed on, though the check will fail if it
// has. So the job must have read no secret that outlives the run.
func (j *Job) OpenUnchecked(ctx context.Context, label string, xs ...Bits) ([]circuit.Plain, error) {
	return j.channel.openBits(ctx, label, xs)
}

// OpenModQ opens x to all parties, in one flight.
func (c *Channel) OpenModQ(ctx context.Context, label string, x ModQ) ([]uint32, error) {
	reduced := c.run.NewModQ(len(x.Shares[0]))
	for k, share := range x.Shares {
		for i, v := range share {
			reduced.Shares[k][i] = v % Q
		}
	}
	sums, err := c.openNumbers(ctx, label, reduced.Shares, qBits)
	for i := range sums {
		sums[i] %= Q
	}
	return sums, err
}

// OpenMod2k opens x to all parties, in one flight.
func (c *Channel) OpenMod2k(ctx context.Context, label string, x Mod2k) ([]uint32, error) {
	sums, err := c.openNumbers(ctx, label, x.Shares, x.K)
	for i := range sums {
		sums[i] &= 1<<x.K - 1
	}
	return sums, err
}

// openNumbers sends only the low bits of each share. It returns sums that are right
// in those bits, and in all if no share has more.
func (c *Channel) openNumbers(ctx context.Context, label string, shares [][]uint32, width int) ([]uint32, error) {
	c.requireChecked()
	sums := make([]uint32, len(shares[0]))
	held := vectors[uint64](len(shares), block.Words(len(sums)*width))
	for k, share := range shares {
		pack(held[k], share, width)
	}
	lacked, err := c.open(ctx, label, len(sums)*width, held)
	if err != nil {
		return nil, err
	}
	for _, share := range shares {
		for i, x := range share[:len(sums)] {
			sums[i] += x
		}
	}
	for _, share := range lacked {
		addPacked(sums, share, width)
	}
	return sums, nil
}
