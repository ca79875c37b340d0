package group_test

import (
	"crypto/rand"
	"errors"
	"testing"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
)

func TestAGuardSeesDamageToAnyPartOfAShare(t *testing.T) {
	key, err := mldsa.GenerateKey(mldsa.MLDSA65, rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	dealt, err := group.Deal(group.Plan{Profile: group.ProfileCoordinator, Threshold: 2, Signers: 3}, key)
	if err != nil {
		t.Fatal(err)
	}
	for name, damage := range map[string]func(*group.Share){
		"index":      func(s *group.Share) { s.Index++ },
		"s1":         func(s *group.Share) { s.Secret.S1[0][0] ^= 1 },
		"s2":         func(s *group.Share) { s.Secret.S2[5][255] ^= 1 },
		"a high bit": func(s *group.Share) { s.Secret.S1[2][7] ^= 1 << 31 },
		"salt":       func(s *group.Share) { s.Salt[0] ^= 1 },
		"seed":       func(s *group.Share) { s.Seeds[2][31] ^= 1 },
	} {
		share := dealt.Shares()[0].Clone()
		recheck, err := share.Guard(dealt.Manifest)
		if err != nil || recheck() != nil {
			t.Fatal("a sound share was refused:", err)
		}
		if damage(share); !errors.Is(recheck(), group.ErrDamagedShare) {
			t.Errorf("%s: damage went unseen", name)
		}
	}
}

func TestAWipedIdentitySignsNothing(t *testing.T) {
	for _, used := range []bool{false, true} {
		id, err := group.NewIdentity()
		if err != nil {
			t.Fatal(err)
		}
		if used {
			signature, err := id.Sign("test", digest.Digest{})
			if err != nil || id.Public().Verify("test", digest.Digest{}, signature) != nil {
				t.Fatal("crypto/mldsa refuses the signature:", err)
			}
		}
		id.Wipe()
		if _, err := id.Sign("test", digest.Digest{}); err == nil {
			t.Errorf("it signed, having been used: %v", used)
		}
	}
}
