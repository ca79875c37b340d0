package catchup

import (
	"context"
	"crypto/rand"
	"errors"
	"maps"
	"math/big"
	"slices"
	"sync"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/addressbook"
	"github.com/quorate/quorate/internal/transport"
)

// FewPeers is how many peers a Keeper visits in one round, and how many leavers.
const FewPeers = 3

// A Keeper keeps a daemon and its peers in step, at a cost that does not grow
// with the group: each round takes the next few in turn. It is not safe for
// concurrent use.
type Keeper struct {
	network transport.Network
	ledger  *ceremony.Ledger
	// turn is where the next round begins. It starts at random, so that daemons
	// which start together do not all call the same peers.
	turn int
	// owed lists, by address, the epochs whose certificates have yet to be taken.
	owed map[string][]uint64
	// seen is the highest epoch that owed covers.
	seen uint64
}

// NewKeeper returns the Keeper of an unlocked home.
func NewKeeper(network transport.Network, ledger *ceremony.Ledger) *Keeper {
	turn, _ := rand.Int(rand.Reader, big.NewInt(1<<20)) // never fails
	return &Keeper{network: network, ledger: ledger, turn: int(turn.Int64()), owed: map[string][]uint64{}}
}

// Round fetches certificates from a few peers, and offers them those that they
// lack. Its error is about this home, and never that a peer is down.
func (k *Keeper) Round(ctx context.Context) error {
	state, err := k.ledger.State()
	if err != nil || state.Current == nil {
		return err
	}
	peers, err := addressbook.Peers(k.ledger, state)
	if err == nil && k.seen != state.Number() {
		err = k.owe(state)
	}
	if err != nil {
		return err
	}
	id, err := k.ledger.Identity()
	left := errors.Is(err, store.ErrLeft)
	if left {
		peers = nil // none of them would answer
		id, err = group.NewIdentity()
	}
	if err != nil {
		return err
	}
	dialer := k.network.Dialer(id, digest.Digest{})
	defer id.Wipe()
	defer dialer.Close()

	others := slices.DeleteFunc(slices.Sorted(maps.Keys(k.owed)), func(a string) bool { return slices.Contains(peers, a) })
	var visits []*visit
	var wg sync.WaitGroup
	for _, address := range slices.Concat(few(peers, k.turn), few(others, k.turn)) {
		v := &visit{ledger: k.ledger, dialer: dialer, address: address, key: keyOf(state)}
		visits = append(visits, v)
		wg.Go(func() {
			if !left {
				v.read(ctx, state.Number())
			}
			if !v.moved {
				v.offer(ctx, state, k.owed[address], left)
			}
		})
	}
	wg.Wait()
	k.turn += FewPeers
	for _, v := range visits {
		owed := slices.DeleteFunc(slices.Clone(k.owed[v.address]), func(n uint64) bool { return slices.Contains(v.taken, n) })
		if k.owed[v.address] = owed; len(owed) == 0 {
			delete(k.owed, v.address)
		}
		if _, byRule := errors.AsType[ceremony.Reason](v.refusal); byRule {
			err = v.refusal
		}
	}
	return err
}

func few(addresses []string, turn int) []string {
	if len(addresses) <= FewPeers {
		return addresses
	}
	return slices.Concat(addresses, addresses)[turn%len(addresses):][:FewPeers]
}

// owe notes whom to offer what: the current certificate to its parties, and each
// reshare's to its leavers.
func (k *Keeper) owe(state *ceremony.State) error {
	certified, err := k.ledger.Home().Certified()
	if err != nil {
		return err
	}
	if k.seen != 0 && k.ledger.Reshare(k.seen) == nil {
		// The new certificate takes the place of a refresh's.
		for address, owed := range k.owed {
			k.owed[address] = slices.DeleteFunc(owed, func(n uint64) bool { return n == k.seen })
		}
		maps.DeleteFunc(k.owed, func(_ string, owed []uint64) bool { return len(owed) == 0 })
	}
	add := func(address string, n uint64) {
		if address != "" && !slices.Contains(k.owed[address], n) {
			k.owed[address] = append(k.owed[address], n)
		}
	}
	for _, n := range certified {
		if n <= k.seen {
			continue
		}
		if c := k.ledger.Reshare(n); c != nil {
			leavers, err := addressbook.Leavers(k.ledger, c.Proposal)
			if err != nil {
				return err
			}
			for _, address := range leavers {
				add(address, n)
			}
		}
	}
	parties, err := addressbook.At(k.ledger, state.Current.Manifest)
	if err != nil {
		return err
	}
	if data, _ := k.ledger.Home().Certificate(state.Number()); len(data) > 0 {
		for party, address := range parties {
			if party != state.Current.Party {
				add(address, state.Number())
			}
		}
	}
	k.seen = state.Number()
	return nil
}
