package simulation

import (
	"context"
	"crypto/mldsa"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/servicetest"
)

type machine = servicetest.Machine

// A history is one group's life: some steps, and then a calm in which only the
// faulty signers still misbehave.
type history struct {
	*servicetest.Group
	t     *testing.T
	ctx   context.Context // ends at the first broken promise
	abort context.CancelFunc
	seed  uint64
	seen  *tally
	began time.Time
	delay time.Duration // of the network, each way

	// faulty are fewer than T signers, and at times a coordinator or server too.
	faulty map[*machine]*atomic.Pointer[conduct]
	unhush map[*machine]func()
	// anchor is an honest signer that has a seat in every reshare. So no two
	// branches can both go on, and no fork excuses a group that does not sign.
	anchor *machine

	proposals map[digest.Digest]*ceremony.Proposal
	rosters   map[digest.Digest]roster
	joining   map[*machine]*ceremony.Proposal
	kept      []*ceremony.Certificate
	// setbacks counts the reshares and allowed refreshes, each of which may void a removal.
	setbacks int

	ailing  sync.Map // the machines that have a mishap
	mishaps sync.WaitGroup
	calm    chan struct{}
	nonces  nonceWatch

	mu        sync.Mutex
	story     []string
	overheard []*servicetest.Message // what the faulty have sent
}

func newHistory(t *testing.T, g *servicetest.Group, seed uint64, seen *tally) *history {
	h := &history{
		Group: g, t: t, seed: seed, seen: seen, began: time.Now(), calm: make(chan struct{}),
		faulty: map[*machine]*atomic.Pointer[conduct]{}, unhush: map[*machine]func(){}, rosters: map[digest.Digest]roster{},
		proposals: map[digest.Digest]*ceremony.Proposal{}, joining: map[*machine]*ceremony.Proposal{},
	}
	h.ctx, h.abort = context.WithCancel(t.Context())
	t.Cleanup(func() {
		if t.Failed() {
			command := "go test"
			if ideal {
				command += " -overlay internal/dev/simulation/testdata/ideal.json"
			}
			t.Logf("seed %d went:\n%s\nplay it again, with other keys and scheduling:\n\t%s ./internal/dev/simulation -count 10 -simulation.seed %[1]d -simulation.count 1",
				seed, strings.Join(h.story, "\n"), command)
		}
	})
	return h
}

func (h *history) tell(format string, args ...any) {
	h.mu.Lock()
	defer h.mu.Unlock()
	line := strings.ReplaceAll(fmt.Sprintf(format, args...), "\n", " | ")
	h.story = append(h.story, fmt.Sprintf("%12v %.600s", time.Since(h.began).Round(time.Millisecond), line))
}

// outcome records how something went that is allowed to fail.
func (h *history) outcome(what string, err error) {
	if err != nil {
		h.tell("%s has failed: %v", what, err)
		h.seen.add(what + ": failed")
		return
	}
	h.tell("%s is done", what)
	h.seen.add(what + ": done")
}

// broken reports a broken promise, from any goroutine.
func (h *history) broken(format string, args ...any) {
	if h.ctx.Err() != nil && h.t.Failed() {
		return // the rest follows from the first
	}
	h.t.Errorf(format, args...)
	h.tell("BROKEN: "+format, args...)
	h.abort()
}

func (h *history) honest(m *machine) bool { return h.faulty[m] == nil }

func (h *history) play(rng *rand.Rand) {
	h.cast(rng)
	defer h.mishaps.Wait()
	endMishaps := sync.OnceFunc(func() { close(h.calm) })
	defer endMishaps()
	for i := range 1 + rng.Uint64N(4) {
		if h.ctx.Err() == nil {
			h.step(rand.New(rand.NewPCG(h.seed, 1+i)))
			h.checkKey()
		}
	}
	endMishaps()
	h.mishaps.Wait()
	for _, check := range []func(*rand.Rand){h.becalm, h.checkSigning, h.checkRemoval} {
		if h.ctx.Err() == nil {
			check(rng)
			h.checkKey()
		}
	}
	h.checkBlame()
}

