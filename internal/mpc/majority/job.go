package majority

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"unsafe"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/mpc/majority/gf"
)

// errAbandoned ends a run, so that nothing that a job left unchecked can be opened.
var errAbandoned = errors.New("majority: a job was closed before its check")

// A stream is a [gf.Stream].
type stream interface {
	Add(v []uint64)
	Wipe()
}

// A Job draws from streams that are its own, and multiplies. All parties must draw
// in the same order: if they do not, one may open what another uses as a mask.
type Job struct {
	run     *Run
	channel *Channel
	sets    []stream    // by held set
	pairs   []stream    // by peer, in order
	heard   []hash.Hash // by party: of all its pieces, if they go to a third party too
	record  record
}

// Job starts a job, once all parties have confirmed its number, kind and width, in
// one flight. The number must be higher than that of every earlier job of the run.
// The channel serves no other job until this one is closed.
func (c *Channel) Job(ctx context.Context, number uint64, kind string, width int) (*Job, error) {
	if c.job != nil {
		panic("majority: the channel has a job already")
	}
	r := c.run
	streams, err := r.takeStreams(number)
	if err != nil {
		return nil, c.fail(err)
	}
	j := &Job{run: r, channel: c, sets: streams[:len(r.held)], pairs: streams[len(r.held):], heard: make([]hash.Hash, r.n)}
	j.record.planes = len(r.primal.basis)
	for _, peer := range r.peers {
		if r.t > 2 && r.home(peer).Has(r.self) {
			j.heard[peer] = sha256.New()
		}
	}
	c.job = j
	c.Bind(digest.New("majority/job").Uint(number).String(kind).Uint(uint64(width)).Sum())
	if err := c.Agree(ctx, c.bound); err != nil {
		j.Close()
		return nil, err
	}
	return j, nil
}

// takeStreams returns a job's stream for each key, and does so once.
func (r *Run) takeStreams(job uint64) ([]stream, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.err != nil {
		return nil, r.err
	}
	if job < r.nextJob || job+1 == 0 {
		return nil, fmt.Errorf("majority: job %d is out of order, and may have served before", job)
	}
	r.nextJob = job + 1
	streams := make([]stream, len(r.keys))
	for i := range r.keys {
		k, tag := &r.keys[i], "majority/set stream"
		if k.pair {
			tag = "majority/pair stream"
		}
		seed := digest.New(tag).Bytes(k.secret[:]).Digest(r.name).Uint(job).Uint(uint64(k.holders)).Sum()
		streams[i] = gf.NewStream((*[keySize]byte)(&seed))
		clear(seed[:])
	}
	return streams, nil
}

// Close erases what the job holds. If it has products that are not checked, the run ends.
func (j *Job) Close() {
	if j.channel.job != j {
		return
	}
	if j.record.words > 0 {
		_ = j.channel.fail(errAbandoned)
	}
	j.record.free()
	for _, streams := range [][]stream{j.sets, j.pairs} {
		for _, s := range streams {
			s.Wipe()
		}
		clear(streams) // a closed job that draws panics
	}
	j.channel.job = nil
}

// RandomBits returns shared bits that nobody knows.
func (j *Job) RandomBits(lanes int) Bits {
	x := j.run.NewBits(lanes)
	for k, share := range x.Shares {
		j.sets[k].Add(share)
	}
	return x
}

// RandomModQ returns n shared numbers that nobody knows.
func (j *Job) RandomModQ(n int) ModQ {
	x := j.run.NewModQ(n)
	for k, rest := range x.Shares {
		// The time shows which candidates were dropped, and nothing of the others.
		for len(rest) > 0 {
			kept := 0
			j.draw(k, rest)
			for _, candidate := range rest {
				if candidate &= 1<<qBits - 1; candidate < Q {
					rest[kept] = candidate
					kept++
				}
			}
			rest = rest[kept:]
		}
	}
	return x
}

// RandomMod2k returns n shared numbers that nobody knows.
func (j *Job) RandomMod2k(k, n int) Mod2k {
	x := j.run.NewMod2k(k, n)
	for i, share := range x.Shares {
		j.draw(i, share)
	}
	return x
}

// draw fills dst from the stream of held set k.
func (j *Job) draw(k int, dst []uint32) {
	t := newTile()
	defer freeTile(t)
	halves := unsafe.Slice((*uint32)(unsafe.Pointer(t)), 2*len(t))
	for len(dst) > 0 {
		words := t[:min(len(t), (len(dst)+1)/2)]
		clear(words)
		j.sets[k].Add(words)
		dst = dst[copy(dst, halves):]
	}
}
