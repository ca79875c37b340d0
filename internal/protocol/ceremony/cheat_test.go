package ceremony

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/shamir"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/pairwise/proof"
	"github.com/quorate/quorate/internal/protocol/coordinator"
)

// A scene is a ceremony of 2-of-4 with one cheater.
type scene struct {
	*staged
	world   *world
	base    *group.Manifest
	cheater int
}

type variant struct {
	op      Operation
	profile group.Profile
}

func (v variant) String() string { return v.op.String() + " " + string(v.profile) }

var (
	refreshMPC         = variant{Refresh, group.ProfileMPC}
	refreshCoordinator = variant{Refresh, group.ProfileCoordinator}
	reshareMPC         = variant{Reshare, group.ProfileMPC}
	reshareAsync       = variant{Reshare, group.ProfileAsync}
	reshareCoordinator = variant{Reshare, group.ProfileCoordinator}
	genesisMPC         = variant{Genesis, group.ProfileMPC}
	genesisAsync       = variant{Genesis, group.ProfileAsync}
	genesisCoordinator = variant{Genesis, group.ProfileCoordinator}
)

// newScene makes the last dealer the cheater. In a reshare of profile mpc it
// leaves, so that all the shares it deals are in its frames.
func newScene(t *testing.T, v variant) *scene {
	t.Helper()
	s := &scene{world: new(world)}
	var p *Proposal
	switch v.op {
	case Genesis:
		p = must(ProposeGenesis(s.world.roster(mldsa.MLDSA44, v.profile, 2, 4), s.world.terms()))
	case Refresh:
		s.world, s.base = dealt(t, v.profile, 2, 4)
		p = s.world.refresh(s.base)
	default:
		s.world, s.base = dealt(t, v.profile, 2, 5)
		p = s.world.reshare(s.base, Change{Remove: []int{5}, Holders: []int{1, 5}})
	}
	s.staged, s.cheater = s.world.stage(p), slices.Max(p.dealers())
	return s
}

// shift has the cheater add offset(i) to the share that it deals to signer i.
func (s *scene) shift(offset func(i int) []mldsa.Element) {
	s.at(s.cheater, StepDeal, func(to int, payload []byte) []byte {
		share := make([]mldsa.Element, keyLength(s.Params)+checks)
		if err := mldsa.Unpack(share, payload); err != nil {
			panic(err)
		}
		if d := offset(to + 1); d != nil {
			mldsa.Add(share, share, d)
		}
		return mldsa.Pack(nil, share)
	})
}

// χ is what the cheater knows once the coins are open: the view of the frames
// that confirm it.
func (s *scene) χ() challenge {
	s.mu.Lock()
	defer s.mu.Unlock()
	return must(newChallenge(digest.Digest(s.frames(StepConfirmChi, -1)[0].frame[1:headerSize]), keyLength(s.Params)))
}

// addCombination adds ⟨χ, d⟩ to the three numbers that start a payload.
func (s *scene) addCombination(payload []byte, d []mldsa.Element) []byte {
	point, n := make([]mldsa.Element, checks), keyLength(s.Params)
	if err := mldsa.Unpack(point, payload[:checks*mldsa.ElementSize]); err != nil {
		panic(err)
	}
	mldsa.Add(point, point, s.χ().combine(d[:n], d[n:]))
	return append(mldsa.Pack(nil, point), payload[checks*mldsa.ElementSize:]...)
}

// shiftAll deals a consistent sharing of something else. A cheater that is a
// member opens as if its own share were shifted too.
func (s *scene) shiftAll(d []mldsa.Element) {
	s.shift(func(int) []mldsa.Element { return d })
	s.at(s.cheater, StepOpen, func(_ int, payload []byte) []byte { return s.addCombination(payload, d) })
}

// invisible returns a vector that no t_i shows. Before a genesis, when there is
// no A yet, that is a change to a blind.
func (s *scene) invisible() []mldsa.Element {
	if s.base != nil {
		return kernel(s.base.Key)
	}
	d := make([]mldsa.Element, keyLength(s.Params)+checks)
	d[len(d)-1] = 1
	return d
}

