// Package groupdir holds ceremonies among the homes of one key directory, all
// within this process, and keeps the directory's names and files in step.
//
// While one is under way the directory has a work area, with the newcomers' homes
// and any home that is being renamed. [Settle] finishes whatever a crash left.
package groupdir

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/ceremony"
	"github.com/quorate/quorate/internal/ceremony/addressbook"
	"github.com/quorate/quorate/internal/fault"
	"github.com/quorate/quorate/internal/group"
	"github.com/quorate/quorate/internal/link"
	"github.com/quorate/quorate/internal/node/audit"
	"github.com/quorate/quorate/internal/store"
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
	// Progress, if it is set, is called as each step begins.
	Progress func(ceremony.Step)

	// files is set by tests only, to make writes fail.
	files func(path string) store.FS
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
func hold(ctx context.Context, p *ceremony.Proposal, homes []seated, o *Options) (*ceremony.Certificate, error) {
	entry := audit.Entry{
		Event: audit.Allowed, Operation: p.Operation.String(), Request: p.Hash().String(), Epoch: p.Epoch,
		Detail: "with every party in one process",
	}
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
		participants[0].Progress = o.Progress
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

// enrol makes a home with a fresh identity and no epoch.
func enrol(files store.FS, passphrase []byte) (seated, error) {
	home, err := store.Create(files, passphrase)
	if err != nil {
		return seated{}, err
	}
	id, err := group.NewIdentity()
	if err != nil {
		return seated{}, err
	}
	return seated{ceremony.NewLedger(home), &group.Secrets{Identity: id}}, home.SetIdentity(id)
}

// Generate makes a key with no dealer, and writes every party's home and a
// client's into the empty directory dir. peers has an address for each party.
func Generate(ctx context.Context, dir string, roster ceremony.Roster, signers int, peers map[group.Party]string, o Options) (*group.Manifest, error) {
	if roster.Profile == group.ProfileCoordinator {
		return nil, fault.Input(errors.New("the coordinator sees the key anyway, so it is its dealer; choose profile mpc or async for a key with no dealer"))
	}
	if err := group.CheckSize(roster.Threshold, signers); err != nil {
		return nil, err
	}
	passphrase, err := o.NewPassphrase(true)
	if err != nil {
		return nil, err
	}
	defer clear(passphrase)

	parties := append(roster.Profile.Parties(signers), group.Client)
	homes := make([]seated, 0, len(parties))
	defer func() { wipe(homes) }()
	roster.Cards = nil
	for _, party := range parties {
		h, err := enrol(o.fs(filepath.Join(dir, party.String())), passphrase)
		if err != nil {
			return nil, err
		}
		card := &ceremony.Card{Role: party.Role, Identity: h.secrets.Identity.Public(), Address: peers[party]}
		if party == group.Client {
			card.Name = party.String()
		}
		homes, roster.Cards = append(homes, h), append(roster.Cards, card)
	}
	p, err := ceremony.ProposeGenesis(roster, ceremony.Terms{Epoch: 1, Deadline: time.Now().Add(window)})
	if err != nil {
		return nil, err
	}
	for i, party := range parties {
		if err := addressbook.Furnish(homes[i].ledger.Home(), p, party, ""); err != nil {
			return nil, err
		}
	}
	c, err := hold(ctx, p, homes[:len(p.Seats)], &o)
	if err != nil {
		return nil, err
	}
	if err := homes[len(p.Seats)].ledger.Adopt(p, c); err != nil {
		return nil, fmt.Errorf("the client's home: %w", err)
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
