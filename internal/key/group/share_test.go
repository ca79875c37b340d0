package group_test

import (
	"errors"
	"testing"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
)

func TestAdditiveSharesAddUpToTheKey(t *testing.T) {
	d, err := group.Deal(group.Plan{Profile: group.ProfileMPC, Threshold: 2, Signers: 3}, mldsa.NewKeyFromSeed(mldsa.MLDSA44, &[32]byte{}))
	if err != nil {
		t.Fatal(err)
	}
	m, shares, signers := d.Manifest, d.Shares(), []int{1, 3}
	key := m.Params().NewSecret()
	for _, i := range signers {
		a, err := shares[i-1].Additive(m, signers)
		if err != nil {
			t.Fatal(err)
		}
		key.AddScaled(a, 1)
	}
	if err := m.Key.CheckSecret(key); err != nil {
		t.Error(err)
	}
	if _, err := shares[1].Additive(m, signers); err == nil {
		t.Error("a signer outside the set has an additive share")
	}
	shares[0].Secret.S1[0][0] = shares[0].Secret.S1[0][0].Add(1)
	if _, err := shares[0].Additive(m, signers); !errors.Is(err, group.ErrDamagedShare) {
		t.Errorf("a damaged share: %v", err)
	}
}