// fail requires the ceremony to end for reason at some honest participant, with
// no certificate at any, and with the old epoch whole. It returns that error.
func (s *scene) fail(t *testing.T, reason error) error {
	t.Helper()
	o := s.run(t.Context())
	var found error
	for seat, err := range o.errs {
		if seat == s.cheater {
			continue
		}
		if err == nil || o.certificates[seat] != nil {
			t.Fatalf("%s has finished the ceremony", s.Seats[seat].Name())
		}
		if errors.Is(err, reason) {
			found = err
		}
		if a, ok := errors.AsType[*Abort](err); ok && a.Reason == ErrView && len(a.Parties) > 0 {
			t.Errorf("two views differ, and %s blames %v", s.Seats[seat].Name(), a.Parties)
		}
		if got := s.homes[seat].now().Current; s.base == nil && got != nil || s.base != nil && got.Manifest.Hash() != s.base.Hash() {
			t.Errorf("%s has left its epoch", s.Seats[seat].Name())
		}
	}
	if found == nil {
		t.Fatalf("no honest participant stops for %q:\n%v", reason, errors.Join(o.errs...))
	}
	if s.base != nil {
		s.world.key(t, s.base)
		if s.Profile == group.ProfileCoordinator {
			s.world.sign(t, s.base)
		}
	}
	return found
}

func flipLast(_ int, payload []byte) []byte {
	payload[len(payload)-2] ^= 1
	return payload
}

func onlyTo(victim int, change func(int, []byte) []byte) func(int, []byte) []byte {
	return func(to int, payload []byte) []byte {
		if to != victim {
			return payload
		}
		return change(to, payload)
	}
}

