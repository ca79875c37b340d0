package majority

import (
	"errors"
	"slices"
	"testing"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/mldsa/mldsatest"
	"github.com/quorate/quorate/internal/mpc/abort"
	mpc "github.com/quorate/quorate/internal/mpc/majority"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
)

// shifted returns d with a vector added to the shares of some parties.
func (d dealt) shifted(by mldsa.ShamirShare, parties ...int) dealt {
	d.shares = slices.Clone(d.shares)
	for _, party := range parties {
		d.shares[party] = d.shares[party].Clone()
		d.shares[party].Secret.AddScaled(by, 1)
	}
	return d
}

// kernelVector is a shift that a share's hash in the manifest does not show.
func kernelVector(pk *mldsa.PublicKey) mldsa.ShamirShare {
	v := pk.Params().NewShamirShare()
	v.S1[0][0] = 1
	pk.Mul(v.S2, v.S1)
	mldsa.Scale(v.S2, v.S2, mldsa.Q-1)
	return v
}

func failedCheck(errs ...error) abort.Check {
	if failed, ok := abort.As(errors.Join(errs...)); ok {
		return failed.Check
	}
	return ""
}

// A share that is off by one would move the key by one if cheaters followed it. The
// key would then be short or not by its own coefficient.
func TestLoadRefusesADamagedShareBeforeItSendsAnything(t *testing.T) {
	key := mldsatest.StdCase(t, mldsa.MLDSA44, 0).Key
	one := mldsa.MLDSA44.NewShamirShare()
	one.S2[0][0] = 1
	tr := &trial{dealt: deal(t, key, 2).shifted(one, 0, 1, 2)}
	for party, err := range tr.start(t) {
		if !errors.Is(err, group.ErrDamagedShare) || tr.engines[party] != nil {
			t.Errorf("party %d: %v", party, err)
		}
	}
}

func TestLoadRefusesPointsOffThePolynomial(t *testing.T) {
	key := mldsatest.StdCase(t, mldsa.MLDSA44, 0).Key
	for threshold, cheaters := range map[int][]int{2: {2}, 3: {0, 4}} {
		tr := &trial{dealt: deal(t, key, threshold).shifted(kernelVector(key.Public), cheaters...)}
		if errs := tr.start(t); failedCheck(errs...) != mpc.CheckDegree || slices.Contains(errs, nil) {
			t.Errorf("T = %d: %v", threshold, errs)
		}
	}
}

// Cheaters can move their points to wherever the honest ones lie.
func TestLoadOpensOnlyItsBitOfAKeyThatCheatersHaveFollowed(t *testing.T) {
	key := mldsatest.StdCase(t, mldsa.MLDSA44, 0).Key
	tr := &trial{dealt: deal(t, key, 2).shifted(kernelVector(key.Public), 0, 1, 2)}
	for party, err := range tr.start(t) {
		opened := tr.engines[party].openings()
		if !errors.Is(err, mpcsign.ErrLoadRefused) || opened[len(opened)-1] != (opening{labelShort, 1}) || tr.engines[party].hasOpened(labelσ) != "" {
			t.Errorf("party %d: %v, after opening %v", party, err, opened)
		}
	}
}

func TestStartRefusesAnyOtherNumberOfSigners(t *testing.T) {
	d := deal(t, mldsatest.StdCase(t, mldsa.MLDSA44, 0).Key, 3)
	for name, wrong := range map[string]dealt{
		"the size for a lower threshold": {d.manifest, d.signers[:3], d.shares[:3]},
		"a signer twice":                 {d.manifest, []int{1, 3, 4, 5, 5}, append(d.shares[:4:4], d.shares[3])},
		"others' shares":                 {d.manifest, d.signers, append(d.shares[1:5:5], d.shares[0])},
	} {
		tr := &trial{dealt: wrong}
		if errs := tr.start(t); slices.ContainsFunc(tr.engines, func(e *trialEngine) bool { return e != nil }) {
			t.Errorf("%s: %v", name, errs)
		}
	}
}

