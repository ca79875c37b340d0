package majority

import (
	"errors"
	"slices"
	"testing"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/link/linktest"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/circuit"
)

// Cheaters alter a share alike, so that one vouches for what another sends. Only the
// last holder's hash is left to show it.
func TestOneHonestHolderStopsAWrongOpening(t *testing.T) {
	eachThreshold(t, MaxThreshold, func(t *testing.T, threshold int) {
		n := parties(threshold)
		for i, set := range newLayout(n, 0).sets {
			for honest := range n {
				if !set.Has(honest) || threshold == 4 && (i+honest)%7 != 0 {
					continue
				}
				errs := inJob(t.Context(), newWiretap(n, nil).meshes, 0, func(j *Job) error {
					x := j.RandomBits(128)
					if self := j.run.self; set.Has(self) && self != honest {
						x.Shares[slices.Index(j.run.held, set)][1] ^= 1 << 63
					}
					_, err := j.channel.OpenBits(t.Context(), "x", x)
					return err
				})
				requireCaught(t, errs, set, CheckOpening, int(set), honest)
			}
		}
	})
}

// Each holder has junk of its own, which would fail the opening if any were sent.
func TestJunkIsNeverOpened(t *testing.T) {
	honestly(t, 2, func(j *Job) (bool, error) {
		x, y, z := j.run.NewBits(70), j.run.NewMod2k(10, 9), j.run.NewModQ(1)
		for k := range x.Shares {
			x.Shares[k][1], z.Shares[k][0] = 1<<(6+j.run.self), Q*uint32(j.run.self)
			for i := range y.Shares[k] {
				y.Shares[k][i] = 1 << (10 + j.run.self)
			}
		}
		bits, err := j.channel.OpenBits(t.Context(), "x", x, x)
		if err != nil {
			return false, err
		}
		if _, err := j.channel.OpenModQ(t.Context(), "z", z); err != nil {
			return false, err
		}
		numbers, err := j.channel.OpenMod2k(t.Context(), "y", y)
		if err == nil && (slices.Max(slices.Concat(bits...)) != 0 || slices.Max(numbers) != 0) {
			t.Errorf("opened %x and %x", bits, numbers)
		}
		return true, err
	})
}

func TestPartiesMustMeanTheSame(t *testing.T) {
	odd := func(j *Job) byte { return byte(j.run.self) & 1 }
	nextJob := func(j *Job, number byte, kind string, width byte) error {
		j.Close()
		_, err := j.channel.Job(t.Context(), 1+uint64(number), kind, int(width))
		return err
	}
	for name, test := range map[string]struct {
		check abort.Check
		work  func(j *Job) error
	}{
		"number": {abort.Agreement, func(j *Job) error { return nextJob(j, odd(j), "", 0) }},
		"kind":   {abort.Agreement, func(j *Job) error { return nextJob(j, 0, string('a'+odd(j)), 0) }},
		"width":  {abort.Agreement, func(j *Job) error { return nextJob(j, 0, "", odd(j)) }},
		"label": {CheckOpening, func(j *Job) error {
			_, err := j.channel.OpenBits(t.Context(), string('a'+odd(j)), j.RandomBits(1))
			return err
		}},
		"binding": {CheckOpening, func(j *Job) error {
			j.channel.Bind(digest.Digest{odd(j)})
			_, err := j.channel.OpenBits(t.Context(), "x", j.RandomBits(1))
			return err
		}},
		"polynomial": {CheckDegree, func(j *Job) error {
			_, err := j.FromShamir(t.Context(), shamirShare(j.run.self, j.run.t))
			return err
		}},
	} {
		t.Run(name, func(t *testing.T) {
			for _, n := range []int{3, 5} {
				requireCaught(t, inJob(t.Context(), newWiretap(n, nil).meshes, 0, test.work), 0, test.check)
			}
		})
	}
	for _, differ := range []string{"subject", "points"} {
		requireCaught(t, linktest.Run(newWiretap(3, nil).meshes, func(m link.Mesh) error {
			subject, points := digest.Digest{}, []uint32{1, 2, 3}
			if differ == "subject" {
				subject[0] = byte(m.Self & 1)
			} else {
				points[2] += uint32(m.Self & 1)
			}
			_, err := Start(t.Context(), m, subject, points)
			return err
		}), 0, abort.Agreement)
	}
}

