package simulation

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/servicetest"
)

// step changes how the faulty behave, may set off mishaps, and does one thing.
func (h *history) step(rng *rand.Rand) {
	h.newConduct(rng, group.RoleSigner, group.RoleCoordinator, group.RoleServer)
	for range oneOf(rng, 0, 0, 1, 1, 2) {
		h.mishap(rng)
	}
	draw(rng, []weighted[func(*rand.Rand)]{
		{6, h.requests}, {3, h.refresh}, {3, h.reshare}, {3, h.keepRefreshes}, {2, h.show}, {1, h.squat}, {2, h.replay},
	})(rng)
	time.Sleep(oneOf(rng, 0, 0, 0, time.Second, 10*time.Second))
}

// mishap crashes or cuts off a machine within the next few flights, for a time
// that may outlast the step.
func (h *history) mishap(rng *rand.Rand) {
	up := slices.DeleteFunc(h.Machines(), func(m *machine) bool { return m.Node() == nil })
	if len(up) == 0 {
		return
	}
	m, other, side := oneOf(rng, up...), oneOf(rng, h.Machines()...), someOf(rng, h.Machines())
	kind := oneOf(rng, "crashes", "crashes", "is isolated", "cannot be heard by one", "is on one side of a partition")
	after, lasts := time.Duration(rng.Int64N(int64(30*h.delay))), oneOf(rng, 10*time.Millisecond, time.Second, 20*time.Second, 5*time.Minute)
	if _, busy := h.ailing.LoadOrStore(m, true); busy {
		return
	}
	h.mishaps.Go(func() {
		defer h.ailing.Delete(m)
		time.Sleep(after)
		h.tell("%s %s, for %v", m, kind, lasts)
		h.seen.add("mishap: a machine " + kind)
		switch kind {
		case "crashes":
			m.Stop()
			defer m.Start()
		case "is isolated":
			defer h.Isolate(m)()
		case "cannot be heard by one":
			h.tell("that is %s", other)
			defer h.Cut(m, other)()
		default:
			side = append(side, m)
			h.tell("that side is %v", side)
			for _, far := range h.Machines() {
				for _, near := range side {
					if !slices.Contains(side, far) {
						defer h.Cut(near, far)()
						defer h.Cut(far, near)()
					}
				}
			}
		}
		select {
		case <-time.After(lasts):
		case <-h.calm:
		}
	})
}

func (h *history) requests(rng *rand.Rand) {
	var wg sync.WaitGroup
	for range oneOf(rng, 1, 1, 2) {
		message := fmt.Sprint("message ", rng.Uint64())
		wg.Go(func() { h.outcome("a request among faults", h.sign(message, 20*time.Second)) })
	}
	wg.Wait()
}

// beside sometimes makes a request during a ceremony.
func (h *history) beside(rng *rand.Rand) (wait func()) {
	var wg sync.WaitGroup
	if after := time.Duration(rng.Int64N(int64(30 * h.delay))); rng.IntN(4) == 0 {
		wg.Go(func() {
			time.Sleep(after)
			h.outcome("a request among faults", h.sign("beside a ceremony", 20*time.Second))
		})
	}
	return wg.Wait
}

// proposeRefresh has m propose. The faulty first lift their holds, and so do the
// honest if their operators are lenient.
func (h *history) proposeRefresh(m *machine, lenient bool) (*ceremony.Proposal, error) {
	allowed := false
	for _, other := range h.Machines() {
		if other.Node() != nil && (lenient || !h.honest(other)) && other.Epochs().Hold() != "" {
			allowed = other.AllowRefresh() == nil && h.honest(other) || allowed
		}
	}
	if allowed {
		h.tell("the operators allow a refresh")
		h.setbacks++
	}
	p, err := m.ProposeRefresh()
	if err == nil {
		h.tell("%s proposes a refresh from epoch %d to %d", m, p.Base.Epoch, p.Epoch)
		h.proposals[p.Hash()] = p
	}
	return p, err
}

func (h *history) refresh(rng *rand.Rand) {
	r := h.latest()
	proposer := r.holders[oneOf(rng, r.Parties()...)]
	defer h.beside(rng)()
	p, err := h.proposeRefresh(proposer, rng.IntN(3) == 0)
	if err == nil {
		_, err = proposer.Carry(p)
	}
	h.outcome("a refresh", err)
}

// keep has f go along with p until it alone has the certificate.
func (h *history) keep(f *machine, p *ceremony.Proposal) (done func()) {
	for _, other := range h.faulty {
		other.Store(nil)
	}
	// It mostly hangs up once it has the signatures, which costs less than timeouts.
	hangUp := sync.OnceFunc(func() { time.AfterFunc(5*h.delay, func() { h.Drop(f, nil) }) })
	undo := h.Tap(nil, f, func(m *servicetest.Message) {
		if len(m.Frame) == 1+digest.Size+group.SignatureSize && (h.seed+p.Epoch)%8 > 0 {
			hangUp()
		}
	})
	kept := f.Keep(p)
	return func() {
		undo()
		if c := kept(); c != nil {
			h.tell("%s keeps epoch %d", f, p.Epoch)
			h.seen.add("kept certificates of a " + p.Operation.String())
			h.kept = append(h.kept, c)
		}
	}
}

func (h *history) keepRefresh(f *machine, lenient bool) {
	if p, err := h.proposeRefresh(f, lenient); err == nil {
		done := h.keep(f, p)
		_, _ = f.Carry(p) // it is meant to fail
		done()
	}
}

func (h *history) keepRefreshes(rng *rand.Rand) {
	f := oneOf(rng, h.cheats(group.RoleSigner)...)
	for range oneOf(rng, 1, 2) {
		h.keepRefresh(f, rng.IntN(3) == 0)
	}
	if rng.IntN(2) == 0 {
		h.show(rng)
	}
}

