// Package engine computes on authenticated shared bits among any number of
// parties, of which all but one may be malicious.
//
// An [Engine] is one party's side of one run. All parties make the same calls,
// with the same shapes, in the same order. Work that does not depend on the
// inputs can be done ahead:
//
//	ahead    Reserve        room for private inputs and outputs
//	         Plan           triples, masks and garbled tables for a circuit
//	         PrepareProof   steps 1 to 3 of the linear proof
//	online   Assign         private inputs and outputs: 1 flight
//	         Prove          steps 4 to 6: 3 flights, shared with later calls
//	         Run            3 flights if garbled, else 1 more than the depth
//	         Open, Publish  outputs: 1 flight
//
// No output leaves a party until all earlier openings have passed their MAC
// checks, all proofs have passed, and the parties have compared what was
// broadcast. Any error, a timeout too, retires the run: its secrets are erased
// and every later call fails. docs/protocol/engine.md has the protocols.
package engine

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
	"github.com/quorate/quorate/internal/mpc/pairwise/gates"
)

// The checks of this package. Package proof declares those of the linear proof.
const (
	// CheckAgreement is that all parties gave [Engine.Agree] the same value, and
	// [New] the same settings.
	CheckAgreement = abort.Agreement
	// CheckBroadcast is that all parties received the same broadcasts.
	CheckBroadcast abort.Check = "broadcast comparison"
	// CheckGateMAC is the MAC check on the openings of AND gates.
	CheckGateMAC abort.Check = "AND gate MAC"
	// CheckOutputMAC is the MAC check on a public output.
	CheckOutputMAC abort.Check = "output MAC"
	// CheckPrivateMAC is the MAC check on a private output.
	CheckPrivateMAC abort.Check = "private output MAC"
	// CheckLabels is a garbler's check that the evaluator holds the label of
	// every masked value that it reports.
	CheckLabels abort.Check = "wire label"
	// CheckGarbling is the evaluator's check that every garbled gate gave the
	// right masked value.
	CheckGarbling abort.Check = "garbled gate"
)

// MaxParties is the largest number of parties in a run.
const MaxParties = 255

// ErrRetired is in the chain of every error from a run that has already ended.
var ErrRetired = errors.New("the run has ended")

// Config holds the optional settings of an [Engine].
type Config struct {
	// Evaluation must be the same for all parties.
	Evaluation Evaluation
	// Observe, if set, is told of every value that the run makes public. It
	// must not call the engine.
	Observe func(Opening)
}

// Stats counts an engine's work, without that of its [auth.Source].
type Stats struct {
	Ands    int64 // AND gates evaluated or planned: one triple each
	Garbled int64 // those of them that were garbled
	Flights int64
	Sent    int64 // bytes
}

// An Engine is one party's side of one run. It reads from its connections only
// during a call, and never closes them. Calls from several goroutines take
// turns, so nothing uses a MAC key while a check under it is outstanding.
type Engine struct {
	mesh      link.Mesh
	peers     []int
	config    Config
	roundTrip time.Duration

	mu     sync.Mutex
	ended  error
	source auth.Source
	key    auth.Key
	held   holdings
	stats  Stats
	tweak  gates.Tweak

	expectedBits, expectedTriples int // what the source still awaits

	transcript digest.Digest // of all broadcasts so far
	uncompared bool          // it has grown since the last flight, and outputs must wait
	proving    []*Proof
}

// New starts a run on the preprocessing of source, which it takes over. It
// measures the round trip to the peers, in seven flights.
func New(ctx context.Context, mesh link.Mesh, source auth.Source, config Config) (*Engine, error) {
	e := &Engine{mesh: mesh, peers: mesh.Peers(), config: config, source: source, key: source.Key()}
	if err := e.do(func() error { return e.greet(ctx) }); err != nil {
		return nil, err
	}
	return e, nil
}

// Self returns this party's index.
func (e *Engine) Self() int { return e.mesh.Self }

// Parties returns the number of parties.
func (e *Engine) Parties() int { return e.mesh.Size() }

// Stats returns the counts since the start of the run.
func (e *Engine) Stats() Stats {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.stats
}

// Err returns why the run has ended, or nil while it lasts.
func (e *Engine) Err() error {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.ended
}

// Close ends the run, and erases its keys and everything that it made.
func (e *Engine) Close() {
	_ = e.do(func() error { return errors.New("closed") }) // ending the run is the point
}

// do runs one call under the lock. If it fails, the run is retired.
func (e *Engine) do(call func() error) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.ended != nil {
		return e.ended
	}
	err := call()
	if err != nil {
		e.ended = fmt.Errorf("%w: %w", ErrRetired, err)
		e.source.Close()
		e.held.wipe()
		e.key, e.proving = auth.Key{}, nil
	}
	return err
}

// misuse returns the error for a call that no correct caller makes.
func misuse(format string, args ...any) error {
	return fmt.Errorf("engine: "+format, args...)
}

// nextTweak returns a range of hash tweaks that the run has not used.
func (e *Engine) nextTweak() gates.Tweak {
	e.tweak.Serial++
	return e.tweak
}

// Expect announces the preprocessing that the next calls take, so that it is
// made in few, large batches. It sends nothing. Without it, each call announces
// its own.
//
// Random and Reserve take width·lanes bits. Eval takes one triple for each AND
// gate, and Plan one triple and one bit. PrepareProof takes [ProofBits] bits for
// each proof.
func (e *Engine) Expect(bits, triples int) {
	_ = e.do(func() error { // a retired run says so on its next call
		e.announce(bits, triples)
		return nil
	})
}

func (e *Engine) announce(bits, triples int) {
	e.expectedBits, e.expectedTriples = bits, triples
	e.source.Expect(bits, triples)
}

// need records that the current call takes this much preprocessing.
func (e *Engine) need(bits, triples int) {
	if bits > e.expectedBits || triples > e.expectedTriples {
		e.announce(max(bits, e.expectedBits), max(triples, e.expectedTriples))
	}
	e.expectedBits -= bits
	e.expectedTriples -= triples
}
