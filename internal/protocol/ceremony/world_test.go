package ceremony

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/link/linktest"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/home/store/storetest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/group/grouptest"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/shamir"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth/authtest"
)

var profiles = []group.Profile{group.ProfileCoordinator, group.ProfileMPC, group.ProfileAsync}

// fataler is the part of testing.T that rapid.T has too.
type fataler interface {
	Helper()
	Fatalf(format string, args ...any)
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func check(t fataler, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// A party is a home in memory.
type party struct {
	*Ledger
	files *storetest.MemFS
}

// restart forgets all that is not in the home's files.
func (p *party) restart() {
	p.files.SetFault(nil)
	home := must(store.Open(p.files))
	if err := home.Unlock(nil); err != nil {
		panic(err)
	}
	p.Ledger = NewLedger(home)
}

func (p *party) backup() *party {
	b := &party{files: p.files.Clone()}
	b.restart()
	return b
}

func (p *party) now() *State { return must(p.State()) }

// A world is all the homes that a key has ever had.
type world struct {
	parties []*party
	// real runs the real preprocessing, and not its ideal twin.
	real bool
	runs uint64
}

func (w *world) create() *party {
	p := &party{files: new(storetest.MemFS)}
	p.Ledger = NewLedger(must(store.Create(p.files, nil)))
	w.parties = append(w.parties, p)
	return p
}

// enrol makes a newcomer.
func (w *world) enrol(role group.Role) *Card {
	id := must(group.NewIdentity())
	if err := w.create().home.SetIdentity(id); err != nil {
		panic(err)
	}
	return &Card{Role: role, Identity: id.Public()}
}

func (w *world) enrolSigners(n int) (cards []*Card) {
	for range n {
		cards = append(cards, w.enrol(group.RoleSigner))
	}
	return cards
}

// dealt returns a world at the epoch that a dealer made. ML-DSA-44 is the cheapest.
func dealt(t testing.TB, profile group.Profile, threshold, signers int) (*world, *group.Manifest) {
	t.Helper()
	return dealtWith(t, mldsa.MLDSA44, profile, threshold, signers)
}

func dealtWith(t testing.TB, params *mldsa.Params, profile group.Profile, threshold, signers int) (*world, *group.Manifest) {
	t.Helper()
	d := grouptest.DealParams(t, params, group.Plan{Profile: profile, Threshold: threshold, Signers: signers})
	w := new(world)
	for _, secrets := range d.Secrets {
		w.install(t, d.Manifest, secrets)
	}
	return w, d.Manifest
}

func (w *world) install(t fataler, m *group.Manifest, secrets *group.Secrets) *party {
	t.Helper()
	p := w.create()
	check(t, p.home.Stage(m, secrets))
	check(t, p.home.Activate(m.Epoch, nil))
	return p
}

func (w *world) roster(params *mldsa.Params, profile group.Profile, threshold, signers int) Roster {
	r := Roster{Params: params, Profile: profile, Threshold: threshold}
	for _, p := range profile.Parties(signers) {
		r.Cards = append(r.Cards, w.enrol(p.Role))
	}
	return r
}

// terms has a number that no home has used.
func (w *world) terms() Terms {
	terms := Terms{Deadline: time.Now().Add(time.Hour), Epoch: 1}
	for _, p := range w.parties {
		terms.Epoch = max(terms.Epoch, p.now().Highest+1)
	}
	return terms
}

func (w *world) refresh(m *group.Manifest) *Proposal { return must(ProposeRefresh(m, w.terms())) }

func (w *world) reshare(m *group.Manifest, c Change) *Proposal {
	if c.Holders == nil {
		c.Holders = upTo(m.Signers())
	}
	return must(ProposeReshare(m, c, w.terms()))
}

func upTo(n int) []int {
	indices := make([]int, n)
	for i := range indices {
		indices[i] = i + 1
	}
	return indices
}

// holder returns the home whose present identity is id, or nil.
func (w *world) holder(id *group.PublicIdentity) *party {
	for _, p := range w.parties {
		if current := p.now().Current; current != nil {
			if current.Manifest.Identity(current.Party).Equal(id) {
				return p
			}
		} else if must(p.home.Identity()).Public().Equal(id) {
			return p
		}
	}
	return nil
}

// A staged ceremony has its participants and consents, for a test to change.
type staged struct {
	*Proposal
	homes        []*party
	participants []Participant
	consents     []Consent
	// proposals has each participant's own idea of the proposal.
	proposals []*Proposal
	// edits changes what a seat sends.
	edits map[int]linktest.Edit
	// plays replaces a seat's Run.
	plays map[int]func(context.Context, *run) error
	// stops ends a seat's run, once it has begun.
	stops []context.CancelFunc

	steps []atomic.Uint32
	mu    sync.Mutex
	sent  []sentFrame
	// withheld has signatures that were made and not sent.
	withheld []sentFrame
}

type sentFrame struct {
	from, to int
	frame    []byte
}

func (w *world) stage(p *Proposal) *staged {
	s := &staged{Proposal: p, edits: map[int]linktest.Edit{}, steps: make([]atomic.Uint32, len(p.Seats))}
	w.runs++
	sources := authtest.Sources(max(2, len(p.dealers())), w.runs)
	for i, seat := range p.Seats {
		home := w.holder(seat.Identity)
		if p.Operation == Refresh {
			must(home.AllowRefresh())
		}
		me := Participant{Ledger: home.Ledger, Secrets: must(home.Secrets())}
		me.Progress = func(step Step) { s.steps[i].Store(uint32(step)) }
		if !w.real {
			me.source = func(m link.Mesh) auth.Source { return sources[m.Self] }
		}
		s.homes, s.participants, s.proposals = append(s.homes, home), append(s.participants, me), append(s.proposals, p)
	}
	s.consents = must(gatherConsents(p, s.participants))
	return s
}

// An outcome has each seat's result.
type outcome struct {
	certificates []*Certificate
	errs         []error
}

func (s *staged) run(ctx context.Context) outcome {
	meshes := link.Meshes(len(s.Seats))
	contexts := make([]context.Context, len(meshes))
	s.stops = make([]context.CancelFunc, len(meshes))
	for from, mesh := range meshes {
		contexts[from], s.stops[from] = context.WithCancel(ctx)
		defer s.stops[from]()
		meshes[from] = linktest.Tamper(mesh, func(to, seq int, frame []byte) ([]byte, bool) {
			keep := true
			if edit := s.edits[from]; edit != nil {
				frame, keep = edit(to, seq, frame)
			}
			if keep && s.ours(from, frame) {
				s.mu.Lock()
				defer s.mu.Unlock()
				s.sent = append(s.sent, sentFrame{from, to, slices.Clone(frame)})
			}
			return frame, keep
		})
	}
	o := outcome{certificates: make([]*Certificate, len(meshes))}
	o.errs = linktest.Run(meshes, func(m link.Mesh) (err error) {
		if play := s.plays[m.Self]; play != nil {
			return play(ctx, newRun(m, s.Proposal, s.participants[m.Self]))
		}
		o.certificates[m.Self], err = Run(contexts[m.Self], m, s.proposals[m.Self], s.consents, s.participants[m.Self])
		return err
	})
	return o
}

// ours tells the ceremony's own frames from farewells and from those of the
// protocols to which it lends its connections.
func (s *staged) ours(from int, frame []byte) bool {
	step := Step(s.steps[from].Load())
	return len(frame) >= headerSize && Step(frame[0]) == step && step != StepCompute && step != StepProve
}

// at has a seat pass the payloads of one step through change, which returns nil
// to send nothing.
func (s *staged) at(seat int, step Step, change func(to int, payload []byte) []byte) {
	earlier := s.edits[seat]
	s.edits[seat] = func(to, seq int, frame []byte) ([]byte, bool) {
		if s.ours(seat, frame) && Step(frame[0]) == step {
			payload := change(to, frame[headerSize:])
			return append(frame[:headerSize], payload...), payload != nil
		}
		if earlier != nil {
			return earlier(to, seq, frame)
		}
		return frame, true
	}
}

// frames returns what the seats other than except have sent at a step.
func (s *staged) frames(step Step, except int) []sentFrame {
	return slices.DeleteFunc(slices.Clone(s.sent), func(f sentFrame) bool { return Step(f.frame[0]) != step || f.from == except })
}

// hold runs a ceremony that must succeed, and tells the homes that had no seat.
func (w *world) hold(t *testing.T, p *Proposal) *Certificate {
	t.Helper()
	o := w.stage(p).run(t.Context())
	check(t, errors.Join(o.errs...))
	c := must(ParseCertificate(o.certificates[0].Marshal()))
	for _, home := range w.parties {
		if current := home.now().Current; current != nil && current.Manifest.Hash() == c.Manifest.Previous {
			must(home.Accept(c))
		}
	}
	return c
}

// shares returns every share that any home has of m, current or pending.
func (w *world) shares(m *group.Manifest) map[int]mldsa.ShamirShare {
	shares := map[int]mldsa.ShamirShare{}
	for _, p := range w.parties {
		e, err := p.home.Epoch(m.Epoch)
		if err != nil || e.Manifest.Hash() != m.Hash() || e.Party.Role != group.RoleSigner {
			continue
		}
		if secrets, err := p.home.Secrets(e); err == nil {
			shares[e.Party.Index] = secrets.Share.Secret
		}
	}
	return shares
}

func combine(shares map[int]mldsa.ShamirShare, indices []int) mldsa.Secret {
	var parts []mldsa.ShamirShare
	for _, i := range indices {
		parts = append(parts, shares[i])
	}
	return must(shamir.CombineSecret(indices, parts, len(indices)))
}

// key requires all of m's shares to be there, any T in a row to give its key,
// and T − 1 not to.
func (w *world) key(t fataler, m *group.Manifest) mldsa.Secret {
	t.Helper()
	shares := w.shares(m)
	if len(shares) != m.Signers() {
		t.Fatalf("the homes have %d of epoch %d's %d shares", len(shares), m.Epoch, m.Signers())
	}
	all := upTo(m.Signers())
	for first := 0; first+m.Threshold <= len(all); first++ {
		check(t, m.Key.CheckSecret(combine(shares, all[first:first+m.Threshold])))
	}
	if m.Key.CheckSecret(combine(shares, all[:m.Threshold-1])) == nil {
		t.Fatalf("%d shares give the key", m.Threshold-1)
	}
	return combine(shares, all[:m.Threshold])
}

// kernel returns a nonzero vector, with zero blinds, that [A | I] takes to zero.
func kernel(key *mldsa.PublicKey) []mldsa.Element {
	s := key.Params().NewShamirShare()
	if err := mldsa.Uniform(s.S1, rand.Reader); err != nil {
		panic(err)
	}
	mldsa.Sub(s.S2, s.S2, key.Image(s))
	return slices.Concat(mldsa.Flat(s.S1), mldsa.Flat(s.S2), make([]mldsa.Element, checks))
}