// With two challenges under one mask, the two δ would differ by (c − c')·σ.
func TestNothingIsAnsweredUnlessAllMeanTheSameMuAndAttempts(t *testing.T) {
	c := caseWith(t, mldsa.MLDSA44, takes(1))
	d := deal(t, c.Key, 2)
	for name, change := range map[string]func(μ *[mldsa.MuSize]byte, a *attempt){
		"μ":     func(μ *[mldsa.MuSize]byte, _ *attempt) { μ[63]++ },
		"job":   func(_ *[mldsa.MuSize]byte, a *attempt) { a.job++ },
		"index": func(_ *[mldsa.MuSize]byte, a *attempt) { a.index++ },
	} {
		parties := caseTrial(d, c, 2).bareParties(t, 2)
		errs := together(parties, func(self int, p *party) error {
			μ := c.Mu
			if self == 1 {
				change(&μ, p.fresh[1].(*attempt))
			}
			_, _, err := p.Respond(t.Context(), p.fresh, p.key, &μ)
			return err
		})
		for self, p := range parties {
			if errs[self] == nil || p.hasOpened(labelδ) != "" {
				t.Errorf("another %s: party %d went on (%v)", name, self, errs[self])
			}
		}
	}
}

// An attempt whose w1 someone may have seen must never meet another μ, whether it
// was accepted, rejected, left over in its batch, or cut short.
func TestAnAttemptAnswersOnce(t *testing.T) {
	c := caseWith(t, mldsa.MLDSA44, takes(2))
	parties := caseTrial(deal(t, c.Key, 2), c, 3).bareParties(t, 4)
	must(t, errors.Join(together(parties, func(_ int, p *party) error {
		_, _, err := p.Respond(t.Context(), p.fresh[:3], p.key, &c.Mu)
		return err
	})...))
	p := parties[0]
	p.Close()
	if _, _, err := p.Respond(t.Context(), p.fresh[3:], p.key, &c.Mu); err == nil {
		t.Fatal("a closed run answered")
	}
	before := len(p.openings())
	for i := range p.fresh {
		if _, _, err := p.Respond(t.Context(), p.fresh[i:i+1], p.key, new([mldsa.MuSize]byte)); !errors.Is(err, errSpent) || len(p.openings()) != before {
			t.Errorf("attempt %d: %v", i, err)
		}
	}
}

// Two cheaters change a share that both hold, so each vouches for the other's lie.
func TestTwoCheatersCannotChangeWhatRespondOpens(t *testing.T) {
	c := caseWith(t, mldsa.MLDSA44, takes(1))
	d := deal(t, c.Key, 3)
	for label, change := range map[string]func(share *attemptShare){
		labelW1:      func(share *attemptShare) { share.w1[0] ^= 1 },
		labelδ:       func(share *attemptShare) { share.g[0]++ },
		labelFactors: func(share *attemptShare) { share.comparison[0] ^= 1 },
		labelH:       func(share *attemptShare) { share.triple.a ^= 1 },
		labelVerdict: func(share *attemptShare) { share.triple.product ^= 1 },
		labelZ:       func(share *attemptShare) { share.y[0][0] = share.y[0][0].Add(1) },
	} {
		parties := caseTrial(d, c, 1).bareParties(t, 1)
		errs := together(parties, func(self int, p *party) error {
			if self < 2 { // share 0 is that of parties 0, 1 and 2
				change(&p.fresh[0].(*attempt).shares[0])
				// A cheater may believe its own wrong verdict and end, while party 2 goes on and waits for it.
				defer func() { _ = p.mesh.Close() }()
			}
			_, _, err := p.Respond(t.Context(), p.fresh, p.key, &c.Mu)
			return err
		})
		for _, self := range []int{3, 4} {
			opened := parties[self].openings()
			if last := opened[len(opened)-1].label; last != label || errs[self] == nil || failedCheck(errs[3:]...) != mpc.CheckOpening {
				t.Errorf("a wrong share of %q: party %d opened %q, with %v", label, self, last, errs[self])
			}
		}
	}
}

// Which coefficients were rejected would tell of c·s. A verdict that is fresh each
// time, for the same rejections, cannot.
func TestVerdictHidesTheRejections(t *testing.T) {
	const count = 12
	parties := (&trial{dealt: deal(t, mldsatest.StdCase(t, mldsa.MLDSA44, 0).Key, 2)}).bareParties(t, count)
	must(t, errors.Join(together(parties, func(_ int, p *party) error {
		batch, rejections := make([]challenged, count), p.run.NewBits(count*p.keyLanes)
		for i := range batch {
			if batch[i].attempt = p.fresh[i].(*attempt); i%3 != 0 && p.run.HoldsFirst() {
				rejections.Shares[0][i*p.keyLanes/64] = 1
			}
		}
		verdicts, err := p.openVerdicts(t.Context(), batch, rejections)
		for i, verdict := range verdicts {
			if (verdict == 0) != (i%3 == 0) || verdict != 0 && slices.Contains(verdicts[:i], verdict) {
				t.Errorf("verdict %d of %x", i, verdicts)
			}
		}
		return err
	})...))
}
