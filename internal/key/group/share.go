package group

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/wire"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/shamir"
)

// ErrDamagedShare reports a share that is not the one in the manifest.
var ErrDamagedShare = errors.New("share does not match the manifest")

// A Share is one signer's part of the key.
type Share struct {
	Index  int               // the point at which it lies
	Secret mldsa.ShamirShare // (s1_i, s2_i)

	// In profile coordinator only: the salt of Commitment, and the N pair seeds.
	// Seeds[j-1] is shared with signer j, and the signer's own entry is zero.
	Salt  Seed
	Seeds []Seed
}

// ImageHash is what the manifest holds of signer index's t_i.
func ImageHash(index int, image []mldsa.Poly) digest.Digest {
	return digest.New("share-image").Uint(uint64(index)).Bytes(mldsa.Pack(nil, image)).Sum()
}

// Commitment binds the share and all its pair seeds. Unlike the image's hash,
// it also exposes a share shifted along the kernel of [A | I].
func (s *Share) Commitment() digest.Digest {
	packed := s.Secret.Pack(make([]byte, 0, (len(s.Secret.S1)+len(s.Secret.S2))*mldsa.PolySize))
	defer clear(packed)
	h := digest.New("share-commitment").Uint(uint64(s.Index)).Bytes(s.Salt[:]).Bytes(packed)
	for j := range s.Seeds {
		h.Bytes(s.Seeds[j][:])
	}
	return h.Sum()
}

// Member returns the manifest's entry for the share.
func (s *Share) Member(a *mldsa.Matrix, identity *PublicIdentity) Member {
	member := Member{Identity: identity, Image: ImageHash(s.Index, a.Image(s.Secret))}
	if s.Seeds != nil {
		member.Commitment = s.Commitment()
	}
	return member
}

// Check compares the share with the manifest's hashes of it.
func (s *Share) Check(m *Manifest) error {
	p := m.Params()
	if 1 <= s.Index && s.Index <= m.Signers() && len(s.Secret.S1) == p.L && len(s.Secret.S2) == p.K && len(s.Seeds) == m.seedCount() {
		want := m.Members[s.Index-1]
		if got := s.Member(m.Key.Matrix, want.Identity); got.Image.Equal(want.Image) && got.Commitment.Equal(want.Commitment) {
			return nil
		}
	}
	return fmt.Errorf("%s's %w", Signer(s.Index), ErrDamagedShare)
}

// Guard is Check for a share that is used again and again. If the share is right,
// it returns a function that fails once any part of the share has changed.
func (s *Share) Guard(m *Manifest) (recheck func() error, err error) {
	want, damaged := s.checksum(), fmt.Errorf("%s's %w", Signer(s.Index), ErrDamagedShare)
	if err := s.Check(m); err != nil {
		return nil, err
	}
	return func() error {
		if !s.checksum().Equal(want) {
			return damaged
		}
		return nil
	}, nil
}

// checksum covers all 32 bits of each coefficient, of which Marshal keeps 24.
func (s *Share) checksum() digest.Digest {
	h := sha256.New()
	for j := range s.Seeds {
		h.Write(s.Seeds[j][:])
	}
	h.Write(s.Salt[:])
	h.Write(mldsa.Memory(s.Secret.S1))
	h.Write(mldsa.Memory(s.Secret.S2))
	// A whole block of public bytes pushes the secret out of h's buffer.
	var tail [sha256.BlockSize]byte
	binary.BigEndian.PutUint64(tail[:], uint64(s.Index))
	h.Write(tail[:sha256.BlockSize/2])
	h.Write(tail[sha256.BlockSize/2:])
	return digest.Digest(h.Sum(nil))
}

func (m *Manifest) seedCount() int {
	if m.Profile == ProfileCoordinator {
		return m.Signers()
	}
	return 0
}

// Additive checks the share against m, and returns it times its Lagrange
// coefficient among signers, for the caller to wipe. Those of T or more signers
// add up to the key.
func (s *Share) Additive(m *Manifest, signers []int) (mldsa.AdditiveShare, error) {
	λ, err := shamir.Coefficient(signers, s.Index)
	if err = errors.Join(err, s.Check(m)); err != nil {
		return mldsa.AdditiveShare{}, err
	}
	a := m.Params().NewAdditiveShare()
	a.AddScaled(s.Secret, λ)
	return a, nil
}

// Clone returns a copy in new memory.
func (s *Share) Clone() *Share {
	return &Share{Index: s.Index, Secret: s.Secret.Clone(), Salt: s.Salt, Seeds: append([]Seed(nil), s.Seeds...)}
}

// Wipe overwrites the share. It does nothing to a nil one.
func (s *Share) Wipe() {
	if s != nil {
		s.Secret.Wipe()
		clear(s.Salt[:])
		clear(s.Seeds)
	}
}

// Marshal encodes the share, in a slice for the caller to wipe.
func (s *Share) Marshal() []byte {
	packed := s.Secret.Pack(make([]byte, 0, (len(s.Secret.S1)+len(s.Secret.S2))*mldsa.PolySize))
	defer clear(packed)
	w := wire.NewWriter(len(packed) + (len(s.Seeds)+2)*len(s.Salt))
	w.Count(s.Index).Bytes(packed).Fixed(s.Salt[:]).Count(len(s.Seeds))
	for j := range s.Seeds {
		w.Fixed(s.Seeds[j][:])
	}
	return w.Finish()
}

// ParseShare reads what Marshal wrote. It does not Check it.
func ParseShare(p *mldsa.Params, data []byte) (*Share, error) {
	r := wire.NewReader(data)
	s := &Share{Index: r.Count(MaxSigners)}
	packed := r.Bytes(p.SecretSize())
	r.Fixed(s.Salt[:])
	if n := r.Count(MaxSigners); n > 0 {
		s.Seeds = make([]Seed, n)
	}
	for j := range s.Seeds {
		r.Fixed(s.Seeds[j][:])
	}
	err := r.Finish()
	if err == nil {
		s.Secret, err = p.UnpackShare(packed)
	}
	if err != nil {
		s.Wipe()
		return nil, err
	}
	return s, nil
}