func TestCheats(t *testing.T) {
	dealings := []variant{refreshMPC, reshareMPC, reshareAsync, reshareCoordinator, genesisAsync, genesisCoordinator}
	cheats := []struct {
		name     string
		variants []variant
		cheat    func(*scene)
		reason   Reason
		// never is a step at which no honest participant may have sent anything.
		never Step
	}{
		{"a polynomial of too high a degree", dealings, func(s *scene) {
			d := s.invisible()
			s.shift(func(i int) []mldsa.Element {
				term := make([]mldsa.Element, len(d))
				mldsa.Scale(term, d, mldsa.Element(i*i))
				return term
			})
		}, ErrDegree, StepSign},
		{"a wrong share to one member", dealings, func(s *scene) {
			d := s.invisible()
			s.shift(func(i int) []mldsa.Element { return map[int][]mldsa.Element{3: d}[i] })
		}, ErrDegree, StepSign},
		{"a refresh that is not of zero", []variant{refreshMPC, refreshCoordinator, {Refresh, group.ProfileAsync}}, func(s *scene) {
			s.shiftAll(s.invisible())
		}, ErrConstant, StepSign},
		{"a dealing shifted along the kernel", []variant{reshareMPC, reshareAsync, reshareCoordinator}, func(s *scene) {
			s.shiftAll(s.invisible())
		}, ErrConstant, StepSign},
		{"a shifted dealing, with a total to match", []variant{reshareMPC, reshareAsync}, func(s *scene) {
			d := s.invisible()
			s.shiftAll(d)
			s.at(s.cheater, StepTotal, func(_ int, payload []byte) []byte { return s.addCombination(payload, d) })
		}, ErrTotal, StepOpen},
		{"a wrong t_i", []variant{refreshMPC, genesisMPC}, func(s *scene) {
			s.at(s.cheater, StepOpen, func(_ int, payload []byte) []byte {
				clear(payload[len(payload)-2*mldsa.ElementSize:])
				return payload
			})
		}, ErrImages, StepSign},
		{"an empty dealing", []variant{refreshMPC}, func(s *scene) {
			s.at(s.cheater, StepDeal, func(int, []byte) []byte { return []byte{} })
		}, ErrMalformed, StepOpenChi},
		{"a short dealing", []variant{refreshMPC}, func(s *scene) {
			s.at(s.cheater, StepDeal, onlyTo(0, func(_ int, p []byte) []byte { return p[mldsa.ElementSize:] }))
		}, ErrMalformed, StepOpenChi},
		{"a long dealing", []variant{refreshMPC}, func(s *scene) {
			s.at(s.cheater, StepDeal, onlyTo(0, func(_ int, p []byte) []byte { return append(p, 0, 0, 0) }))
		}, ErrMalformed, StepOpenChi},
		{"a share that is not below q", []variant{refreshMPC}, func(s *scene) {
			s.at(s.cheater, StepDeal, onlyTo(0, func(_ int, p []byte) []byte { return append([]byte{0x01, 0xe0, 0x7f}, p[3:]...) }))
		}, ErrMalformed, StepOpenChi},
		{"two different χ", []variant{refreshMPC, reshareMPC, genesisAsync}, func(s *scene) {
			coin := make([]byte, digest.Size)
			s.edits[s.cheater] = func(to, _ int, frame []byte) ([]byte, bool) {
				if to == 0 && s.ours(s.cheater, frame) && Step(frame[0]) == StepCommitChi {
					other := commitCoin(digest.Digest(frame[1:headerSize]), s.cheater, coin)
					return append(frame[:headerSize], other[:]...), true
				}
				return frame, true
			}
			s.at(s.cheater, StepOpenChi, onlyTo(0, func(int, []byte) []byte { return coin }))
		}, ErrView, StepOpen},
		{"a confirmation of another χ", []variant{refreshMPC}, func(s *scene) {
			s.edits[s.cheater] = func(_, _ int, frame []byte) ([]byte, bool) {
				if s.ours(s.cheater, frame) && Step(frame[0]) == StepConfirmChi {
					frame[1] ^= 1
				}
				return frame, true
			}
		}, ErrView, StepOpen},
		{"a coin chosen after the others", []variant{refreshMPC, reshareAsync}, func(s *scene) {
			s.at(s.cheater, StepOpenChi, flipLast)
		}, ErrCoin, StepConfirmChi},
		{"a coin for ρ chosen after the others", []variant{genesisMPC}, func(s *scene) {
			s.at(s.cheater, StepOpenRho, flipLast)
		}, ErrCoin, StepDeal},
		{"another public key", []variant{genesisMPC, genesisAsync}, func(s *scene) {
			s.at(s.cheater, StepAnnounce, flipLast)
		}, ErrPublicKey, StepDeal},
		{"another public key for one member", []variant{genesisCoordinator}, func(s *scene) {
			s.at(s.cheater, StepAnnounce, onlyTo(0, func(_ int, p []byte) []byte { p[0] ^= 1; return p }))
		}, ErrView, StepOpenChi},
		{"an old share shifted along the kernel", []variant{reshareMPC, reshareAsync, reshareCoordinator}, func(s *scene) {
			s.cheater = slices.Max(s.chosen())
			secrets := s.participants[s.cheater].Secrets
			secrets.Share.Secret.AddScaled(unflatten(s.Params, s.invisible()), 1)
		}, ErrShares, StepDeal},
		{"an old share that is off by 1", []variant{reshareMPC, reshareCoordinator}, func(s *scene) {
			s.cheater = slices.Max(s.chosen())
			first := &s.participants[s.cheater].Secrets.Share.Secret.S1[0][0]
			*first = first.Add(1)
		}, ErrShares, StepDeal},
		{"an altered approval", []variant{reshareAsync}, func(s *scene) {
			s.cheater = slices.Max(s.chosen())
			s.at(s.cheater, StepHandOver, flipLast)
		}, ErrMalformed, StepDeal},
		{"an altered one-time key", []variant{reshareAsync}, func(s *scene) {
			s.at(s.cheater, StepOffer, flipLast)
		}, ErrMalformed, StepHandOver},
		{"a new identity that is an old one", []variant{refreshMPC}, func(s *scene) {
			s.at(s.cheater, StepHello, func(_ int, p []byte) []byte {
				return append(p[:len(p)-group.PublicIdentitySize], s.Seats[s.cheater].Identity.Bytes()...)
			})
		}, ErrMalformed, StepDeal},
		{"an opening that is not the committed share", []variant{refreshCoordinator}, func(s *scene) {
			s.at(s.cheater, StepOpenShare, flipLast)
		}, ErrOpening, StepSign},
		{"a wrong signature", []variant{refreshMPC, reshareMPC}, func(s *scene) {
			s.at(s.cheater, StepSign, flipLast)
			// An honest run would go on to erase its share, which a cheater need not.
			s.participants[s.cheater].Ledger = s.homes[s.cheater].backup().Ledger
		}, ErrSignature, 0},
	}
	for _, c := range cheats {
		for _, v := range c.variants {
			t.Run(c.name+"/"+v.String(), func(t *testing.T) {
				s := newScene(t, v)
				c.cheat(s)
				_ = s.fail(t, c.reason)
				if sent := s.frames(c.never, s.cheater); len(sent) > 0 {
					t.Errorf("%s went on to %s", s.Seats[sent[0].from].Name(), c.never)
				}
			})
		}
	}
}

