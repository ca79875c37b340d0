package simulation

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/shamir"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/servicetest"
	"github.com/quorate/quorate/internal/transport/rpc/asyncpb"
)

// checkKey requires that every honest signer of the highest accepted epoch has its
// share on disk, and that T shares give the first epoch's key.
func (h *history) checkKey() {
	r := h.latest()
	honest, faulty := h.sides(r)
	var signers []int
	var shares []mldsa.ShamirShare
	for _, i := range slices.Concat(honest, faulty[:max(r.Threshold-len(honest), 0)]) {
		m := r.holders[group.Signer(i)]
		var secrets *group.Secrets
		e, err := m.Home.Epoch(r.Epoch)
		if err == nil {
			secrets, err = m.Home.Secrets(e)
		}
		if err == nil {
			err = secrets.Check(r.Manifest)
		}
		if err != nil && h.honest(m) {
			h.broken("%s has lost its share of epoch %d: %v", m, r.Epoch, err)
		}
		if err != nil {
			return
		}
		signers, shares = append(signers, i), append(shares, secrets.Share.Secret)
	}
	secret, err := shamir.CombineSecret(signers, shares, r.Threshold)
	if err == nil {
		err = h.Dealt.Manifest.Key.CheckSecret(secret)
	}
	if err != nil {
		h.broken("the shares of epoch %d do not give the key: %v", r.Epoch, err)
	}
}

// meet waits until the honest parties of the latest epoch all serve it. Newcomers
// to it run join again, as they have been told to.
func (h *history) meet() (r roster, met bool) {
	h.hearClient()
	var late []*machine
	for pause := time.Second / 4; pause < 5*time.Minute; pause *= 4 {
		r, late = h.latest(), nil
		for _, p := range r.Parties() {
			m := r.holders[p]
			if h.joining[m] != nil && m.Node() == nil {
				if _, err := m.Home.Current(); err == nil {
					m.Start()
				} else {
					h.outcome("a second join", m.Join(h.joining[m])())
				}
			}
			if n := m.Node(); (h.honest(m) || p.Role != group.RoleSigner) && (n == nil || n.Manifest().Hash() != r.Hash()) {
				late = append(late, m)
			}
		}
		if late == nil {
			return r, true
		}
		time.Sleep(pause)
	}
	h.broken("%v do not reach epoch %d", late, r.Epoch)
	return r, false
}

// hearClient has a client that alone was shown the latest epoch make a request,
// since only then does it pass the certificate on. That request may have to fail,
// if the epoch needs a newcomer.
func (h *history) hearClient() {
	r := h.latest()
	for _, m := range h.Machines() {
		if epochs, _ := m.Home.Certified(); m != h.Client().Machine && h.honest(m) && slices.Contains(epochs, r.Epoch) {
			return
		}
	}
	honest, _ := h.sides(r)
	if len(honest) >= r.Threshold && !slices.ContainsFunc(slices.Collect(maps.Values(r.holders)), func(m *machine) bool { return m.Node() == nil }) {
		h.mustSign("in an epoch that only it has")
	} else {
		h.outcome("a request in an epoch that only the client has", h.sign("ahead", time.Minute))
	}
}

// checkSigning requires that one request succeeds if the honest are a quorum.
func (h *history) checkSigning(rng *rand.Rand) {
	h.newConduct(rng, group.RoleSigner)
	r, met := h.meet()
	if honest, _ := h.sides(r); met && len(honest) >= r.Threshold {
		h.mustSign("past the faulty")
	}
}

func (h *history) mustSign(message string) {
	var timeout time.Duration
	if h.Dealt.Manifest.Profile == group.ProfileAsync {
		timeout = 15 * time.Minute // its default is made for people
	}
	h.seen.add("signatures required")
	if err := h.sign(message, timeout); err != nil {
		h.broken("the honest are a quorum, and the client gets no signature %s: %v", message, err)
	}
}

