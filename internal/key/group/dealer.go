package group

import (
	"crypto/rand"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/shamir"
)

// A Plan describes a group to be made.
type Plan struct {
	Profile    Profile
	Threshold  int
	Signers    int
	ExternalMu bool
}

// A Dealt group is the first epoch of a key, with every party's secrets.
type Dealt struct {
	Manifest *Manifest
	Secrets  []*Secrets // in the order of Manifest.Parties, so signer i is at i-1
}

// Deal shares key among a new group, with fresh identities. The process that
// calls it sees everything, and the manifest says so. The caller wipes key.
func Deal(plan Plan, key *mldsa.PrivateKey) (_ *Dealt, err error) {
	if err := CheckSize(plan.Threshold, plan.Signers); err != nil {
		return nil, err
	}
	d := new(Dealt)
	defer func() {
		if err != nil {
			d.Wipe()
		}
	}()
	for _, p := range plan.Profile.Parties(plan.Signers) {
		id, err := NewIdentity()
		if err != nil {
			return nil, err
		}
		d.Secrets = append(d.Secrets, &Secrets{Party: p, Identity: id})
	}
	parts, err := shamir.SplitSecret(rand.Reader, key.Secret, plan.Threshold, plan.Signers)
	if err != nil {
		return nil, err
	}
	for i, part := range parts {
		d.Secrets[i].Share = &Share{Index: i + 1, Secret: part}
	}
	if plan.Profile == ProfileCoordinator {
		if err := agreeSeeds(KeyID(key.Public.VerifyingKey), d.Shares()); err != nil {
			return nil, err
		}
	}
	m := Manifest{Key: key.Public, Profile: plan.Profile, Threshold: plan.Threshold, Epoch: 1, KeyWasWhole: true, ExternalMu: plan.ExternalMu}
	for _, s := range d.Secrets {
		switch s.Party.Role {
		case RoleSigner:
			m.Members = append(m.Members, s.Share.Member(key.Public.Matrix, s.Identity.Public()))
		case RoleServer:
			m.Servers = append(m.Servers, s.Identity.Public())
		default:
			m.Coordinator = s.Identity.Public()
		}
	}
	if d.Manifest, err = NewManifest(m); err != nil {
		return nil, err
	}
	return d, nil
}

// agreeSeeds plays both ends of every pair's ML-KEM agreement.
func agreeSeeds(session digest.Digest, shares []*Share) error {
	for _, s := range shares {
		s.Seeds = make([]Seed, len(shares))
		_, _ = rand.Read(s.Salt[:]) // never fails
	}
	for i, low := range shares {
		if err := agreeWith(session, low, shares[i+1:]); err != nil {
			return err
		}
	}
	return nil
}

func agreeWith(session digest.Digest, low *Share, higher []*Share) error {
	offer, err := NewSeedOffer(session, low.Index)
	if err != nil {
		return err
	}
	defer offer.Wipe()
	sent := offer.Bytes()
	for _, high := range higher {
		var answer []byte
		if high.Seeds[low.Index-1], answer, err = AnswerSeed(session, low.Index, high.Index, sent); err != nil {
			return err
		}
		if low.Seeds[high.Index-1], err = offer.Finish(high.Index, answer); err != nil {
			return err
		}
	}
	return nil
}

// Shares returns the signers' shares, in order.
func (d *Dealt) Shares() []*Share {
	var shares []*Share
	for _, s := range d.Secrets {
		if s.Share != nil {
			shares = append(shares, s.Share)
		}
	}
	return shares
}

// Of returns one party's secrets, or nil.
func (d *Dealt) Of(p Party) *Secrets {
	for _, s := range d.Secrets {
		if s.Party == p {
			return s
		}
	}
	return nil
}

// Wipe overwrites every party's secrets.
func (d *Dealt) Wipe() {
	for _, s := range d.Secrets {
		s.Wipe()
	}
}