func TestPairSeedsThatDiffer(t *testing.T) {
	s := newScene(t, refreshCoordinator)
	s.at(s.cheater, StepAnswerSeeds, onlyTo(0, flipLast))
	_ = s.fail(t, coordinator.ErrSeedsDiffer)
}

// lateBlinds opens with the blinds under which a dealing shifted by d is right.
type lateBlinds struct {
	*computedPart
	d []mldsa.Element
}

func (p lateBlinds) total(ctx context.Context, χ challenge) ([]mldsa.Element, error) {
	n, blinds := len(p.d)-checks, p.blinds.Own()
	mldsa.Add(blinds, blinds, χ.combine(p.d[:n], p.d[n:]))
	return p.computedPart.total(ctx, χ)
}

// A party that shifts its dealing would get through by picking its blinds once it
// knows χ. Its opening then contradicts the blinds that it has input.
func TestBlindsChosenAfterChi(t *testing.T) {
	for _, v := range []variant{reshareMPC, reshareAsync, genesisAsync} {
		t.Run(v.String(), func(t *testing.T) {
			s := newScene(t, v)
			d := s.invisible()
			s.shiftAll(d)
			s.plays = map[int]func(context.Context, *run) error{s.cheater: func(ctx context.Context, r *run) error {
				if err := r.hello(ctx); err != nil {
					return err
				}
				own, err := r.gatherKey(ctx)
				if err == nil {
					_, err = r.deal(ctx, lateBlinds{own.(*computedPart), d})
				}
				return err
			}}
			err := s.fail(t, ErrCompute)
			if failed, ok := abort.As(err); !ok || failed.Check != proof.CheckRelation {
				t.Errorf("the linear proof did not stop it: %v", err)
			}
			if !strings.Contains(err.Error(), s.Seats[s.cheater].Name()) {
				t.Errorf("the cheater is not named: %v", err)
			}
		})
	}
}

// A computing party that holds its blinds back never gets to see a coin.
func TestNoCoinBeforeBlindsAndShares(t *testing.T) {
	for name, step := range map[string]Step{"blinds": StepCompute, "shares": StepDeal} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				count := newScene(t, reshareAsync)
				last := 0
				count.edits[count.cheater] = func(_, seq int, frame []byte) ([]byte, bool) {
					if Step(count.steps[count.cheater].Load()) == StepCompute {
						last = seq
					}
					return frame, true
				}
				check(t, errors.Join(count.run(t.Context()).errs...))

				s := newScene(t, reshareAsync)
				s.edits[s.cheater] = func(to, seq int, frame []byte) ([]byte, bool) {
					if step == StepCompute {
						return frame, to != s.cheater-1 || seq < last
					}
					return frame, to != 0 || Step(s.steps[s.cheater].Load()) < StepDeal
				}
				s.participants[s.cheater].Patience = 1000 * time.Hour
				_ = s.fail(t, ErrMissing)
				if sent := s.frames(StepOpenChi, s.cheater); len(sent) > 0 {
					t.Errorf("%s opened its coin", s.Seats[sent[0].from].Name())
				}
			})
		})
	}
}

func TestEchoedCoin(t *testing.T) {
	coin, view := []byte("an honest participant's coin...."), digest.Of("view")
	if commitCoin(view, 0, coin) == commitCoin(view, 1, coin) || commitCoin(view, 0, coin) == commitCoin(digest.Of("other"), 0, coin) {
		t.Error("a commitment does not bind its sender and its ceremony")
	}
}

