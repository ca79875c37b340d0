// Package grouptest deals throwaway groups. Only tests import it.
package grouptest

import (
	"crypto/rand"
	"testing"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
)

// Deal returns a threshold-of-signers ML-DSA-65 group with a fresh key.
func Deal(t testing.TB, profile group.Profile, threshold, signers int) *group.Dealt {
	t.Helper()
	return DealParams(t, mldsa.MLDSA65, group.Plan{Profile: profile, Threshold: threshold, Signers: signers})
}

// DealParams is Deal for any parameter set and plan.
func DealParams(t testing.TB, p *mldsa.Params, plan group.Plan) *group.Dealt {
	t.Helper()
	key, err := mldsa.GenerateKey(p, rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	d, err := group.Deal(plan, key)
	if err != nil {
		t.Fatal(err)
	}
	return d
}

// Identity returns a fresh identity.
func Identity(t testing.TB) *group.Identity {
	t.Helper()
	id, err := group.NewIdentity()
	if err != nil {
		t.Fatal(err)
	}
	return id
}