func TestAPointMustBeReduced(t *testing.T) {
	tap := newWiretap(3, func(m message) [][]byte {
		if m.from == 0 && m.kind == KindPoints {
			m.frame[7] = 1
		}
		return [][]byte{m.frame}
	})
	requireCaught(t, inJob(t.Context(), tap.meshes, 0, func(j *Job) error {
		_, err := j.FromShamir(t.Context(), shamirShare(j.run.self, 1))
		return err
	}), 1, abort.Malformed)
}

func TestAJobNumberServesOnce(t *testing.T) {
	for _, number := range []uint64{0, 1<<64 - 1} {
		honestly(t, 2, func(j *Job) (bool, error) {
			if _, err := j.run.takeStreams(number); err == nil {
				t.Errorf("job %d got streams", number)
			}
			return true, nil
		})
	}
}

func panics(f func()) (did bool) {
	defer func() { did = recover() != nil }()
	f()
	return false
}

func TestNothingUncheckedIsOpened(t *testing.T) {
	noErrors(t, inJob(t.Context(), newWiretap(3, nil).meshes, 0, func(j *Job) error {
		ctx := t.Context()
		z, err := product(ctx, j, j.RandomBits(64), j.RandomBits(64))
		if err != nil {
			return err
		}
		if !panics(func() { _, _ = j.channel.OpenBits(ctx, "z", z) }) || !panics(func() { _, _ = j.channel.OpenModQ(ctx, "x", j.run.NewModQ(1)) }) {
			t.Error("a value was opened before the check")
		}
		j.Close()
		if _, err := j.channel.OpenBits(ctx, "z", z); !errors.Is(err, errAbandoned) {
			t.Errorf("opening the product of a closed job gave %v", err)
		}
		if !panics(func() { j.RandomBits(1) }) {
			t.Error("a closed job drew from its streams")
		}
		return nil
	}))
}

func TestChannelsWorkSideBySideAndFailTogether(t *testing.T) {
	online := newWiretap(3, nil)
	background := newWiretap(3, func(m message) [][]byte {
		if m.kind == KindPoints && m.flight > 30 { // in the second check
			m.frame[0] ^= 1
		}
		return [][]byte{m.frame}
	})
	for party, err := range inJob(t.Context(), background.meshes, 0, func(j *Job) error {
		ctx, x, c := t.Context(), j.RandomBits(64), j.run.Channel(online.meshes[j.run.self])
		var first []circuit.Plain
		done := make(chan error)
		go func() {
			var err error
			for i := 0; i < 30 && err == nil; i++ {
				first, err = c.OpenBits(ctx, "x", x)
			}
			done <- err
		}()
		square := func() error {
			if _, err := product(ctx, j, x, x); err != nil {
				return err
			}
			return j.Check(ctx)
		}
		if err := errors.Join(square(), <-done); err != nil || first[0][0] == 0 {
			return err
		}
		cause := square()
		if _, err := c.OpenBits(ctx, "x", x); cause == nil || !errors.Is(err, cause) || slices.ContainsFunc(j.run.keys, func(k key) bool { return k != key{} }) {
			t.Errorf("after %v, the keys were kept or the other channel gave %v", cause, err)
		}
		return cause
	}) {
		if failed, ok := abort.As(err); !ok || failed.Check != CheckDegree {
			t.Errorf("party %d: %v", party, err)
		}
	}
	if len(online.sent) != 30*6 {
		t.Errorf("the other channel sent %d frames", len(online.sent))
	}
}
