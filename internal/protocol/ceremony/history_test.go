package ceremony

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
)

var errCrash = errors.New("crashed")

// crashAt has a seat die at its n-th write, erasure or message, counted from
// the start of a step: that one and all later ones are lost. It returns whether that happened.
func (s *staged) crashAt(seat int, from Step, n int) (crashed func() bool) {
	var events atomic.Int64
	alive := func() bool {
		if Step(s.steps[seat].Load()) < from || events.Add(1) <= int64(n) {
			return true
		}
		s.stops[seat]()
		return false
	}
	s.homes[seat].files.SetFault(func(string) error {
		if alive() {
			return nil
		}
		return errCrash
	})
	s.edits[seat] = func(_, _ int, frame []byte) ([]byte, bool) { return frame, alive() }
	return func() bool { return events.Load() > int64(n) }
}

// A history is a world, with all that an observer of it knows.
type history struct {
	*world
	t     *testing.T
	first *group.Manifest
	// certificates has every one that anybody could put together.
	certificates []*Certificate
	// held has the shares that each home has been seen with, by epoch number.
	held map[*party]map[uint64]bool
	// seen has the shares of every manifest that some home has stored.
	seen map[digest.Digest]map[int]mldsa.ShamirShare
}

func newHistory(t *testing.T, profile group.Profile, threshold, signers int) *history {
	t.Helper()
	h := &history{t: t, held: map[*party]map[uint64]bool{}, seen: map[digest.Digest]map[int]mldsa.ShamirShare{}}
	h.world, h.first = dealt(t, profile, threshold, signers)
	h.invariants()
	return h
}

// finish runs a ceremony, restarts its participants, and keeps any certificate
// that its signatures make.
func (h *history) finish(s *staged) {
	o := s.run(context.Background())
	for _, p := range s.homes {
		p.restart()
	}
	if i := slices.IndexFunc(o.certificates, func(c *Certificate) bool { return c != nil }); i >= 0 {
		h.certificates = append(h.certificates, o.certificates[i])
		return
	}
	c := &Certificate{Proposal: s.Proposal, Consents: s.consents, Signatures: make([][]byte, len(s.Seats))}
	for _, f := range append(s.frames(StepSign, -1), s.withheld...) {
		c.Transcript, c.Signatures[f.from] = digest.Digest(f.frame[1:headerSize]), f.frame[headerSize:]
	}
	if !slices.ContainsFunc(c.Signatures, func(signature []byte) bool { return signature == nil }) {
		c.Manifest = must(s.homes[0].home.Epoch(s.Epoch)).Manifest
		check(h.t, c.Verify())
		h.certificates = append(h.certificates, c)
	}
}

// withhold has a seat sign, and give its signature only to the lucky seat. It
// then stops, so that its own home learns of the certificate as late as the others.
func (s *staged) withhold(seat, lucky int) {
	sent := 0
	s.edits[seat] = func(to, _ int, frame []byte) ([]byte, bool) {
		if !s.ours(seat, frame) || Step(frame[0]) != StepSign {
			return frame, true
		}
		s.withheld = []sentFrame{{seat, to, slices.Clone(frame)}}
		if sent++; sent == len(s.Seats)-1 {
			s.homes[seat].files.SetFault(func(string) error { return errCrash })
		}
		return frame, to == lucky
	}
}

