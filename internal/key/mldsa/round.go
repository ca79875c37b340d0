package mldsa

// power2Round splits r into r1·2^d + r0 (FIPS 204, Algorithm 35).
func power2Round(r Element) (r1, r0 Element) {
	r1 = (r + 1<<(D-1) - 1) >> D
	return r1, FromInt(int32(r - r1<<D))
}

// Decompose splits r into r1·2γ2 + r0 (FIPS 204, Algorithm 36).
func (p *Params) Decompose(r Element) (r1 Element, r0 int32) {
	return decompose(r, uint32(p.M), uint32(p.Gamma2))
}

// decompose multiplies where the standard divides. As 2γ2 = (q − 1)/m,
// r1 = ⌊(r + γ2 − 1)·m/(q − 1)⌋, and a fixed-point reciprocal of q − 1 is exact on
// that range; TestDecompose tries every residue.
func decompose(r Element, m, γ2 uint32) (r1 Element, r0 int32) {
	const reciprocal = 1<<54/(Q-1) + 1
	high := int32(uint64((uint32(r)+γ2-1)*m) * reciprocal >> 54)
	r0 = int32(r) - high*int32(2*γ2)
	wrap := (int32(m) - 1 - high) >> 31 // the corner case r − r0 = q − 1
	return Element(high &^ wrap), r0 + wrap
}

// HighBits sets w1 = HighBits(w) (FIPS 204, Algorithm 37).
func (p *Params) HighBits(w1, w []Poly) {
	sameLength(len(w1), len(w))
	m, γ2, dst := uint32(p.M), uint32(p.Gamma2), Flat(w1)
	for i, r := range Flat(w) {
		dst[i], _ = decompose(r, m, γ2)
	}
}

// Accepts makes the two checks of FIPS 204, Algorithm 7, line 23, on z and on
// r = w − c·s2: ‖z‖∞ < γ1 − β and ‖LowBits(r)‖∞ < γ2 − β. Its time does not
// show which of them failed, or where.
func (p *Params) Accepts(z, r []Poly) bool {
	out := outOfRange(Flat(z), uint32(p.Gamma1-p.Beta))
	m, γ2, bound := uint32(p.M), uint32(p.Gamma2), int32(p.Gamma2-p.Beta)
	for _, x := range Flat(r) {
		_, r0 := decompose(x, m, γ2)
		out |= uint32(reaches(r0, bound))
	}
	return out == 0
}

// useHint is FIPS 204, Algorithm 40, for a hint bit that is set. r is public.
func (p *Params) useHint(r Element) Element {
	r1, r0 := p.Decompose(r)
	last := Element(p.M - 1)
	switch {
	case r0 > 0 && r1 == last:
		return 0
	case r0 > 0:
		return r1 + 1
	case r1 == 0:
		return last
	default:
		return r1 - 1
	}
}