// checkRemoval requires that an honest quorum removes all the faulty signers, in as
// few proposals as docs/protocol/ceremony.md says, and then signs.
func (h *history) checkRemoval(rng *rand.Rand) {
	tactic := oneOf(rng, "none", "none", "none", "squats", "squats", "shows", "shows", "voids")
	for proposals := 0; ; proposals++ {
		r, met := h.meet()
		honest, faulty := h.sides(r)
		switch {
		case !met || len(honest) < r.Threshold || len(faulty) == 0 && proposals == 0:
			return
		case len(faulty) == 0:
			h.seen.add(fmt.Sprint("removals that took this many proposals: ", proposals))
			h.mustSign("after the removal")
			return
		case proposals == 3+h.setbacks:
			h.broken("%d proposals have not removed signers %v", proposals, faulty)
			return
		}
		h.newConduct(rng, group.RoleSigner)
		f := r.holders[group.Signer(faulty[0])]
		switch tactic {
		case "squats":
			h.squat(rng)
		case "voids":
			h.keepRefresh(f, false)
			h.keepRefresh(f, false)
		}
		h.outcome("a proposal to remove", h.carryReshare(ceremony.Change{Remove: faulty}, func(*ceremony.Proposal) func() {
			next := slices.IndexFunc(h.kept, func(c *ceremony.Certificate) bool { return c.Manifest.Epoch > r.Epoch })
			if tactic == "voids" && next >= 0 {
				h.showTo(f, h.kept[next], slices.DeleteFunc(h.Machines(), func(m *machine) bool { return m.Node() == nil })...)
			} else if tactic == "shows" {
				h.show(rng)
			}
			return func() {}
		}))
		if h.latest().Epoch == r.Epoch {
			time.Sleep(time.Minute) // an operator reads the error
		}
	}
}

var (
	cheated     = regexp.MustCompile(`^(signer-\d+) cheated`)
	failedCheck = regexp.MustCompile(`^\S+ reports that (signer-\d+) failed a check`)
	aborted     = regexp.MustCompile(`^the ceremony was aborted while [^:]+: ([^:(]+?)(?: \(([^)]+)\))?(?::|\n|$)`)
	// innocent are the reasons for an abort that accuse nobody.
	innocent = []ceremony.Reason{ceremony.ErrMissing, ceremony.ErrLost, ceremony.ErrReported, ceremony.ErrTerms, ceremony.ErrStorage}
)

// checkBlame requires that no honest party's logs say, on its own word, that an
// honest one has cheated. To say that one was silent is no accusation.
func (h *history) checkBlame() {
	for _, m := range h.Machines() {
		if !h.honest(m) {
			continue
		}
		if strings.Contains(m.Log(), "the other server failed a check") {
			h.judge(m, "the other server failed a check", h.cheats(group.RoleServer))
		}
		if m.Log() == "" {
			continue // it has never run a daemon
		}
		for _, e := range m.Audit() {
			if e.Event == audit.Failed {
				h.checkEntry(m, e)
			}
		}
	}
}

func (h *history) checkEntry(m *machine, e audit.Entry) {
	for _, accusation := range []*regexp.Regexp{cheated, failedCheck} {
		if found := accusation.FindStringSubmatch(e.Detail); found != nil && (e.Operation == "blame" || e.Operation == "mpc run") {
			epoch, err := m.Home.Epoch(e.Epoch)
			place, badName := group.ParseParty(found[1])
			if err != nil || badName != nil {
				h.t.Fatal(err, badName)
			}
			h.judge(m, e.Detail, []*machine{h.rosterOf(epoch.Manifest).holders[place]})
		}
	}
	found := aborted.FindStringSubmatch(e.Detail)
	if found == nil || slices.Contains(innocent, ceremony.Reason(found[1])) {
		return
	}
	for hash, p := range h.proposals {
		if hash.String() != e.Request {
			continue
		}
		var suspects []*machine
		for i, holder := range h.seated(p) {
			if found[2] == "" || strings.Contains(", "+found[2]+", ", ", "+p.Seats[i].Name()+", ") {
				suspects = append(suspects, holder)
			}
		}
		h.judge(m, e.Detail, suspects)
	}
}

// judge requires that one of an accusation's suspects is faulty.
func (h *history) judge(accuser *machine, accusation string, suspects []*machine) {
	h.seen.add("accusations judged in " + string(h.Dealt.Manifest.Profile))
	if !slices.ContainsFunc(suspects, func(m *machine) bool { return !h.honest(m) }) {
		h.broken("%s blames the honest %v: %s", accuser, suspects, accusation)
	}
}

// watchStanding is checkBlame for what two honest servers say of the approvals.
func (h *history) watchStanding(m *servicetest.Message) {
	reply, ok := m.Body.(interface{ GetStanding() *asyncpb.Standing })
	if !ok || len(h.cheats(group.RoleServer)) > 0 {
		return
	}
	// The faulty alter only what is signed, so no approval that arrives is wrong.
	if s := reply.GetStanding(); len(s.GetSetAside())+len(s.GetDenied())+int(s.GetFailedSetCount()) > 0 {
		h.broken("%s finds fault with a sound approval: %v", m.From, s)
	}
}
