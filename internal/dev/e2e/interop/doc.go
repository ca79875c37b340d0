// Package interop holds the tests in which software that we did not write meets
// the quorate command with real threshold keys, and those that follow the guides.
package interop
