package asyncsvc

import (
	"context"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport/rpc/asyncpb"
)

// The tests run on servicetest, which imports this package, so they stand outside
// it. This is what they need of the inside.

var (
	ErrUnknown      = errUnknown
	ErrOfferChanged = errOfferChanged
	Named           = named
	JobName         = jobName
)

// A Puppet is a server that has restored its home, and then does only what a test
// has it do. Nobody can call it.
type Puppet struct{ s *server }

func NewPuppet(env *party.Env) (Puppet, error) {
	env.Daemon = true
	s, err := newServer(env)
	return Puppet{s}, err
}

// StartRun has server 2 join a run, in which the test gives the orders.
func (p Puppet) StartRun(ctx context.Context) (*mpcsign.Run, error) {
	nonce := newNonce()
	answer, err := p.s.peer.StartRun(ctx, &asyncpb.StartRunRequest{Nonce: nonce})
	if err != nil {
		return nil, err
	}
	run, err := p.s.join(ctx, sessionOf(nonce, answer.GetNonce()))
	if err != nil {
		return nil, err
	}
	return run.Run, nil
}

// Take settles a decision with the other server, and returns its hash.
func (p Puppet) Take(ctx context.Context, e *async.Envelope) (digest.Digest, error) {
	d := p.s.lookup(e.Request)
	decision, err := d.verify(e.Decision)
	if err == nil {
		err = d.take(decision)
	}
	if err != nil {
		return digest.Digest{}, err
	}
	return decision.Hash, p.s.sync(ctx, d)
}

func (p Puppet) Box(id digest.Digest) *async.Box { return p.s.lookup(id).box }
func (p Puppet) Key(id digest.Digest) *async.Key { return p.s.lookup(id).key }

func (p Puppet) End(id digest.Digest, ending *asyncpb.Ending) { p.s.lookup(id).finish(ending) }

// Reserve makes room for r and its message, as an upload under way does.
func (p Puppet) Reserve(r *request.Request) error {
	d, err := p.s.newOpenRequest(r)
	if err == nil {
		d.hasMessage = true
		_, err = p.s.reserve(d)
	}
	return err
}

// Keeps reports whether the message of a reserved request is going to be stored.
func (p Puppet) Keeps(r *request.Request) bool { return p.s.arriving[r.Hash()].hasMessage }

// A Disk is the store in a server's home.
type Disk struct{ Home *store.Home }

func (d Disk) Closed(id digest.Digest) (*asyncpb.Closed, error) { return diskStore{d.Home}.closed(id) }
func (d Disk) Erase(id digest.Digest) error                     { return diskStore{d.Home}.erase(id) }
func (d Disk) Sweep(now time.Time) error                        { return diskStore{d.Home}.sweep(now) }

func (d Disk) PutClosed(id digest.Digest, c *asyncpb.Closed) error {
	return diskStore{d.Home}.putClosed(id, c)
}

func (d Disk) PutRequest(r *request.Request, key *async.Key) error {
	return diskStore{d.Home}.putRequest(r, key)
}
