// Package divides is the control of TestCompiledCodeNeverDivides.
package divides

// HighBits divides a secret, as a literal Decompose would.
func HighBits(r, γ2 uint32) uint32 { return (r + γ2 - 1) / (2 * γ2) }