// show has a cheat hand each of its kept certificates to some machines.
func (h *history) show(rng *rand.Rand) {
	f := oneOf(rng, h.cheats(group.RoleSigner)...)
	for _, i := range rng.Perm(len(h.kept)) {
		h.showTo(f, h.kept[i], someOf(rng, h.Machines())...)
	}
}

func (h *history) showTo(f *machine, c *ceremony.Certificate, machines ...*machine) {
	defer h.faulty[f].Store(h.faulty[f].Swap(nil))
	for _, to := range machines {
		if _, ailing := h.ailing.Load(to); ailing {
			continue // its daemon may start while Show writes to its home
		}
		what := fmt.Sprintf("%s shows epoch %d to %s", f, c.Manifest.Epoch, to)
		if h.seen.add("showings of a kept certificate"); to == h.Client().Machine {
			h.tell("%s: %v", what, f.ShowClient(c, h.Client()))
		} else {
			h.tell("%s: %v", what, f.Show(c, to))
		}
	}
}

// squat has a cheat start a refresh at some seats only, and hang up or stay.
func (h *history) squat(rng *rand.Rand) {
	f := oneOf(rng, h.cheats(group.RoleSigner)...)
	p, err := h.proposeRefresh(f, false)
	if err != nil {
		return
	}
	seats := h.seated(p)
	consents, _ := f.AskConsents(p, seats[:p.Base.Signers()]...) // with too few, the seats must refuse
	for _, at := range someOf(rng, seats) {
		h.tell("%s starts epoch %d at %s", f, p.Epoch, at)
		h.seen.add("seats squatted")
		time.AfterFunc(oneOf(rng, time.Second, time.Minute), f.StartAt(at, p, consents).HangUp)
	}
}

// replay has the faulty make some of their calls again, of any age, at times to
// another machine.
func (h *history) replay(rng *rand.Rand) {
	h.requests(rng)
	h.mu.Lock()
	sent := slices.DeleteFunc(slices.Clone(h.overheard), func(m *servicetest.Message) bool { return m.Reply || m.Body == nil })
	h.mu.Unlock()
	var wg sync.WaitGroup
	for range min(len(sent), 6) {
		one := oneOf(rng, sent...)
		call := slices.DeleteFunc(slices.Clone(sent), func(m *servicetest.Message) bool { return m.Call != one.Call })
		if other := oneOf(rng, h.Machines()...); rng.IntN(4) == 0 {
			call[0] = &servicetest.Message{From: one.From, To: other, Method: one.Method, Body: call[0].Body}
		}
		h.tell("%s replays %s to %s", one.From, one.Method, call[0].To)
		h.seen.add("calls replayed")
		wg.Go(func() {
			ctx, cancel := context.WithTimeout(h.ctx, 2*time.Second)
			defer cancel()
			_, _ = servicetest.Replay(ctx, call...) // what it may not bring is watched for elsewhere
		})
	}
	wg.Wait()
}

// reshare has the honest operators make a change that leaves the anchor its seat,
// and the faulty fewer than T.
func (h *history) reshare(rng *rand.Rand) {
	e := h.current(h.anchor)
	r := h.rosterOf(e.Manifest)
	_, faulty := h.sides(r)
	target := oneOf(rng, slices.DeleteFunc(r.Parties(), func(p group.Party) bool { return p == e.Party })...)
	var change ceremony.Change
	switch kind := rng.IntN(4); {
	case kind == 0 && target.Role == group.RoleSigner && r.Signers() > r.Threshold:
		change.Remove = []int{target.Index}
	case kind == 1 && r.Signers() < 5:
		_, card := h.Enrol(group.RoleSigner)
		change.Add = []*ceremony.Card{card}
	case kind == 2 && r.Profile != group.ProfileMPC && r.Signers() > 3 && len(faulty) < 2:
		change.Threshold = 5 - r.Threshold // 2 and 3 change places
	default:
		_, card := h.Enrol(target.Role)
		change.Replace = map[group.Party]*ceremony.Card{target: card}
	}
	wait := h.beside(rng)
	h.setbacks++
	keeps := rng.IntN(3) == 0
	h.outcome("a reshare", h.carryReshare(change, func(p *ceremony.Proposal) func() {
		seats := h.seated(p)
		if i := slices.IndexFunc(seats, func(m *machine) bool { return !h.honest(m) }); keeps && i >= 0 {
			return h.keep(seats[i], p)
		}
		return func() {}
	}))
	wait()
	if keeps && rng.IntN(2) == 0 {
		h.show(rng)
	}
}

// carryReshare has the anchor propose and carry a change. meddle is called once
// the operators have consented, and what it returns once the ceremony is over.
func (h *history) carryReshare(change ceremony.Change, meddle func(*ceremony.Proposal) (done func())) error {
	p, err := h.anchor.ProposeReshare(change)
	if err != nil {
		return err
	}
	h.proposals[p.Hash()] = p
	seats := h.seated(p)
	h.tell("%s proposes a reshare from epoch %d to %d, with T = %d and seats for %v", h.anchor, p.Base.Epoch, p.Epoch, p.Threshold, seats)
	var refusals error
	for i, base := 1, h.rosterOf(p.Base); i <= base.Signers(); i++ {
		refusals = errors.Join(refusals, base.holders[group.Signer(i)].Consent(p))
	}
	defer meddle(p)()
	for i, m := range seats {
		if p.Seats[i].Newcomer() {
			h.joining[m] = p
			wait := m.Join(p)
			defer func() { h.outcome("a join", wait()) }()
		}
	}
	if _, err = h.anchor.Carry(p); err != nil {
		return errors.Join(err, refusals)
	}
	return nil
}
