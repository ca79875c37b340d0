package bench

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"time"

	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/protocol/mpcsign/pairwise"
)

// The ceremonies. Each is charged with everything from the consents to the
// erasure of the old shares, synced writes to a temporary directory included.
const (
	// OperationKeygen has no dealer, but for the coordinator of its own profile.
	OperationKeygen  = "keygen"
	OperationRefresh = "refresh"
	// OperationReshare deals the key to the same parties again.
	OperationReshare = "reshare"
)

func init() {
	for _, profile := range []group.Profile{group.ProfileCoordinator, group.ProfileMPC, group.ProfileAsync} {
		for _, operation := range []string{OperationKeygen, OperationRefresh, OperationReshare} {
			register(benchmark{operation: operation, profile: profile, memory: ceremonyMemory, run: runCeremony})
		}
	}
}

// ceremonyMemory counts the frames that all parties send each other in one round,
// and the computing parties' runs.
func ceremonyMemory(c Case) int64 {
	bytes := 4 * int64(c.Signers*c.Signers) * int64(c.Params.SecretSize())
	if c.Operation == OperationRefresh || c.Profile == group.ProfileCoordinator {
		return bytes
	}
	computing := 2
	if c.Profile == group.ProfileMPC {
		computing = c.Threshold
	}
	return bytes + int64(computing)*pairwise.Estimate(c.Params, computing, 0, 0)
}

func runCeremony(ctx context.Context, c Case, m *meter) error {
	for m.more() {
		dir, err := os.MkdirTemp("", "quorate-bench-")
		if err != nil {
			return err
		}
		if err := errors.Join(measureCeremony(ctx, c, m, dir), atomicfile.Erase(dir)); err != nil {
			return err
		}
	}
	return nil
}

func measureCeremony(ctx context.Context, c Case, m *meter, dir string) error {
	dealt, err := c.deal()
	if err != nil {
		return err
	}
	defer dealt.Wipe()
	roster := ceremony.Roster{Params: c.Params, Profile: c.Profile, Threshold: c.Threshold}
	var homes []*store.Home
	var holders []int
	for _, secrets := range dealt.Secrets {
		home, err := store.Create(store.Dir(filepath.Join(dir, secrets.Party.String())), nil)
		if err != nil {
			return err
		}
		if c.Operation == OperationKeygen {
			err = home.SetIdentity(secrets.Identity)
		} else if err = home.Stage(dealt.Manifest, secrets); err == nil {
			err = home.Activate(dealt.Manifest.Epoch, nil)
		}
		if err != nil {
			return err
		}
		homes = append(homes, home)
		roster.Cards = append(roster.Cards, &ceremony.Card{Role: secrets.Party.Role, Identity: secrets.Identity.Public()})
		if secrets.Share != nil {
			holders = append(holders, secrets.Share.Index)
		}
	}

	var p *ceremony.Proposal
	switch terms := (ceremony.Terms{Epoch: 2, Deadline: time.Now().Add(time.Hour)}); c.Operation {
	case OperationKeygen:
		p, err = ceremony.ProposeGenesis(roster, terms)
	case OperationRefresh:
		p, err = ceremony.ProposeRefresh(dealt.Manifest, terms)
	default:
		p, err = ceremony.ProposeReshare(dealt.Manifest, ceremony.Change{Holders: holders}, terms)
	}
	if err != nil {
		return err
	}
	meshes := m.network(len(homes))
	return m.online(func() (outcome, error) {
		participants := make([]ceremony.Participant, len(homes))
		for i, home := range homes {
			ledger := ceremony.NewLedger(home)
			secrets, err := ledger.Secrets()
			if err != nil {
				return outcome{}, err
			}
			defer secrets.Wipe()
			participants[i] = ceremony.Participant{Ledger: ledger, Secrets: secrets, Patience: time.Hour}
		}
		_, err := ceremony.Together(ctx, meshes, p, participants)
		return outcome{}, err
	})
}
