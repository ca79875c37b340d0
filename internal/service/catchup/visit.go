package catchup

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/epochpb"
)

// maxDetour bounds the unknown bases that are fetched to verify one certificate.
const maxDetour = 64

// A visit is one exchange of certificates with whoever is at an address. Nobody
// is pinned, since their present keys may be unknown and a certificate proves itself.
type visit struct {
	ledger  *ceremony.Ledger
	dialer  transport.Dialer
	address string
	key     digest.Digest

	answered bool
	manifest []byte // the peer's, if it has said
	moved    bool   // this home has
	taken    []uint64
	refusal  error // the first certificate that this home has refused
	err      error // the call that failed
}

// keyOf is zero for a home that has no epoch yet.
func keyOf(state *ceremony.State) (key digest.Digest) {
	if state.Current != nil {
		key = transport.KeyOf(state.Current.Manifest)
	}
	return key
}

func (v *visit) peer(asStranger bool) epochpb.EpochsClient {
	return epochpb.NewEpochsClient(v.dialer.Dial(transport.Target{Address: v.address, AsStranger: asStranger, Key: v.key}))
}

// next returns the peer's first certificate above after, or nil.
func (v *visit) next(ctx context.Context, after uint64) *ceremony.Certificate {
	reply, err := v.peer(false).Next(ctx, &epochpb.NextRequest{After: after})
	if v.err = err; err != nil {
		return nil
	}
	if v.answered, v.manifest = true, reply.GetManifestHash(); len(reply.GetCertificate()) == 0 {
		return nil
	}
	c, err := ceremony.ParseCertificate(reply.GetCertificate())
	if v.refuse(err); err != nil || c.Manifest.Epoch <= after {
		return nil
	}
	return c
}

func (v *visit) refuse(err error) {
	if err != nil && v.refusal == nil {
		v.refusal = fmt.Errorf("the certificate from %s: %w", v.address, err)
	}
}

// read takes the peer's chain to its end, past any that this home refuses. Only
// a certificate that is accepted buys the peer more time.
func (v *visit) read(ctx context.Context, after uint64) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	patience := time.AfterFunc(fetchTime, cancel)
	defer patience.Stop()
	for c := v.next(ctx, after); c != nil; c = v.next(ctx, c.Manifest.Epoch) {
		moved, err := v.accept(ctx, c, maxDetour)
		if v.refuse(err); moved {
			v.moved = true
			patience.Reset(fetchTime)
		}
	}
	if errors.Is(v.err, context.Canceled) {
		v.err = ceremony.ErrMissing
	}
}

// accept fetches the base of c first, if this home does not know it.
func (v *visit) accept(ctx context.Context, c *ceremony.Certificate, detour int) (bool, error) {
	moved, err := Accept(v.ledger, c)
	base := c.Proposal.Base
	if moved || base == nil || detour == 0 || v.ledger.Knows(base.Hash()) {
		return moved, err
	}
	before := v.next(ctx, base.Epoch-1)
	if before == nil || before.Manifest.Hash() != base.Hash() {
		return false, err
	}
	moved, err = v.accept(ctx, before, detour-1)
	v.refuse(err)
	again, err := Accept(v.ledger, c)
	return moved || again, err
}

// elsewhere reports whether the peer has said that it is in another epoch.
func (v *visit) elsewhere(state *ceremony.State) bool {
	hash := state.Current.Manifest.Hash()
	return len(v.manifest) > 0 && !bytes.Equal(v.manifest, hash[:])
}

// offer delivers the certificates of some of this home's epochs, unless the peer
// is known to be where the home is.
func (v *visit) offer(ctx context.Context, state *ceremony.State, epochs []uint64, asStranger bool) {
	if len(v.manifest) > 0 && !v.elsewhere(state) {
		v.taken = epochs
		return
	}
	ctx, cancel := context.WithTimeout(ctx, deliverTime)
	defer cancel()
	for _, n := range epochs {
		data, err := v.ledger.Home().Certificate(n)
		if err != nil || len(data) == 0 {
			continue // such as an epoch that a dealer made
		}
		request := &epochpb.DeliverRequest{Certificate: data}
		_, err = v.peer(asStranger).Deliver(ctx, request)
		// A client or a retired identity may send less than a stranger.
		if !asStranger && (errors.Is(err, transport.ErrUnknownToPeer) || errors.Is(err, fault.ErrInput)) {
			_, err = v.peer(true).Deliver(ctx, request)
		}
		// Over the network only the text tells that the peer has raised the alarm.
		if err == nil || strings.Contains(err.Error(), string(ceremony.ErrFork)) {
			v.taken = append(v.taken, n)
		}
	}
}
