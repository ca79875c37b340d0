package majority

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/mpc/circuit"
)

func TestEvalGivesThePlainResult(t *testing.T) {
	eachThreshold(t, MaxThreshold, func(t *testing.T, threshold int) {
		for _, shape := range []struct {
			lanes, copies int
			tail          bool
		}{{1, 1, true}, {100, 1, false}, {768, 1, true}, {64, 3, false}, {1280, 5, false}, {1536, 22, false}} {
			c := adder(3, 12, shape.lanes, shape.tail)
			results := honestly(t, threshold, func(j *Job) ([]circuit.Plain, error) {
				ctx, inputs := t.Context(), randomInputs(j, c, shape.copies)
				outputs, err := j.Eval(ctx, c, shape.copies, inputs)
				if err != nil {
					return nil, err
				}
				if err := j.Check(ctx); err != nil {
					return nil, err
				}
				// Each output is wiped before the next is opened, which shows any that share memory.
				var opened []circuit.Plain
				for _, x := range outputs {
					value, err := j.channel.OpenBits(ctx, "output", x)
					if err != nil {
						return nil, err
					}
					opened = append(opened, value...)
					x.Wipe()
				}
				values, err := j.channel.OpenBits(ctx, "inputs", inputs...)
				return append(values, opened...), err
			})
			want := adder(3, 12, shape.lanes*shape.copies, shape.tail).Eval(results[0][:c.Inputs])
			for party, r := range results {
				if !slices.EqualFunc(r[c.Inputs:], want, slices.Equal) {
					t.Errorf("%+v: party %d has a wrong output", shape, party)
				}
			}
		}
	})
}

func TestNumbersOpenToTheSumOfTheirOperands(t *testing.T) {
	const n, k = 4200, 10
	eachThreshold(t, MaxThreshold, func(t *testing.T, threshold int) {
		honestly(t, threshold, func(j *Job) (bool, error) {
			ctx, r, c := t.Context(), j.run, j.channel
			x, y, public := j.RandomModQ(n), j.RandomMod2k(k, n), slices.Repeat([]uint32{Q - 1}, n)
			sumOf := func(operands []Bits, width int, modulus uint32) ([]uint32, error) {
				planes, err := c.OpenBits(ctx, "operands", operands...)
				sums := slices.Clone(public)
				for share := range slices.Chunk(planes, width) {
					for i, v := range circuit.Values(share, n) {
						sums[i] = (sums[i] + v) % modulus
					}
				}
				return sums, err
			}
			wantX, _ := sumOf(r.OperandsModQ(x), qBits, Q)
			wantY, _ := sumOf(r.OperandsMod2k(y), k, 1<<k)
			r.AddPublicModQ(x, public)
			r.AddPublicMod2k(y, public)
			gotX, _ := c.OpenModQ(ctx, "x", x.Slice(1, n-1))
			gotY, err := c.OpenMod2k(ctx, "y", y.Slice(2, n-3))
			if !slices.Equal(gotX, wantX[1:]) || !slices.Equal(gotY, wantY[2:n-1]) {
				t.Errorf("party %d opened something else", r.self)
			}
			return true, err
		})
	})
}

// shamirShare is a share of 0, 1, …, 9, on polynomials of that degree.
func shamirShare(party, degree int) []uint32 {
	share := make([]uint32, 10)
	for i := range share {
		y := uint64(0)
		for d := range degree {
			y = (y + uint64(1000003*(i+d+1))) * uint64(testPoints[party]) % Q
		}
		share[i] = uint32((y + uint64(i)) % Q)
	}
	return share
}

func TestFromShamirSharesTheValueAtZero(t *testing.T) {
	eachThreshold(t, MaxThreshold, func(t *testing.T, threshold int) {
		for _, got := range honestly(t, threshold, func(j *Job) ([]uint32, error) {
			x, err := j.FromShamir(t.Context(), shamirShare(j.run.self, threshold-1))
			if err != nil {
				return nil, err
			}
			return j.channel.OpenModQ(t.Context(), "x", x)
		}) {
			if !slices.Equal(got, shamirShare(0, 0)) {
				t.Errorf("got %v", got)
			}
		}
	})
}

func TestPlanesAndValuesAreTheCircuitPackages(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, n := range []int{0, 1, 63, 64, 1280, 4096, 4097, 8192, 9000, 13000} {
		for _, width := range []int{1, 10, 23, 32} {
			values := make([]uint32, n)
			for i := range values {
				values[i] = random.Uint32()
			}
			planes := circuit.Planes(values, width)
			if !slices.EqualFunc(Planes(values, width), planes, slices.Equal) || !slices.Equal(Values(planes, n), circuit.Values(planes, n)) {
				t.Errorf("%d values of %d bits differ", n, width)
			}
		}
	}
}

func TestStartRefusesOtherSizesAndBadPoints(t *testing.T) {
	for _, points := range [][]uint32{{1}, {1, 2}, {1, 2, 3, 4}, {1, 2, 3, 4, 5, 6, 7, 8, 9}, {0, 1, 2}, {1, 2, 2}, {1, 2, Q}, {1, 2, Q + 1}} {
		if _, err := Start(t.Context(), link.Meshes(len(points))[0], digest.Digest{}, points); err == nil {
			t.Errorf("the points %v were taken", points)
		}
	}
}
