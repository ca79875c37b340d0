// Package ceremony takes a group from one epoch to the next, or to its first.
//
// There is one ceremony, [Run], among the participants that a [Proposal] seats.
// Genesis, refresh and reshare differ only in who deals and in what the dealers
// hold. It ends in a [Certificate]. A [Ledger] keeps a home to the rules that
// make a crash or a withheld signature harmless, and stores before anything is
// sent. docs/protocol/ceremony.md describes the protocol.
package ceremony
