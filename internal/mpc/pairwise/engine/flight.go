package engine

import (
	"context"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/pairwise/gates"
)

// A step says what a flight carries. In every flight each party sends each
// peer one frame, whose length both know beforehand:
//
//	body ‖ the next message of each running proof ‖ transcript hash ‖ step
type step byte

const (
	stepIdle step = iota + 1
	stepAgree
	stepPromise
	stepGreet
	stepPublish
	stepOpen
	stepAssign
	stepTriples
	stepShares
	stepShareTags
	stepTable
	stepLabels
	stepMasked
	stepGarblerShares
	stepColumns
	stepChallenge
	stepResponse
	stepDifferences
)

const trailerSize = digest.Size + 1

// newFrame returns an empty frame with room for a body of that size.
func (e *Engine) newFrame(size int) []byte {
	return make([]byte, 0, size+e.proofMessagesSize()+trailerSize)
}

// flight sends each peer its body, and returns the peers' bodies by party. Both
// functions take a peer. It also compares the transcripts, and advances the
// running proofs by one step.
func (e *Engine) flight(ctx context.Context, s step, body func(to int) []byte, size func(from int) int) ([]reader, error) {
	if e.tweak.Serial >= gates.MaxSerial/2 {
		return nil, misuse("the run has used up its hash tweaks; start a new one")
	}
	for _, to := range e.peers {
		frame := append(e.appendProofMessages(body(to), to), e.transcript[:]...)
		frame = append(frame, byte(s))
		e.stats.Sent += int64(len(frame))
		if err := e.mesh.Send(ctx, to, frame); err != nil {
			return nil, err
		}
	}
	e.stats.Flights++

	bodies, proofs := make([]reader, e.Parties()), make([]reader, e.Parties())
	for _, from := range e.peers {
		frame, err := e.mesh.Recv(ctx, from)
		if err != nil {
			return nil, err
		}
		if len(frame) < trailerSize {
			return nil, abort.New(abort.Malformed, from)
		}
		// The transcript comes first: a split broadcast can put honest parties
		// at different steps, and neither is then at fault.
		trailer := frame[len(frame)-trailerSize:]
		if !e.transcript.Equal(digest.Digest(trailer)) {
			return nil, e.joint(CheckBroadcast)
		}
		n := size(from)
		if trailer[digest.Size] != byte(s) || len(frame) != n+e.proofMessagesSize()+trailerSize {
			return nil, abort.New(abort.Malformed, from)
		}
		bodies[from], proofs[from] = frame[:n], frame[n:]
	}
	e.uncompared = false
	return bodies, e.advanceProofs(proofs)
}

// joint returns the error for a check that any party could have made fail.
func (e *Engine) joint(check abort.Check) error { return abort.Joint(check, e.Self(), e.Parties()) }

// fixed returns the size function of a flight in which all bodies are as long.
func fixed(size int) func(int) int { return func(int) int { return size } }

// sendSame is a flight in which each party sends all peers one body, and all
// bodies are as long.
func (e *Engine) sendSame(ctx context.Context, s step, body []byte) ([]reader, error) {
	return e.flight(ctx, s, func(int) []byte { return append(e.newFrame(len(body)), body...) }, fixed(len(body)))
}

// idle is a flight with no body.
func (e *Engine) idle(ctx context.Context) error {
	_, err := e.sendSame(ctx, stepIdle, nil)
	return err
}

// broadcast returns every party's message, this party's included. The next flight
// compares them.
func (e *Engine) broadcast(ctx context.Context, s step, message []byte) ([][]byte, error) {
	bodies, err := e.sendSame(ctx, s, message)
	if err != nil {
		return nil, err
	}
	messages := make([][]byte, len(bodies))
	for i, body := range bodies {
		messages[i] = body
	}
	messages[e.Self()] = message
	e.record(messages)
	return messages, nil
}

// exchange is a broadcast whose comparison no output waits for. It is compared all
// the same: split, it could put honest parties at different steps, and each would
// then name the other.
func (e *Engine) exchange(ctx context.Context, s step, message []byte) ([][]byte, error) {
	messages, err := e.broadcast(ctx, s, message)
	e.uncompared = false
	return messages, err
}

// record adds broadcast messages to the transcript. Between two parties nothing
// can be split.
func (e *Engine) record(messages [][]byte) {
	if e.Parties() == 2 || len(messages) == 0 {
		return
	}
	h := digest.New("engine broadcast").Digest(e.transcript)
	for _, m := range messages {
		h.Bytes(m)
	}
	e.transcript, e.uncompared = h.Sum(), true
}

// settle finishes every outstanding check. It comes before every output.
func (e *Engine) settle(ctx context.Context) error {
	for e.uncompared || len(e.proving) > 0 {
		if err := e.idle(ctx); err != nil {
			return err
		}
	}
	return nil
}

// A reader takes apart a body whose length has been checked.
type reader []byte

func (r *reader) bytes(n int) []byte {
	head := (*r)[:n:n]
	*r = (*r)[n:]
	return head
}

func (r *reader) block() block.Block { return block.FromBytes(r.bytes(block.Size)) }

// bits reads n bits, which peer must have padded with zeros to whole words.
func (r *reader) bits(n, peer int) (block.Bits, error) {
	b := block.NewBits(n)
	copy(b.Bytes(), r.bytes(bitsSize(n)))
	if n%64 != 0 && b[n/64]>>(n%64) != 0 {
		return nil, abort.New(abort.Malformed, peer)
	}
	return b, nil
}

// bitsSize returns the length in bytes of n encoded bits.
func bitsSize(n int) int { return 8 * block.Words(n) }

// parallel calls task for each i below n, on as many cores as there are, and
// returns the error of the lowest i that failed.
func parallel(n int, task func(i int) error) error {
	errs := make([]error, n)
	var next atomic.Int64
	work := func() {
		for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
			errs[i] = task(i)
		}
	}
	var wg sync.WaitGroup
	for range min(n, runtime.GOMAXPROCS(0)) - 1 {
		wg.Go(work)
	}
	work()
	wg.Wait()
	for _, err := range errs {
		if err != nil {
			return err
		}
	}
	return nil
}

// each is parallel for tasks that cannot fail.
func each(n int, task func(i int)) {
	_ = parallel(n, func(i int) error {
		task(i)
		return nil
	})
}