// cast chooses who is faulty, and starts the group.
func (h *history) cast(rng *rand.Rand) {
	m, members := h.Dealt.Manifest, h.Members()
	order := rng.Perm(m.Signers())
	h.anchor = members[order[0]]
	var faulty []*machine
	for _, i := range order[1:m.Threshold] {
		faulty = append(faulty, members[i])
	}
	if hubs := members[m.Signers():]; len(hubs) > 0 && rng.IntN(5) == 0 {
		faulty = append(faulty, oneOf(rng, hubs...))
	}
	h.Tap(nil, nil, h.watch) // first, so that it sees what was really sent
	for _, f := range faulty {
		h.faulty[f] = new(atomic.Pointer[conduct])
		h.Tap(f, nil, h.misbehave)
		if h.unhush[f] = func() {}; rng.IntN(3) > 0 {
			h.tell("%s passes no certificate on", f)
			h.unhush[f] = f.Hush()
		}
	}
	h.delay = oneOf(rng, 200*time.Microsecond, time.Millisecond, time.Millisecond, 10*time.Millisecond)
	h.Delay(nil, nil, h.delay)
	h.tell("%v are faulty, and the delay is %v", faulty, h.delay)
	h.Start()
}

// becalm ends the misdeeds of a coordinator or server, which can stop anything.
func (h *history) becalm(rng *rand.Rand) {
	h.tell("the network is whole, and all the honest are up")
	for _, hub := range h.cheats(group.RoleCoordinator, group.RoleServer) {
		h.faulty[hub].Store(nil)
		h.unhush[hub]()
		hub.Restart()
	}
	h.show(rng)
}

// cheats lists the faulty machines that began in one of the roles.
func (h *history) cheats(roles ...group.Role) (found []*machine) {
	for i, p := range h.Dealt.Manifest.Parties() {
		if m := h.Machines()[i]; !h.honest(m) && slices.Contains(roles, p.Role) {
			found = append(found, m)
		}
	}
	return found
}

// A roster is an epoch, and the machines that have its places.
type roster struct {
	*group.Manifest
	holders map[group.Party]*machine
}

// rosterOf follows the proposals that led to m.
func (h *history) rosterOf(m *group.Manifest) roster {
	r, known := h.rosters[m.Hash()]
	if known {
		return r
	}
	r = roster{m, map[group.Party]*machine{}}
	h.rosters[m.Hash()] = r
	if m.Hash() == h.Dealt.Manifest.Hash() {
		for i, p := range m.Parties() {
			r.holders[p] = h.Machines()[i]
		}
		return r
	}
	for _, other := range h.Machines() {
		data, _ := other.Home.Certificate(m.Epoch) // no data does not parse
		if c, err := ceremony.ParseCertificate(data); err == nil && c.Manifest.Hash() == m.Hash() {
			for i, holder := range h.seated(c.Proposal) {
				if seat := c.Proposal.Seats[i]; !seat.Leaves() {
					r.holders[seat.New] = holder
				}
			}
			return r
		}
	}
	h.t.Fatalf("no home has the certificate of epoch %d", m.Epoch)
	return r
}

// seated returns the machine of each seat.
func (h *history) seated(p *ceremony.Proposal) (seats []*machine) {
	base, machines := h.rosterOf(p.Base), h.Machines()
	for _, seat := range p.Seats {
		holder := base.holders[seat.Old]
		if seat.Newcomer() {
			holder = machines[slices.IndexFunc(machines, func(m *machine) bool { return m.Address() == seat.Address })]
		}
		seats = append(seats, holder)
	}
	return seats
}

func (h *history) current(m *machine) *store.Epoch {
	e, err := m.Home.Current()
	if err != nil {
		h.t.Fatal(err)
	}
	return e
}

// latest returns the highest epoch that an honest home has accepted.
func (h *history) latest() roster {
	synctest.Wait()
	latest := h.Dealt.Manifest
	for _, m := range h.Machines() {
		if epochs, _ := m.Home.Certified(); h.honest(m) && slices.Max(append(epochs, 0)) > latest.Epoch {
			latest = h.current(m).Manifest
		}
	}
	return h.rosterOf(latest)
}

// sides returns the numbers of an epoch's honest signers, and of its faulty ones.
func (h *history) sides(r roster) (honest, faulty []int) {
	for i := 1; i <= r.Signers(); i++ {
		if h.honest(r.holders[group.Signer(i)]) {
			honest = append(honest, i)
		} else {
			faulty = append(faulty, i)
		}
	}
	return honest, faulty
}

// sign has the client ask once. With no timeout, it waits as long as is the default.
func (h *history) sign(message string, timeout time.Duration) error {
	result, err := h.Client().Sign(h.ctx, request.Input{Message: request.Bytes([]byte(message))}, client.Options{Timeout: timeout})
	if err != nil {
		return err
	}
	if mldsa.Verify(h.Dealt.Manifest.Key.Std(), []byte(message), result.Signature, nil) != nil {
		h.broken("the client has taken a bad signature")
	}
	h.watchSignature(result.Signature)
	return nil
}
