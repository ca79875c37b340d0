// Package ot is maliciously secure oblivious transfer between two parties: 128
// base OTs on ML-KEM, extended to any number of correlated OTs by SoftSpokenOT.
//
// In a correlated OT the sender has a global key Δ and gets a key K, and the
// receiver chooses a bit b and gets M = K ⊕ b·Δ. In the base OTs the roles are
// the other way round, and the bits of Δ are the choices.
//
// The package turns messages into messages, and does no I/O.
// docs/protocol/preprocessing.md gives the order of the steps.
package ot

import (
	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/block"
)

// The checks of this package.
const (
	CheckBaseKey abort.Check = "base OT key"
	CheckTree    abort.Check = "OT seed tree"
	CheckColumns abort.Check = "OT column"
)

// BaseOTs is the number of base OTs, one for each bit of Δ.
const BaseOTs = 128

type (
	// SeedPairs is what the sender of the base OTs gets: both seeds of each.
	SeedPairs = [BaseOTs][2]block.Block
	// Seeds is what their receiver gets: of pair j, the seed that bit j of Δ picks.
	Seeds = [BaseOTs]block.Block
)

// A Session is one direction of OT between two parties.
type Session struct {
	ID   digest.Digest // the same at both ends; binds the run and the ordered pair
	Peer int           // the other party, whom a failed check names
}

func (s Session) fail(check abort.Check) error { return abort.New(check, s.Peer) }

// swapIf swaps a and b if the low bit of bit is set, in constant time.
func swapIf(a, b *block.Block, bit uint64) {
	d := a.XOR(*b).If(bit)
	*a, *b = a.XOR(d), b.XOR(d)
}
