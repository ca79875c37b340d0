package quorate

import (
	"context"
	stdmldsa "crypto/mldsa"
	"errors"
	"fmt"

	"github.com/quorate/quorate/internal/admin/keygen"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/pki/keyfile"
)

// A Profile says how a group signs, and so whom it trusts. In each, fewer than
// T signers may be corrupt.
type Profile string

const (
	// MPC trusts no machine: one honest signer among the T is enough. It suits a small T.
	MPC Profile = "mpc"
	// Async lets signers approve when they can. It trusts one of two servers.
	Async Profile = "async"
	// Coordinator is the fastest. It trusts a coordinator, which could compute the key.
	Coordinator Profile = "coordinator"
)

// Config describes a new group.
type Config struct {
	Profile Profile
	// Threshold is the number of signers needed: 2 ≤ Threshold ≤ Signers ≤ 255.
	Threshold, Signers int
	// Parameters defaults to those of Import, or else to ML-DSA-65.
	Parameters stdmldsa.Parameters
	// Import is a PKCS #8 key in PEM or DER, to split in place of a fresh one.
	Import []byte
	// NoDealer has the parties draw the key together. It is not for [Coordinator].
	NoDealer bool
	// ExternalMu lets clients send μ in place of a message, which hides the
	// message and its context from the signers' policies.
	ExternalMu bool
	// BasePort is the first of the daemons' loopback ports. Zero means 7400.
	BasePort int
	// Passphrase protects every home. It is required unless NoPassphrase is set.
	Passphrase   []byte
	NoPassphrase bool
}

// Generate makes a key, and writes public.pem, group.json and one home for each
// party into dir. It never overwrites a key, and leaves nothing if it fails.
func Generate(ctx context.Context, dir string, c Config) (*stdmldsa.PublicKey, error) {
	if c.NoPassphrase != (len(c.Passphrase) == 0) {
		return nil, fault.Input(errors.New("set either Passphrase or NoPassphrase"))
	}
	profile, err := group.ParseProfile(string(c.Profile))
	if err != nil {
		return nil, err
	}
	o := keygen.Options{
		Plan:     group.Plan{Profile: profile, Threshold: c.Threshold, Signers: c.Signers, ExternalMu: c.ExternalMu},
		NoDealer: c.NoDealer, BasePort: c.BasePort,
	}
	if !c.NoPassphrase {
		o.Passphrase = c.Passphrase
	}
	for _, p := range mldsa.AllParams() {
		if p.Std() == c.Parameters {
			o.Params = p
		}
	}
	if c.Import != nil {
		if o.Import, err = keyfile.ParsePrivate(c.Import, o.Params); err != nil {
			return nil, fault.Input(fmt.Errorf("cannot import the key: %w", err))
		}
		defer o.Import.Wipe()
	}
	m, err := keygen.Run(ctx, dir, o)
	if err != nil {
		return nil, err
	}
	return m.Key.Std(), nil
}
