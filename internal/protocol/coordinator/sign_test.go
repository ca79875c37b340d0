package coordinator

import (
	"bytes"
	stdmldsa "crypto/mldsa"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/group/grouptest"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/mldsa/mldsatest"
)

// reproduce signs a case with its own nonces. n varies the group, set and batch.
func reproduce(t *testing.T, c *mldsatest.Case, n int) {
	t.Helper()
	size := [][2]int{{2, 2}, {2, 3}, {3, 5}, {4, 4}}[n%4]
	dealt, err := group.Deal(group.Plan{Profile: group.ProfileCoordinator, Threshold: size[0], Signers: size[1]}, c.Key)
	must(t, err)
	r, sets := rigOf(t, dealt), subsets(size[1], size[0])
	r.coordinator.nonce = func(_ *mldsa.Params, y []mldsa.Poly, _ []mldsa.NTTPoly, _ *[mldsa.MuSize]byte, attempt int) {
		copy(y, c.Nonce(attempt))
	}
	if got := r.mustSign(SignParams{Mu: c.Mu, Signers: sets[n/4%len(sets)], Batch: 1 + n%5}); !bytes.Equal(got.Signature, c.Signature) {
		t.Errorf("%s: the signature differs", c.Name)
	}
}

func TestReproducesACVPSigGen(t *testing.T) {
	cases := mldsatest.SigGenCases(t)
	if len(cases) != 360+96 {
		t.Fatalf("%d cases", len(cases))
	}
	for n, c := range cases {
		reproduce(t, c, n)
	}
}

func TestReproducesStandardLibrary(t *testing.T) {
	for _, p := range mldsa.AllParams() {
		for n := range 40 {
			reproduce(t, mldsatest.StdCase(t, p, n), n)
		}
	}
}

func TestEverySetOfTSignsAndNoSmallerOne(t *testing.T) {
	for n := 2; n <= 6; n++ {
		for threshold := 2; threshold <= n; threshold++ {
			r := newRig(t, threshold, n)
			for _, set := range subsets(n, threshold) {
				if got := r.mustSign(SignParams{Signers: set}); !slices.Equal(got.Set, set) {
					t.Errorf("%v signed for %v", got.Set, set)
				}
			}
			for _, set := range subsets(n, threshold-1) {
				if _, err := r.sign(SignParams{Signers: set}); !errors.Is(err, fault.ErrNoQuorum) || fault.ExitStatus(err) != 1 {
					t.Errorf("%v of %d-of-%d: %v", set, threshold, n, err)
				}
			}

			// Nor is it only a rule: with the count lowered in everybody's
			// manifest, T − 1 honest answers are of no use.
			r.manifest.Threshold--
			for _, set := range subsets(n, threshold-1) {
				if _, err := r.sign(SignParams{Signers: set}); !errors.Is(err, errNoCulprit) {
					t.Errorf("%v of %d-of-%d, unchecked: %v", set, threshold, n, err)
				}
			}
		}
	}
}

func TestSizesVerifyWithStandardLibrary(t *testing.T) {
	for _, c := range []struct {
		p                  *mldsa.Params
		threshold, signers int
	}{{mldsa.MLDSA44, 2, 2}, {mldsa.MLDSA65, 2, 2}, {mldsa.MLDSA87, 5, 7}, {mldsa.MLDSA65, 32, 45}, {mldsa.MLDSA65, 128, 255}} {
		r := rigOf(t, grouptest.DealParams(t, c.p, group.Plan{Profile: group.ProfileCoordinator, Threshold: c.threshold, Signers: c.signers}))
		must(t, CheckOpenings(r.manifest, r.shares))
		μ, err := r.manifest.Key.NewMu(mldsa.Pure, "context")
		must(t, err)
		_, _ = μ.Write([]byte("message"))
		var last []int
		for i := range c.threshold {
			last = append(last, c.signers-i)
		}
		signature := r.mustSign(SignParams{Mu: μ.Sum(), Signers: last}).Signature
		must(t, stdmldsa.Verify(r.manifest.Key.Std(), []byte("message"), signature, &stdmldsa.Options{Context: "context"}))
	}
}

