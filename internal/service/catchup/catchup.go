// Package catchup brings a home and its peers to the group's latest epoch, by
// certificates that prove themselves. Daemons, clients and newcomers all use it.
package catchup

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rogpeppe/go-internal/lockedfile"

	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/addressbook"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/epochpb"
)

const (
	lockFile = ".lock"
	// fetchTime bounds the wait for a peer's next certificate that is of any use.
	fetchTime = 5 * time.Second
	// deliverTime bounds the offers to one peer.
	deliverTime = 10 * time.Second
)

// Options say whom to ask, beside the peers that the home knows.
type Options struct {
	// Further lists more addresses.
	Further []string
}

// Run asks all its peers at once, and brings an unlocked home to the latest epoch
// that it can prove. It offers that epoch to those that answer from another, and
// reports whether the home has moved or any of them has taken the offer.
func Run(ctx context.Context, network transport.Network, ledger *ceremony.Ledger, o Options) (changed bool, err error) {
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
			return changed, err
		}
		addresses, err := addressbook.Peers(ledger, state)
		if err != nil {
			return changed, err
		}
		visits := visitAll(ctx, ledger, dialer, state, slices.Concat(addresses, o.Further))
		if slices.ContainsFunc(visits, func(v *visit) bool { return v.moved }) {
			changed = true
			continue // the new epoch may have other peers
		}
		var refusal error
		errs := make([]error, len(visits))
		for i, v := range visits {
			changed, refusal = changed || len(v.taken) > 0, cmp.Or(refusal, v.refusal)
			if errs[i] = v.err; v.answered {
				errs[i] = nil
			}
		}
		// Peers that cannot be reached from the new epoch are no failure of this one.
		if changed || slices.Contains(errs, nil) {
			return changed, refusal
		}
		return false, errNobody(slices.Concat(addresses, o.Further), errs)
	}
}

// visitAll ends early once one peer's whole chain has moved the home.
func visitAll(ctx context.Context, ledger *ceremony.Ledger, dialer transport.Dialer, state *ceremony.State, addresses []string) []*visit {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	after := state.Number()
	if state.Current == nil && len(state.Pending) > 0 {
		after = state.Pending[0] - 1 // it can accept only what it has signed
	}
	visits := make([]*visit, len(addresses))
	var wg sync.WaitGroup
	for i, address := range addresses {
		v := &visit{ledger: ledger, dialer: dialer, address: address, key: keyOf(state)}
		visits[i] = v
		wg.Go(func() {
			if v.read(ctx, after); v.moved {
				cancel()
			} else if state.Current != nil && v.elsewhere(state) {
				v.offer(ctx, state, []uint64{state.Number()}, false)
			}
		})
	}
	wg.Wait()
	return visits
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
	return false, errNobody(addresses, errs)
}

func errNobody(addresses []string, errs []error) error {
	var lines strings.Builder
	for i, err := range errs {
		fmt.Fprintf(&lines, "\n%s: %v", addresses[i], err)
	}
	return fault.Refused(fmt.Errorf("no party of the group answers; check the addresses in config.toml%s", &lines))
}

// Accept is [ceremony.Ledger.Accept] for a home that other processes may be
// using, such as a client's. The home's config.toml follows.
func Accept(ledger *ceremony.Ledger, c *ceremony.Certificate) (bool, error) {
	unlock, err := lock(ledger.Home())
	if err != nil {
		return false, err
	}
	defer unlock()
	moved, err := ledger.Accept(c)
	if err != nil {
		return false, err
	}
	return moved, addressbook.Follow(ledger)
}

// overlays orders the changes to homes that have no lock file.
var overlays sync.Mutex

func lock(home *store.Home) (unlock func(), err error) {
	if home.IsOverlay() {
		overlays.Lock()
		return overlays.Unlock, nil
	}
	if unlock, err = lockedfile.MutexAt(home.Path(lockFile)).Lock(); err != nil {
		return nil, atomicfile.Explain(home.Path(lockFile), err)
	}
	return unlock, nil
}

// Movable returns a client's home, or if that cannot be written, as on a read-only
// mount, one that follows the group in memory. A member's must not, since it
// would keep a share that it has promised to erase.
func Movable(home *store.Home) *store.Home {
	if epoch, err := home.Current(); err != nil || epoch.Party != group.Client || home.IsOverlay() {
		return home
	}
	file, err := os.OpenFile(home.Path(lockFile), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return home.Overlay()
	}
	_ = file.Close()
	return home
}