// invariants holds after every event, however the certificates have spread.
func (h *history) invariants() {
	h.t.Helper()
	for _, p := range h.parties {
		state := p.now()
		if state.Current != nil && !sameKey(state.Current.Manifest.Key, h.first.Key) {
			h.t.Fatal("the public key has changed")
		}
		files := p.files.Files()
		if h.held[p] == nil {
			h.held[p] = map[uint64]bool{}
		}
		for _, n := range append(state.Pending, state.Number()) {
			h.held[p][n] = h.held[p][n] || files[secretsOf(n)] != nil
		}
		for n, had := range h.held[p] {
			switch has := files[secretsOf(n)] != nil; {
			case has && n < state.Number():
				h.t.Fatalf("a home at epoch %d keeps its secrets of epoch %d", state.Number(), n)
			case had && !has:
				if state.Number() <= n {
					h.t.Fatalf("a home at epoch %d has erased epoch %d", state.Number(), n)
				}
				check(h.t, must(ParseCertificate(must(p.home.Certificate(state.Number())))).Verify())
				delete(h.held[p], n)
			}
		}
	}
	// The highest certified epoch is whole, whether or not its members know.
	top := h.first
	for _, c := range h.certificates {
		if c.Manifest.Epoch > top.Epoch {
			top = c.Manifest
		}
	}
	if h.seen[top.Hash()] == nil {
		h.key(h.t, top)
		shares := h.shares(top)
		for _, others := range h.seen {
			requireNoMix(h.t, top, shares, others)
		}
		h.seen[top.Hash()] = shares
	}
}

func secretsOf(epoch uint64) string { return fmt.Sprintf("epochs/%d/secrets.age", epoch) }

// offer hands a certificate to a home, which may refuse it by the rules.
func (h *history) offer(p *party, c *Certificate) bool {
	moved, err := p.Accept(c)
	if _, refused := errors.AsType[Reason](err); !refused {
		check(h.t, err)
	}
	return moved
}

// gossip has the homes pass on the certificates that they have, and no others.
// It returns the highest epoch that has begun.
func (h *history) gossip() *group.Manifest {
	begun := map[digest.Digest]bool{}
	top := h.first
	for _, p := range h.parties {
		for _, n := range must(p.home.Certified()) {
			i := slices.IndexFunc(h.certificates, func(c *Certificate) bool { return c.Manifest.Epoch == n })
			if i >= 0 {
				begun[h.certificates[i].Manifest.Hash()] = true
			}
		}
	}
	for _, c := range h.certificates { // in rising order
		if !begun[c.Manifest.Hash()] {
			continue
		}
		top = c.Manifest
		for _, p := range h.parties {
			if state := p.now(); state.Number() < top.Epoch && (state.Current != nil || len(state.Pending) > 0) {
				h.offer(p, c)
			}
		}
	}
	return top
}

// signs requires that some epoch can sign once the homes have talked. Where a
// signature is costly, it only requires that the shares give the key.
func (h *history) signs() *group.Manifest {
	h.t.Helper()
	top := h.gossip()
	shares := h.current(top)
	if len(shares) != top.Signers() {
		h.t.Fatalf("only the signers %v have begun epoch %d", slices.Sorted(maps.Keys(shares)), top.Epoch)
	}
	if top.Profile == group.ProfileCoordinator {
		h.sign(h.t, top)
	} else {
		h.key(h.t, top)
	}
	h.invariants()
	return top
}

func (h *history) randomChange(r *rand.Rand, m *group.Manifest) Change {
	c := Change{Replace: map[group.Party]*Card{}, Holders: upTo(m.Signers())}
	r.Shuffle(len(c.Holders), func(i, j int) { c.Holders[i], c.Holders[j] = c.Holders[j], c.Holders[i] })
	c.Holders = c.Holders[:m.Threshold]
	for _, p := range m.Parties() {
		switch roll := r.IntN(6); {
		case roll == 0:
			c.Replace[p] = h.enrol(p.Role)
		case roll == 1 && p.Role == group.RoleSigner:
			c.Remove = append(c.Remove, p.Index)
		}
	}
	staying := m.Signers() - len(c.Remove)
	signers := max(staying, 2+r.IntN(2))
	c.Add, c.Threshold = h.enrolSigners(signers-staying), 2+r.IntN(signers-1)
	return c
}

