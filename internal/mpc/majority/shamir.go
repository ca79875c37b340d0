package majority

import (
	"context"

	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/majority/gf"
)

// A field is Z_q or F.
type field interface {
	has(a uint64) bool
	add(a, b uint64) uint64
	sub(a, b uint64) uint64
	mul(a, b uint64) uint64
	inv(a uint64) uint64
}

type binaryField struct{}

func (binaryField) has(uint64) bool        { return true }
func (binaryField) add(a, b uint64) uint64 { return a ^ b }
func (binaryField) sub(a, b uint64) uint64 { return a ^ b }
func (binaryField) mul(a, b uint64) uint64 { return gf.Mul(a, b) }
func (binaryField) inv(a uint64) uint64    { return gf.Inv(a) }

type primeField struct{}

func (primeField) has(a uint64) bool      { return a < Q }
func (primeField) add(a, b uint64) uint64 { return (a + b) % Q }
func (primeField) sub(a, b uint64) uint64 { return (a + Q - b) % Q }
func (primeField) mul(a, b uint64) uint64 { return a * b % Q }

func (primeField) inv(a uint64) uint64 {
	power := uint64(1)
	for n := Q - 2; n > 0; n, a = n>>1, a*a%Q {
		if n&1 == 1 {
			power = power * a % Q
		}
	}
	return power
}

// A shamir is Shamir's sharing of degree T − 1 among a run's parties.
type shamir struct {
	field
	// factors holds f_S at this party's point, for each set S that it holds.
	factors []uint64
	// lagrange is this party's coefficient among all n, for the value at 0.
	lagrange uint64
	// The first T points give the value at 0, and the other points, by these coefficients.
	toValue  []uint64
	toOthers [][]uint64
}

func newShamir(f field, l *layout, points []uint64) shamir {
	// basis is the value at x of the least polynomial that is 1 at one, and 0 at the points of roots.
	basis := func(x, one uint64, roots Set) uint64 {
		above, below := uint64(1), uint64(1)
		for j, root := range points {
			if roots.Has(j) {
				above, below = f.mul(above, f.sub(x, root)), f.mul(below, f.sub(one, root))
			}
		}
		return f.mul(above, f.inv(below))
	}
	fromFirst := func(x uint64) []uint64 {
		coefficients := make([]uint64, l.t)
		for i := range coefficients {
			coefficients[i] = basis(x, points[i], l.sets[0]&^(1<<i))
		}
		return coefficients
	}
	s := shamir{field: f, lagrange: basis(0, points[l.self], ^Set(1<<l.self)), toValue: fromFirst(0)}
	for _, set := range l.held {
		s.factors = append(s.factors, basis(points[l.self], 0, ^set))
	}
	for _, x := range points[l.t:] {
		s.toOthers = append(s.toOthers, fromFirst(x))
	}
	return s
}

// toShamir returns this party's points of the values that it holds shares of.
func toShamir[E uint32 | uint64](s *shamir, shares [][]E) []uint64 {
	points := make([]uint64, len(shares[0]))
	for k, share := range shares {
		for i, x := range share {
			points[i] = s.add(points[i], s.mul(s.factors[k], uint64(x)))
		}
	}
	return points
}

// openPoints sends all parties this one's points. It returns the values at 0, if
// the n points of each lie on one polynomial of degree T − 1. The T honest points
// fix that polynomial, so all who get a value get the same.
func (c *Channel) openPoints(ctx context.Context, label string, s *shamir, own []uint64) ([]uint64, error) {
	c.observe(label, 64*len(own))
	messages, err := c.exchange(ctx, KindPoints, gf.Bytes(own))
	if err != nil {
		return nil, err
	}
	points := make([][]uint64, len(messages))
	for party, message := range messages {
		points[party] = make([]uint64, len(own))
		copy(gf.Bytes(points[party]), message)
		for _, x := range points[party] {
			if !s.has(x) {
				return nil, c.fail(abort.New(abort.Malformed, party))
			}
		}
	}
	values := make([]uint64, len(own))
	for i := range values {
		interpolate := func(coefficients []uint64) (y uint64) {
			for party, coefficient := range coefficients {
				y = s.add(y, s.mul(coefficient, points[party][i]))
			}
			return y
		}
		for other, coefficients := range s.toOthers {
			if interpolate(coefficients) != points[c.run.t+other][i] {
				return nil, c.fail(abort.New(CheckDegree, abort.Unknown))
			}
		}
		values[i] = interpolate(s.toValue)
	}
	return values, nil
}

// FromShamir shares the values of which each party gives its Shamir share, of
// degree T − 1 at the run's points. It takes one flight.
//
// Cheaters can follow an honest party whose share is wrong, so the caller must
// check the result before it relies on it.
func (j *Job) FromShamir(ctx context.Context, share []uint32) (ModQ, error) {
	s := &j.run.modQ
	ρ := j.RandomModQ(len(share))
	masked := toShamir(s, ρ.Shares)
	for i, x := range share {
		masked[i] = s.sub(uint64(x), masked[i])
	}
	values, err := j.channel.openPoints(ctx, LabelShamir, s, masked)
	if err != nil {
		ρ.Wipe()
		return ModQ{}, err
	}
	difference := make([]uint32, len(values))
	for i, x := range values {
		difference[i] = uint32(x)
	}
	j.run.AddPublicModQ(ρ, difference)
	return ρ, nil
}
