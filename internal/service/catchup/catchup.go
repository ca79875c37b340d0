// Package catchup brings a home to the group's latest epoch, by certificates
// that prove themselves. Daemons, clients and newcomers all use it.
package catchup

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/big"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rogpeppe/go-internal/lockedfile"

	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/addressbook"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/epochpb"
)

// SeatedFile, in a home, holds the last proposal in which it took its seat.
const SeatedFile = "proposals/seated"

const (
	lockFile = ".lock"
	// fetchTime bounds one round of calls.
	fetchTime = 5 * time.Second
	fewPeers  = 3
)

// Options say whom to ask, beside the peers in config.toml.
type Options struct {
	// Further lists more addresses.
	Further []string
	// Few asks only a few peers, chosen at random, unless an epoch is pending.
	Few bool
}

// Run brings an unlocked home to the latest epoch that it can prove, and reports
// whether the home has moved.
func Run(ctx context.Context, network transport.Network, ledger *ceremony.Ledger, o Options) (moved bool, err error) {
	id, err := ledger.Identity()
	if err != nil {
		return false, err
	}
	dialer := network.Dialer(id, digest.Digest{})
	defer id.Wipe()
	defer dialer.Close()
	for {
		state, err := ledger.State()
		if err != nil {
			return moved, err
		}
		addresses, err := knownAddresses(ledger.Home(), state, o.Further)
		if err != nil {
			return moved, err
		}
		if o.Few && len(state.Pending) == 0 && len(addresses) > fewPeers {
			first, _ := rand.Int(rand.Reader, big.NewInt(int64(len(addresses)-fewPeers+1))) // never fails
			addresses = addresses[first.Int64():][:fewPeers]
		}
		after := state.Number()
		if state.Current == nil && len(state.Pending) > 0 {
			after = slices.Max(state.Pending) - 1
		}
		stepped, err := Fetch(ctx, dialer, addresses, after, func(c *ceremony.Certificate) (bool, error) { return Accept(ledger, c) })
		if !stepped {
			// Peers that cannot be reached from the new epoch are no failure of this one.
			if _, refused := errors.AsType[ceremony.Reason](err); moved && !refused {
				err = nil
			}
			return moved, err
		}
		moved = true
	}
}

// knownAddresses lists everyone who may hold a certificate for this home.
func knownAddresses(home *store.Home, state *ceremony.State, further []string) ([]string, error) {
	settings, err := config.Load(home.Path(store.ConfigFile))
	if err != nil {
		return nil, err
	}
	if state.Current != nil {
		delete(settings.Peers, state.Current.Party)
	}
	addresses := slices.AppendSeq(slices.Clone(further), maps.Values(settings.Peers))
	if len(state.Pending) > 0 {
		data, err := home.ReadFile(SeatedFile)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		if p, err := ceremony.ParseProposal(data); err == nil && p.Operation != ceremony.Refresh {
			for _, seat := range p.Seats {
				addresses = append(addresses, seat.Address)
			}
		}
	}
	slices.Sort(addresses)
	return slices.DeleteFunc(slices.Compact(addresses), func(a string) bool { return a == "" }), nil
}

// Fetch asks all the addresses at once for their first certificate above after,
// and stops at the first that take accepts. Nobody is pinned, since their present
// keys may be unknown and a certificate proves itself.
//
// Without one, the error is what take refused, or else that nobody answered.
func Fetch(ctx context.Context, dialer transport.Dialer, addresses []string, after uint64, take func(*ceremony.Certificate) (bool, error)) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, fetchTime)
	defer cancel()
	var mu sync.Mutex
	var taken, answered bool
	var refusal error
	errs := make([]error, len(addresses))
	var wg sync.WaitGroup
	for i, address := range addresses {
		wg.Go(func() {
			var reply *epochpb.NextResponse
			reply, errs[i] = epochpb.NewEpochsClient(dialer.Dial(transport.Target{Address: address})).Next(ctx, &epochpb.NextRequest{After: after})
			mu.Lock()
			defer mu.Unlock()
			answered = answered || errs[i] == nil
			if taken || len(reply.GetCertificate()) == 0 {
				return
			}
			c, err := ceremony.ParseCertificate(reply.GetCertificate())
			if err == nil {
				taken, err = take(c)
			}
			if err != nil {
				refusal = fmt.Errorf("the certificate from %s: %w", address, err)
			}
			if taken {
				cancel()
			}
		})
	}
	wg.Wait()
	if taken || answered {
		return taken, refusal
	}
	var why error
	var lines strings.Builder
	for i, err := range errs {
		fmt.Fprintf(&lines, "\n%s: %v", addresses[i], err)
	}
	if len(errs) > 0 {
		why = errors.New(lines.String())
	}
	return false, fault.Refused(errors.Join(errors.New("no party of the group answers; check the addresses in config.toml"), why))
}

// Accept is [ceremony.Ledger.Accept] for a home that other processes may be
// using, such as a client's. The home's config.toml follows.
func Accept(ledger *ceremony.Ledger, c *ceremony.Certificate) (bool, error) {
	path := ledger.Home().Path(lockFile)
	unlock, err := lockedfile.MutexAt(path).Lock()
	if err != nil {
		return false, atomicfile.Explain(path, err)
	}
	defer unlock()
	moved, err := ledger.Accept(c)
	if err != nil {
		return false, err
	}
	return moved, addressbook.Follow(ledger)
}
