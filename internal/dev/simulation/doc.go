// Package simulation holds only tests. They play seeded histories on the real
// nodes of [servicetest], in which fewer than T signers misbehave among crashes,
// partitions, refreshes and reshares, and check what the protocols promise.
// docs/testing.md says how to run them.
package simulation
