// Package auth makes and combines authenticated shared bits and AND triples for
// any number of parties, of which all but one may be malicious.
//
// docs/protocol/preprocessing.md describes the protocols.
package auth

import "context"

// A Source supplies one party's preprocessing for one run.
//
// All parties make the same calls, with the same lengths, in the same order. A
// call may talk to the peers, so nothing else may use the run's connections
// meanwhile. What a call delivers has passed every check, and is never
// delivered again. After an error the Source has erased itself and every call
// fails. A Source is not safe for concurrent use.
type Source interface {
	// Key returns this party's MAC key.
	Key() Key

	// Expect announces that calls for this many random bits and triples follow,
	// so that they are made in few, large batches. It sends nothing, and
	// replaces any earlier announcement.
	Expect(bits, triples int)

	// Random fills dst with random shared bits. Each party's share is known to
	// it alone; see [Key.Part].
	Random(ctx context.Context, dst Vec) error

	// Triples fills a, b and c, which have one length, with random shared bits
	// such that c = a ∧ b.
	Triples(ctx context.Context, a, b, c Vec) error

	// Close erases the keys and all that was not delivered.
	Close()
}
