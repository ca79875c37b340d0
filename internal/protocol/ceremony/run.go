package ceremony

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
	"github.com/quorate/quorate/internal/mpc/pairwise/engine"
)

// DefaultPatience is how long a participant waits for any one message.
const DefaultPatience = 2 * time.Minute

// A Participant is one home in one ceremony.
type Participant struct {
	Ledger *Ledger
	// Secrets are those that [Ledger.Secrets] returns. Run leaves them as they are.
	Secrets *group.Secrets
	// Import is an existing key for the coordinator to deal at a genesis.
	Import *mldsa.PrivateKey
	// Patience replaces DefaultPatience, if it is set.
	Patience time.Duration
	// Progress, if it is set, is called as each step begins.
	Progress func(Step)

	// Only tests set these: to stand in for the preprocessing, and to list what
	// the computation opens.
	source  func(link.Mesh) auth.Source
	observe func(engine.Opening)
}

// A run is one participant's state in a ceremony.
type run struct {
	session
	Participant

	// identities holds each seat's identity in the new epoch, and next this
	// participant's own.
	identities []*group.PublicIdentity
	next       *group.Identity
	// key is known from the start, or from StepAnnounce in a genesis.
	key *mldsa.PublicKey
	// share is this member's in the new epoch.
	share *group.Share
}

// Run takes part in the ceremony of p, over a mesh with one party for each
// seat. The mesh must authenticate each seat's identity, and encrypt.
//
// It returns the certificate as soon as there is one, even with an error: the
// home then failed to begin the epoch, and has it pending. Any other error
// leaves the home at the epoch where it was.
func Run(ctx context.Context, mesh link.Mesh, p *Proposal, consents []Consent, me Participant) (*Certificate, error) {
	if seat, ok := p.Find(me.Secrets.Identity.Public().Fingerprint()); !ok || seat != mesh.Self || mesh.Size() != len(p.Seats) {
		return nil, fault.Refused(fmt.Errorf("%s does not have this seat in the %s", me.Ledger.home.Dir(), p.Operation))
	}
	r := newRun(mesh, p, me)
	defer r.wipe()
	c, err := r.certify(ctx, consents)
	if err != nil {
		r.giveUp(ctx, err)
		return nil, fault.Refused(err)
	}
	if _, err := me.Ledger.accept(c); err != nil {
		return c, fault.Refused(fmt.Errorf("epoch %d is certified, but %s could not begin it: %w", p.Epoch, r.self().Name(), err))
	}
	return c, nil
}

func newRun(mesh link.Mesh, p *Proposal, me Participant) *run {
	return &run{Participant: me, session: session{
		Proposal: p, mesh: mesh, rand: rand.Reader, progress: me.Progress,
		patience: cmp.Or(me.Patience, DefaultPatience), step: StepHello, view: digest.Of("ceremony/start"),
	}}
}

// certify is the ceremony, from top to bottom.
func (r *run) certify(ctx context.Context, consents []Consent) (*Certificate, error) {
	if err := r.hello(ctx); err != nil {
		return nil, err
	}
	// An abort does not take dealt shares back, so nothing secret is sent before this.
	if err := r.CheckConsents(consents); err != nil {
		return nil, err
	}
	if err := r.Ledger.join(r.Proposal, r.self()); err != nil {
		return nil, r.storage(err)
	}

	dealt, err := r.gatherKey(ctx)
	if dealt != nil {
		defer dealt.close()
	}
	if err != nil {
		return nil, err
	}
	images, err := r.deal(ctx, dealt)
	if err != nil {
		return nil, err
	}
	m, err := r.manifest(ctx, images)
	if err != nil {
		return nil, err
	}
	return r.sign(ctx, consents, m)
}

// manifest returns the new epoch's manifest, given the hashes of the members' t_i.
func (r *run) manifest(ctx context.Context, images []digest.Digest) (*group.Manifest, error) {
	parts := r.outline()
	parts.Key = r.key
	for i, image := range images {
		parts.Members = append(parts.Members, group.Member{Identity: r.identities[i], Image: image})
	}
	for _, hub := range r.hubs() {
		if r.Seats[hub].New == group.Coordinator {
			parts.Coordinator = r.identities[hub]
		} else {
			parts.Servers = append(parts.Servers, r.identities[hub])
		}
	}
	if r.Profile == group.ProfileCoordinator {
		return r.coordinatedManifest(ctx, parts)
	}
	return group.NewManifest(parts)
}

// sign stores the new epoch, and then gathers everyone's signature on it.
func (r *run) sign(ctx context.Context, consents []Consent, m *group.Manifest) (*Certificate, error) {
	r.enter(StepStore)
	var next *group.Secrets
	if !r.self().Leaves() {
		next = &group.Secrets{Party: r.self().New, Identity: r.next, Share: r.share}
	}
	c := &Certificate{Proposal: r.Proposal, Consents: consents, Manifest: m, Transcript: r.view}
	signature, err := r.Ledger.sign(r.Proposal, r.self(), r.Secrets.Identity, m, c.Transcript, next)
	if err != nil {
		return nil, r.storage(err)
	}
	if c.Signatures, err = r.broadcast(ctx, StepSign, r.everyone(), signature); err != nil {
		return nil, err
	}
	if seat := c.firstBadSignature(); seat >= 0 {
		return nil, r.abort(ErrSignature, nil, seat)
	}
	return c, nil
}

// storage words a ledger's error, unless one of its rules is the cause.
func (r *run) storage(err error) error {
	if _, ok := errors.AsType[Reason](err); ok {
		return err
	}
	return r.abort(ErrStorage, err, r.mesh.Self)
}

func (r *run) wipe() {
	r.share.Wipe()
	if r.next != nil && r.next != r.Secrets.Identity {
		r.next.Wipe()
	}
}

// Secrets returns what the home brings to a ceremony, for the caller to wipe:
// its current secrets, or a newcomer's identity alone.
func (l *Ledger) Secrets() (*group.Secrets, error) {
	s, err := l.State()
	if err != nil {
		return nil, err
	}
	if s.Current != nil {
		return l.home.Secrets(s.Current)
	}
	id, err := l.home.Identity()
	if err != nil {
		return nil, err
	}
	return &group.Secrets{Identity: id}, nil
}