func TestRandomHistories(t *testing.T) {
	seeds, events := 6, 12
	if os.Getenv("QUORATE_LONG") == "1" {
		seeds, events = 30, 25
	}
	for seed := range seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			r := rand.New(rand.NewPCG(uint64(seed), 6))
			h := newHistory(t, profiles[seed%len(profiles)], 2, 3)
			for range events {
				if len(h.certificates) > 0 && r.IntN(3) == 0 {
					// A late certificate reaches one home. It is more often a recent one.
					late := len(h.certificates) - 1 - r.IntN(min(3, len(h.certificates)))
					h.offer(h.parties[r.IntN(len(h.parties))], h.certificates[late])
					h.invariants()
					continue
				}
				base := h.signs()
				p := h.refresh(base)
				if r.IntN(2) == 0 {
					change := h.randomChange(r, base)
					p = h.reshare(base, change)
				}
				s := h.stage(p)
				switch seat := r.IntN(len(p.Seats)); r.IntN(5) {
				case 0:
					s.crashAt(seat, StepHello, r.IntN(12*len(p.Seats)))
				case 1:
					// The last few events are the ones that store and erase.
					s.crashAt(seat, StepStore, r.IntN(6+len(p.Seats)))
				case 2:
					s.withhold(seat, -1)
				case 3:
					s.withhold(seat, r.IntN(len(p.Seats)))
				}
				h.finish(s)
				h.invariants()
			}
			if top := h.signs(); top.Profile != group.ProfileCoordinator {
				h.signJointly(t, top)
			}
		})
	}
}

// One participant of each kind dies at each of its writes and messages in turn.
func TestCrashAtEveryWriteAndMessage(t *testing.T) {
	kinds := map[string]int{"a member that is renumbered": 0, "a newcomer": 1, "the coordinator": 2, "a member that leaves": 3}
	for name, seat := range kinds {
		t.Run(name, func(t *testing.T) {
			start := newHistory(t, group.ProfileCoordinator, 2, 2)
			card := start.enrol(group.RoleSigner)
			p := *start.reshare(start.first, Change{Replace: map[group.Party]*Card{group.Signer(1): card}})
			p.Seats[0], p.Seats[1] = p.Seats[1], p.Seats[0]
			p.Seats[0].New, p.Seats[1].New = group.Signer(1), group.Signer(2)
			proposal := must(NewProposal(p))
			for n, crashed := 0, true; crashed; n++ {
				h := &history{world: new(world), t: t, first: start.first, held: map[*party]map[uint64]bool{}, seen: maps.Clone(start.seen)}
				for _, home := range start.parties {
					h.parties = append(h.parties, home.backup())
				}
				h.invariants()
				s := h.stage(proposal)
				happened := s.crashAt(seat, StepHello, n)
				h.finish(s)
				h.invariants()
				if top := h.signs(); !happened() {
					if crashed = false; top.Epoch != 2 || n < 15 {
						t.Errorf("after %d events without a crash, the epoch is %d", n, top.Epoch)
					}
				}
			}
		})
	}
}

// Nobody begins an epoch that one participant could not store.
func TestFullDisk(t *testing.T) {
	h := newHistory(t, group.ProfileAsync, 2, 2)
	for seat := range h.first.Parties() {
		for _, file := range []string{"ceremony.json", "secrets.age", "group.json", "party.json"} {
			s := h.stage(h.refresh(h.first))
			s.homes[seat].files.SetFault(func(name string) error {
				if name == file || name == fmt.Sprintf("epochs/%d/%s", s.Epoch, file) {
					return syscall.ENOSPC
				}
				return nil
			})
			o := s.run(t.Context())
			s.homes[seat].files.SetFault(nil)
			if err := o.errs[seat]; !errors.Is(err, ErrStorage) || !errors.Is(err, syscall.ENOSPC) {
				t.Fatalf("%s, %s: %v", s.Seats[seat].Name(), file, err)
			}
			if slices.Contains(o.errs, nil) || h.signs().Epoch != 1 {
				t.Fatalf("%s, %s: a new epoch has begun", s.Seats[seat].Name(), file)
			}
		}
	}
	// A refresh gets past all that is pending.
	h.hold(t, h.refresh(h.first))
	for _, p := range h.parties {
		if pending := p.now().Pending; len(pending) > 0 {
			t.Errorf("epochs %v are still pending", pending)
		}
	}
}
