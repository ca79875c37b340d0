package ceremony

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
)

// gatherKey is where the variants differ. It sets the public key, and returns
// this participant's part if it is a dealer. The part must be closed even after
// an error.
func (r *run) gatherKey(ctx context.Context) (part, error) {
	if r.Base != nil {
		r.key = r.Base.Key
	}
	dealer := slices.Contains(r.dealers(), r.mesh.Self)
	switch {
	case r.Operation == Refresh && dealer:
		return plainPart(make([]mldsa.Element, keyLength(r.Params)+checks)), nil
	case r.Operation == Refresh:
		return nil, nil
	case r.Profile == group.ProfileCoordinator && r.Operation == Genesis:
		return r.generate(ctx, dealer)
	case r.Profile == group.ProfileCoordinator:
		return r.rebuild(ctx)
	case r.Operation == Genesis:
		return r.sample(ctx, dealer)
	}
	return r.load(ctx, dealer)
}

// announce tells the members the key that the dealers have made. own is nil at a
// participant that is no dealer.
func (r *run) announce(ctx context.Context, own *mldsa.PublicKey) error {
	var stated []byte
	if own != nil {
		ρ := own.Rho()
		stated = mldsa.Pack(ρ[:], own.T())
	}
	agreed, err := r.unanimous(ctx, StepAnnounce, stated, ErrPublicKey)
	if err != nil {
		return err
	}
	r.computing = false
	t := make([]mldsa.Poly, r.Params.K)
	if len(agreed) < mldsa.SeedSize || mldsa.Unpack(t, agreed[mldsa.SeedSize:]) != nil {
		return r.abort(ErrMalformed, fmt.Errorf("it is no public key of %s", r.Params), r.dealers()...)
	}
	r.key, err = mldsa.NewPublicKey(r.Params, [mldsa.SeedSize]byte(agreed), t)
	return err
}

// A plainPart is a part that needs no proof: zero in a refresh, or the whole key
// in the hands of the coordinator, who is trusted.
type plainPart []mldsa.Element

func (p plainPart) vector() []mldsa.Element { return p }

func (p plainPart) total(_ context.Context, χ challenge) ([]mldsa.Element, error) {
	return χ.combine(p[:len(p)-checks], p[len(p)-checks:]), nil
}

func (p plainPart) close() { clear(p) }

// whole returns the coordinator's part.
func (r *run) whole(key mldsa.Secret) (part, error) {
	p := plainPart(slices.Concat(mldsa.Flat(key.S1), mldsa.Flat(key.S2), make([]mldsa.Element, checks)))
	return p, mldsa.Uniform([]mldsa.Element(p[len(p)-checks:]), r.rand)
}

// generate has the coordinator make or import the key.
func (r *run) generate(ctx context.Context, dealer bool) (part, error) {
	if !dealer {
		return nil, r.announce(ctx, nil)
	}
	key := r.Import
	if key == nil {
		var err error
		if key, err = mldsa.GenerateKey(r.Params, r.rand); err != nil {
			return nil, err
		}
		defer key.Wipe()
	} else if key.Public.Params() != r.Params {
		return nil, errors.New("the key to be imported is not one of " + r.Params.Name)
	}
	if err := r.announce(ctx, key.Public); err != nil {
		return nil, err
	}
	return r.whole(key.Secret)
}
