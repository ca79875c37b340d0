// Package majority is multi-party computation among n = 2T − 1 parties, of which
// fewer than T are malicious, with security with abort. Comments number the steps
// as docs/protocol/majority-engine.md does.
//
// A [Run] holds the keys. A [Channel] carries one sequence of flights, and opens
// values. A [Job] works on a channel: it draws random values, multiplies, and
// checks its products. Any number of channels may work at once, each on a mesh of
// its own.
//
// The caller has three duties. All parties make the same calls on a channel, in
// the same order. Nothing that a job makes is used before its [Job.Check] has
// passed. And the meshes bound each wait, and what a peer can make them hold.
//
// Every error ends the run. Misuse, such as a wrong length, panics: it never
// comes from a peer's data.
package majority

import "github.com/quorate/quorate/internal/mpc/abort"

// Q is the modulus of a [ModQ].
const Q = 1<<23 - 1<<13 + 1

// The thresholds that a run can have.
const (
	MinThreshold = 2
	MaxThreshold = 4
)

// The checks of a run, besides [abort.Malformed] and [abort.Agreement].
const (
	// CheckOpening is that all holders of an opened share give the same.
	CheckOpening abort.Check = "opening"
	// CheckPieces is that all members of a home were sent the same pieces.
	CheckPieces abort.Check = "resharing"
	// CheckDegree is that the parties' points lie on a polynomial of degree T − 1.
	CheckDegree abort.Check = "degree"
	// CheckProducts is that every AND gate gave its product.
	CheckProducts abort.Check = "products"
)

// The labels of what this package opens by itself.
const (
	LabelCoin      = "coin"
	LabelLastClaim = "last claim"
	LabelShamir    = "masked Shamir share"
)
