// Package e2e tests the service as real processes on loopback, in profile
// coordinator. Its benchmarks measure what docs/performance.md says of daemons.
package e2e
