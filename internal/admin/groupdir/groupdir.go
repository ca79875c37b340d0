// Package groupdir holds ceremonies among the homes of one key directory, all
// within this process, and keeps the directory's names and files in step.
//
// While one is under way the directory has a work area, with the newcomers' homes
// and any home that is being renamed. [Settle] finishes whatever a crash left.
package groupdir

import (
	"context"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/protocol/ceremony"
)

// window is the deadline of a proposal that is carried out at once.
const window = 24 * time.Hour

// Options are what a ceremony in a directory needs from its caller.
type Options struct {
	// Passphrase unlocks the homes.
	Passphrase store.Passphrase
	// NewPassphrase returns that of new homes, or nil for none. It is told
	// whether the present homes have one, and called only if a home is made.
	NewPassphrase func(protected bool) ([]byte, error)
	// Progress, if it is set, is told of each step.
	Progress func(string)

	// Only tests set these, to make writes and renames fail.
	files  func(path string) store.FS
	rename func(from, to string) error
}

func (o *Options) fs(path string) store.FS {
	if o.files != nil {
		return o.files(path)
	}
	return store.Dir(path)
}

// Result is a ceremony's outcome.
type Result struct {
	Certificate *ceremony.Certificate
	// Notes say what became of homes that left or could not be used.
	Notes []string
}

// A seated home is one participant.
type seated struct {
	ledger  *ceremony.Ledger
	secrets *group.Secrets
}

// hold runs the ceremony of p. homes is in the order of the seats.
func hold(ctx context.Context, p *ceremony.Proposal, homes []seated, progress func(string)) (*ceremony.Certificate, error) {
	entry := audit.Entry{
		Event: audit.Allowed, Operation: p.Operation.String(), Request: p.Hash().String(), Epoch: p.Epoch,
		Detail: "with every party in one process",
	}
	names := group.Names{}
	for i, h := range homes {
		names[p.Seats[i].Old] = h.ledger.Home().Name()
	}
	entry.Joined, entry.Left = p.Turnover(names)
	logs, errs := make([]*audit.Log, len(homes)), make([]error, len(homes))
	each(len(homes), func(i int) {
		if logs[i], errs[i] = audit.Open(homes[i].ledger.Home().Path(store.AuditFile)); errs[i] == nil {
			errs[i] = logs[i].Append(ctx, entry)
		}
	})

	var c *ceremony.Certificate
	err := fault.Refused(ceremony.FirstCause(errs))
	if err == nil {
		participants := make([]ceremony.Participant, len(homes))
		for i, h := range homes {
			// Nobody can go missing here, and a large group is slow on one machine.
			participants[i] = ceremony.Participant{Ledger: h.ledger, Secrets: h.secrets, Patience: window}
		}
		if progress != nil {
			participants[0].Progress = func(step ceremony.Step) { progress(step.String()) }
		}
		c, err = ceremony.Together(ctx, link.Meshes(len(homes)), p, participants)
	}
	each(len(logs), func(i int) {
		if logs[i] != nil {
			logs[i].Note(entry.Result(err))
			_ = logs[i].Close() // A result permits nothing, so losing one changes no outcome.
		}
	})
	return c, err
}

func each(n int, do func(i int)) {
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { do(i) })
	}
	wg.Wait()
}

// enrol gives an empty home a fresh identity.
func enrol(home *store.Home) (seated, error) {
	id, err := group.NewIdentity()
	if err != nil {
		return seated{}, err
	}
	return seated{ceremony.NewLedger(home), &group.Secrets{Identity: id}}, home.SetIdentity(id)
}

// Generate has the parties of a plan make a key in a genesis, with no dealer in
// profiles mpc and async. homes has an unlocked home with no epoch for each.
func Generate(ctx context.Context, homes map[group.Party]*store.Home, plan group.Plan, params *mldsa.Params, progress func(string)) (*group.Manifest, error) {
	roster := ceremony.Roster{Params: params, Profile: plan.Profile, Threshold: plan.Threshold, ExternalMu: plan.ExternalMu}
	var seats []seated
	defer func() { wipe(seats) }()
	for _, party := range plan.Profile.Parties(plan.Signers) {
		h, err := enrol(homes[party])
		if err != nil {
			return nil, err
		}
		seats = append(seats, h)
		roster.Cards = append(roster.Cards, &ceremony.Card{Role: party.Role, Identity: h.secrets.Identity.Public()})
	}
	p, err := ceremony.ProposeGenesis(roster, ceremony.Terms{Epoch: 1, Deadline: time.Now().Add(window)})
	if err != nil {
		return nil, err
	}
	if err := p.CheckMemory(0); err != nil {
		return nil, err
	}
	c, err := hold(ctx, p, seats, progress)
	if err != nil {
		return nil, err
	}
	return c.Manifest, nil
}

func wipe(homes []seated) {
	for _, h := range homes {
		if h.secrets != nil {
			h.secrets.Wipe()
		}
	}
}