func TestReplay(t *testing.T) {
	// The first ceremony fails at its very end, so the second has the same base.
	earlier := func(t *testing.T) *scene {
		t.Helper()
		s := newScene(t, refreshMPC)
		s.at(s.cheater, StepSign, func(int, []byte) []byte { return []byte{} })
		s.participants[s.cheater].Ledger = s.homes[s.cheater].backup().Ledger
		_ = s.fail(t, ErrSignature)
		return s
	}
	t.Run("messages", func(t *testing.T) {
		old := earlier(t)
		for _, step := range []Step{StepHello, StepDeal, StepCommitChi, StepOpenChi, StepConfirmChi, StepOpen, StepSign} {
			s := &scene{staged: old.world.stage(old.world.refresh(old.base)), world: old.world, base: old.base, cheater: old.cheater}
			s.participants[s.cheater].Ledger = s.homes[s.cheater].backup().Ledger
			s.edits[s.cheater] = func(to, _ int, frame []byte) ([]byte, bool) {
				for _, f := range old.frames(step, -1) {
					if s.ours(s.cheater, frame) && Step(frame[0]) == step && f.from == s.cheater && f.to == to {
						return slices.Clone(f.frame), true
					}
				}
				return frame, true
			}
			reason := ErrView
			if step == StepHello {
				reason = ErrTerms
			}
			if a, _ := errors.AsType[*Abort](s.fail(t, reason)); a.Step != step {
				t.Errorf("a replay while %s was noticed while %s", step, a.Step)
			}
		}
	})
	t.Run("the whole ceremony", func(t *testing.T) {
		s := earlier(t)
		s.sent, s.edits[s.cheater] = nil, nil
		_ = s.fail(t, ErrNumber)
		if len(s.frames(StepDeal, -1)) > 0 {
			t.Error("shares were dealt")
		}
	})
	t.Run("consents", func(t *testing.T) {
		old := earlier(t)
		s := &scene{staged: old.world.stage(old.world.refresh(old.base)), world: old.world, base: old.base, cheater: -1}
		s.consents = old.consents
		_ = s.fail(t, ErrConsents)
	})
}

func TestNothingSecretWithoutConsents(t *testing.T) {
	forgeries := map[string]func(*scene) []Consent{
		"none":      func(*scene) []Consent { return nil },
		"T − 1":     func(s *scene) []Consent { return s.consents[:1] },
		"one twice": func(s *scene) []Consent { return []Consent{s.consents[0], s.consents[0]} },
		"renamed":   func(s *scene) []Consent { return []Consent{s.consents[0], {4, s.consents[0].Signature}} },
		"signer 0":  func(s *scene) []Consent { return []Consent{s.consents[0], {0, s.consents[0].Signature}} },
		"signer q+1": func(s *scene) []Consent {
			return []Consent{s.consents[0], {mldsa.Q + 1, s.consents[0].Signature}}
		},
		"another purpose": func(s *scene) []Consent {
			return []Consent{s.consents[0], {2, must(s.participants[1].Secrets.Identity.Sign(epochPurpose, s.Hash()))}}
		},
	}
	s := newScene(t, reshareCoordinator)
	honest := s.consents
	for name, forge := range forgeries {
		s.consents, s.cheater = honest, -1
		s.consents = forge(s)
		_ = s.fail(t, ErrConsents)
		if len(s.sent) != len(s.frames(StepHello, -1)) {
			t.Errorf("%s: something was sent after the first step", name)
		}
	}
}

func TestDisagreementIsNamed(t *testing.T) {
	changes := map[string]func(*Proposal){
		"the threshold is 3 there, and 2 here":                 func(p *Proposal) { p.Threshold = 3 },
		"the parameter set is ML-DSA-87 there, and ML-DSA-44":  func(p *Proposal) { p.Params = mldsa.MLDSA87 },
		"the rule on external μ is true there, and false here": func(p *Proposal) { p.ExternalMu = true },
		"the epoch number is 7 there, and 1 here":              func(p *Proposal) { p.Epoch = 7 },
		"the deadline is":          func(p *Proposal) { p.Deadline = p.Deadline.Add(time.Hour) },
		"the list of clients is":   func(p *Proposal) { p.Clients = []Client{{Name: "extra"}} },
		"the list of addresses is": func(p *Proposal) { p.Seats[0].Address = "elsewhere:1" },
	}
	s := newScene(t, genesisCoordinator)
	for want, change := range changes {
		other := *s.Proposal
		other.Seats = slices.Clone(other.Seats)
		change(&other)
		s.cheater, s.proposals[1] = 1, must(NewProposal(other))
		if err := s.fail(t, ErrTerms); !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "signer-2") {
			t.Errorf("got %q, want %q", err, want)
		}
		if len(s.sent) != len(s.frames(StepHello, -1)) {
			t.Errorf("%s: something was sent after the first step", want)
		}
	}
	// A disagreement spends no number.
	s.proposals[1] = s.Proposal
	check(t, errors.Join(s.run(t.Context()).errs...))
}

