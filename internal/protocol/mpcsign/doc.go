// Package mpcsign makes FIPS 204 signatures among computing parties that share a
// key. No party learns the key, a nonce, or anything of a rejected attempt but
// its w1.
//
// The protocol has three steps, derived in docs/protocol/mpc.md and majority.md:
//
//	Load     checks the shares, and reshares the key over small integers
//	Prepare  draws a nonce and decomposes A·y, before any message is known
//	Respond  opens w1, decides in secret whether to reject, and opens z
//
// An [Engine] computes them; see packages majority and pairwise. A [Run] orders
// them: it keeps a pool of prepared attempts, and serves one job after another.
// Attempts never reach a Run's caller, and each leaves its pool before anything
// derived from it is sent.
package mpcsign
