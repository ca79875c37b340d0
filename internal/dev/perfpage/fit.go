package main

import (
	"math"

	"github.com/quorate/quorate/internal/admin/bench"
)

// expectedAttempts is the mean for ML-DSA-65 (FIPS 204, Table 1).
const expectedAttempts = 5.1

// steady is the factor that takes the luck out of a row whose cost is all in its
// attempts. In async it is not: approvals and Load come once a signature.
func steady(r *bench.Row) float64 {
	if r.Profile == string(async) {
		return 1
	}
	return expectedAttempts / r.Attempts
}

// A model is the cost T·(T − 1)·(a + b·T) of mpc among T parties: every ordered
// pair works on every AND gate, and the gates grow evenly with T.
type model struct{ a, b float64 }

func (m model) at(t float64) float64 { return t * (t - 1) * (m.a + m.b*t) }

// fit finds the model by least squares on the cost per pair. It needs two points.
func fit(points []point) model {
	var n, x, y, xx, xy float64
	for _, p := range points {
		perPair := p.y / (p.x * (p.x - 1))
		n, x, y, xx, xy = n+1, x+p.x, y+perPair, xx+p.x*p.x, xy+p.x*perPair
	}
	// A falling line would be noise, and would end below zero.
	b := math.Max(0, (n*xy-x*y)/(n*xx-x*x))
	return model{(y - b*x) / n, b}
}