func TestSignaturesAtTheSameTimeDiffer(t *testing.T) {
	r := newRig(t, 2, 3)
	var seen sync.Map
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() {
			for range 5 {
				result, err := r.sign(SignParams{})
				if _, repeated := seen.LoadOrStore(string(result.Signature), true); repeated || err != nil || result.Faults != nil {
					t.Errorf("repeated %v, error %v, faults %v", repeated, err, result.Faults)
				}
			}
		})
	}
	wg.Wait()
}

// kinds returns the kinds of signer 1's replies during one signature.
func (r *rig) kinds() (kinds []kind) {
	r.edit = func(signer int, reply []byte) []byte {
		if signer == 1 {
			kinds = append(kinds, kind(reply[1]))
		}
		return reply
	}
	r.mustSign(SignParams{})
	return kinds
}

func TestRound1RunsAheadAndRecoversFromALostPool(t *testing.T) {
	r := newRig(t, 3, 5)
	if got := r.kinds(); got[0] != kindCommit || slices.Contains(got[1:], kindCommit) {
		t.Errorf("first signature: %v", got)
	}
	if got := r.kinds(); slices.Contains(got, kindCommit) || slices.Contains(got, kindStale) {
		t.Errorf("second signature: %v", got)
	}
	r.signers[0].Wipe()
	if got := r.kinds(); got[0] != kindStale || got[1] != kindNonce {
		t.Errorf("after a restart: %v", got)
	}
}

func TestBadParams(t *testing.T) {
	r := newRig(t, 2, 3)
	for cause, job := range map[string]SignParams{
		"repeated":    {Signers: []int{1, 1}},
		"no signer 4": {Signers: []int{1, 4}},
		"no signer 0": {Signers: []int{0, 1}},
		"a batch has": {Batch: MaxBatch + 1},
	} {
		if _, err := r.sign(job); fault.ExitStatus(err) != 2 || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: %v", cause, err)
		}
	}
}

func TestOtherProfilesAreRefused(t *testing.T) {
	for _, profile := range []group.Profile{group.ProfileMPC, group.ProfileAsync} {
		dealt := grouptest.Deal(t, profile, 2, 2)
		_, signerErr := NewSigner(dealt.Manifest, dealt.Shares()[0])
		_, coordinatorErr := New(dealt.Manifest)
		for _, err := range []error{signerErr, coordinatorErr, CheckOpenings(dealt.Manifest, dealt.Shares())} {
			if err == nil || !strings.Contains(err.Error(), "does not sign through a coordinator") {
				t.Errorf("%s: %v", profile, err)
			}
		}
	}
}

// farOut counts the coefficients of z beyond three quarters of γ1, in an
// ML-DSA-65 signature: a quarter of the 1280 if the nonce is uniform.
func farOut(signature []byte) (n int) {
	z := signature[48:][:1280*20/8]
	for ; len(z) > 0; z = z[5:] {
		for _, top := range []byte{z[2] & 15, z[4] >> 4} {
			if top < 2 || top >= 14 {
				n++
			}
		}
	}
	return n
}

func TestOnlyThePapersGroupHasItsNonce(t *testing.T) {
	c, signers, err := NewIrwinHallGroup(mldsa.MLDSA65, 5, 7)
	must(t, err)
	paper := &rig{t: t, coordinator: c, signers: signers}
	if n := farOut(paper.mustSign(SignParams{}).Signature); n > 30 {
		t.Errorf("the paper's nonce has %d coefficients far out", n)
	}
	// The bounds are eight standard deviations from 320.
	if n := farOut(newRig(t, 5, 7).mustSign(SignParams{}).Signature); n < 196 || n > 444 {
		t.Errorf("the uniform nonce has %d coefficients far out", n)
	}
}

func BenchmarkSign(b *testing.B) {
	for _, size := range [][2]int{{3, 5}, {32, 45}} {
		r := newRig(b, size[0], size[1])
		b.Run(fmt.Sprintf("%d-of-%d", size[0], size[1]), func(b *testing.B) {
			for b.Loop() {
				r.mustSign(SignParams{})
			}
		})
	}
}