// Whichever step a participant falls silent at, every other one names it.
func TestSilenceIsNamed(t *testing.T) {
	for _, v := range []variant{refreshCoordinator, genesisMPC} {
		whole := newScene(t, v)
		check(t, errors.Join(whole.run(t.Context()).errs...))
		for step := StepHello; step <= StepSign; step++ {
			sends := slices.ContainsFunc(whole.frames(step, -1), func(f sentFrame) bool { return f.from == whole.cheater })
			if !sends && (v.op != Genesis || step != StepCompute && step != StepProve) {
				continue
			}
			t.Run(v.String()+"/"+step.String(), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					s := newScene(t, v)
					s.participants[s.cheater].Patience = 1000 * time.Hour
					s.edits[s.cheater] = func(_, _ int, frame []byte) ([]byte, bool) {
						if Step(s.steps[s.cheater].Load()) < step {
							return frame, true
						}
						<-time.After(500 * time.Hour) // It hangs, and keeps its connections open.
						return nil, false
					}
					for seat, err := range s.run(t.Context()).errs {
						if seat != s.cheater && (err == nil || !strings.Contains(err.Error(), string(ErrMissing)) || !strings.Contains(err.Error(), s.Seats[s.cheater].Name())) {
							t.Errorf("%s: %v", s.Seats[seat].Name(), err)
						}
					}
				})
			})
		}
	}
}

// With one bit changed in any message, a ceremony aborts or gives a sound epoch.
func TestAlteredMessages(t *testing.T) {
	for _, v := range []variant{refreshCoordinator, reshareCoordinator} {
		whole := newScene(t, v)
		check(t, errors.Join(whole.run(t.Context()).errs...))
		tried := map[Step]bool{}
		for _, f := range whole.sent {
			step := Step(f.frame[0])
			if tried[step] {
				continue
			}
			tried[step] = true
			s := newScene(t, v)
			s.edits[f.from] = func(to, _ int, frame []byte) ([]byte, bool) {
				if to == f.to && s.ours(f.from, frame) && Step(frame[0]) == step {
					frame[len(frame)*2/3] ^= 4
				}
				return frame, true
			}
			o := s.run(t.Context())
			if o.errs[f.to] == nil {
				t.Errorf("%s: a change while %s went unnoticed", v, step)
			}
			if c := o.certificates[f.from]; c != nil {
				s.world.key(t, c.Manifest)
			} else {
				s.world.key(t, s.base)
			}
		}
	}
}

func TestShareIndices(t *testing.T) {
	w, m := dealt(t, group.ProfileMPC, 2, 3)
	for _, holders := range [][]int{{0, 1}, {1, mldsa.Q}, {1, 1}, {1, mldsa.Q + 1}, {1, shamir.MaxShares + 2}, {-1, 2}} {
		if _, err := ProposeReshare(m, Change{Holders: holders}, w.terms()); err == nil {
			t.Errorf("holders %v are taken", holders)
		}
	}
	for _, index := range []int{0, 2, 4, mldsa.Q + 1} {
		p := *w.refresh(m)
		p.Operation, p.Seats = Reshare, slices.Clone(p.Seats)
		p.Seats[0].Chosen, p.Seats[1].Chosen = true, true
		must(NewProposal(p))
		p.Seats[0].New = group.Signer(index)
		if _, err := NewProposal(p); err == nil {
			t.Errorf("the first share may be dealt at the point %d", index)
		}
	}
}

// No round compares the views between the hello and the joint computation.
func TestTwoHellosSetNoComputingPartyAgainstAnother(t *testing.T) {
	s := newScene(t, reshareMPC)
	s.cheater = 2
	for seat := range s.participants {
		s.participants[seat].source = nil // the real preprocessing, whose keys depend on the view
	}
	s.at(s.cheater, StepHello, onlyTo(0, flipLast))
	for seat, err := range s.run(t.Context()).errs {
		if err == nil || errors.Is(err, ErrCompute) {
			t.Errorf("%s ends with %v", s.Seats[seat].Name(), err)
		}
	}
}
