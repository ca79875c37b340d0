// Package client asks a group for signatures and for its state, in any profile,
// over the network or within this process.
package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/protocol/mpcsign/majority"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/catchup"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
)

// A Client calls one group. It is safe for concurrent use.
type Client struct {
	home    atomic.Pointer[store.Home] // nil if the group is local
	local   Local                      // nil if it is not
	network transport.Network
	session atomic.Pointer[Session]

	catchingUp chan struct{} // holds a token while one call catches up
	searched   time.Time     // when the last search began that was not cut short
	mended     atomic.Uint64 // counts the searches that moved this home or a party
}

// A Session is a Client in one epoch.
type Session struct {
	Manifest *group.Manifest
	// Party is group.Client, or the member whose home was opened.
	Party    group.Party
	Identity *group.Identity
	// Local is nil unless the group runs in this process.
	Local Local

	// superseded is set once the Client has a session in a later epoch.
	superseded atomic.Bool

	peers  config.Addresses
	dialer transport.Dialer
	leader atomic.Int64 // the signer that last led a signature
	// firstReply is the longest that a leader has lately taken to say anything.
	firstReply atomic.Int64
}

// Local is a group that runs in this process.
type Local interface {
	// Env starts a party, if it is not running yet.
	Env(p group.Party) (*party.Env, error)
	// Approve has a signer of an async group approve a request that is filed.
	Approve(ctx context.Context, signer int, r *request.Request, message *request.Message) error
	// Blame returns the homes' own errors, if they are the cause of err, or else err.
	Blame(err error) error
	Close() error
}

// Open returns the client of an unlocked home. A member's home serves for every
// call but Sign.
func Open(home *store.Home, network transport.Network) (*Client, error) {
	s, err := openSession(home, network)
	if err != nil {
		return nil, err
	}
	c := &Client{network: network, catchingUp: make(chan struct{}, 1)}
	c.home.Store(home)
	c.session.Store(s)
	return c, nil
}

func openSession(home *store.Home, network transport.Network) (*Session, error) {
	epoch, err := home.Current()
	if err != nil {
		return nil, err
	}
	settings, err := config.Of(home)
	if err != nil {
		return nil, err
	}
	s := &Session{Manifest: epoch.Manifest, Party: cmp.Or(epoch.Party, group.Client), peers: settings.Peers}
	if s.Identity, err = home.Identity(); err != nil {
		return nil, err
	}
	s.dialer = network.Dialer(s.Identity, s.Manifest.Hash())
	return s, nil
}

// NewLocal returns a client of a group on a network within this process.
func NewLocal(local Local, network transport.Network, peers config.Addresses, m *group.Manifest, id *group.Identity) *Client {
	c := &Client{local: local}
	c.session.Store(&Session{Manifest: m, Party: group.Client, Identity: id, Local: local, peers: peers, dialer: network.Dialer(id, m.Hash())})
	return c
}

// Session returns the client's current epoch.
func (c *Client) Session() *Session { return c.session.Load() }

// Manifest returns the current manifest. The key is the same in all of them.
func (c *Client) Manifest() *group.Manifest { return c.Session().Manifest }

// Close ends the calls under way, and stops a local group.
func (c *Client) Close() error {
	c.Session().dialer.Close()
	if c.local != nil {
		return c.local.Close()
	}
	return nil
}

// Dial returns the connection to one party.
func (s *Session) Dial(p group.Party) grpc.ClientConnInterface {
	id := s.Manifest.Identity(p)
	if id == nil {
		return transport.Failing(fmt.Errorf("the group has no %s", p))
	}
	return s.dialer.Dial(transport.Target{Address: s.peers[p], Identity: id})
}

// Options adjust one signature.
type Options struct {
	// With lists the signers that may be used. Empty means any.
	With []int
	// Timeout bounds the request, from when the message has first been read. If
	// it is zero, the context's deadline does, or else DefaultTimeout; but a request
	// that turns out to need people then gets filed.DefaultWindow.
	Timeout time.Duration
	// Progress, if set, is told how a slow signature is going.
	Progress func(party.Progress)
	// Filed, if set, is told of a request that has been left for signers to approve.
	Filed func(*request.Request)
	// Receipt, if set, says that Client.Receipt will be called, and is given the result to call it with.
	Receipt func(*Result)
}

// DefaultTimeout is the time that a request gets if nobody chose one.
func DefaultTimeout(profile group.Profile, size int64) time.Duration {
	const slowRate = 1 << 20 // bytes a second
	base := 30 * time.Second
	switch profile {
	case group.ProfileMPC:
		base = 15 * time.Minute // enough to preprocess from nothing
	case group.ProfileAsync:
		base = filed.DefaultWindow
	case group.ProfileCoordinator:
	}
	return min(base+time.Duration(min(size/slowRate, 1<<30))*time.Second, request.MaxWindow)
}

// A Result is a verified signature.
type Result struct {
	Signature []byte
	Signers   []int
	// Request is what the parties' audit logs record.
	Request *request.Request
}

var errBadSignature = errors.New("the group returned a signature that does not verify")

// A signFunc gets a request signed in one profile. message is nil for an external μ.
type signFunc func(ctx context.Context, s *Session, req *request.Request, message *request.Message, o Options) (*party.Signed, error)

var profiles = map[group.Profile]signFunc{
	group.ProfileCoordinator: signThroughLeader,
	group.ProfileMPC:         signThroughLeader,
	group.ProfileAsync:       signByApproval,
}

// Sign gets job signed, and verifies the signature. A client that slept through
// a change of epoch catches up first.
func (c *Client) Sign(ctx context.Context, job request.Input, o Options) (*Result, error) {
	var result *Result
	var deadline time.Time
	tell := o.Filed
	o.Filed = func(r *request.Request) {
		if deadline = r.Deadline; tell != nil {
			tell(r)
		}
	}
	err := c.do(ctx, &deadline, func(s *Session) error {
		req, err := s.Request(ctx, job, o)
		if err != nil {
			return err
		}
		deadline = req.Deadline
		result, err = s.sign(ctx, req, job.Message, o)
		return err
	})
	if err == nil && o.Receipt != nil {
		o.Receipt(result)
	}
	return result, err
}

// Do runs call, and again if it failed because the group was in another epoch.
func (c *Client) Do(ctx context.Context, call func(*Session) error) error {
	return c.do(ctx, new(time.Time), call)
}

// catchUpTime bounds the search for a later epoch, after a call has failed.
const catchUpTime = 10 * time.Second

// do is Do for a call that may set *deadline, past which no search goes on.
func (c *Client) do(ctx context.Context, deadline *time.Time, call func(*Session) error) error {
	s, mended := c.Session(), c.mended.Load()
	err := call(s)
	if err != nil && c.local != nil {
		return c.local.Blame(err)
	}
	if epochsMayDiffer(err) {
		limit := catchUpTime
		if !deadline.IsZero() {
			limit = min(limit, time.Until(*deadline))
		}
		c.catchUp(ctx, s, limit)
	}
	if next := c.Session(); err != nil && (next != s || c.mended.Load() != mended) && ctx.Err() == nil {
		return call(next)
	}
	return err
}

// epochsMayDiffer reports whether err could come of this client, or some party,
// being behind. A leader that is ahead of its signers finds no quorum.
func epochsMayDiffer(err error) bool {
	return inAnotherEpoch(err) || errors.Is(err, transport.ErrUnavailable) ||
		errors.Is(err, transport.ErrNoQuorum) && !errors.Is(err, fault.ErrDenied)
}

func inAnotherEpoch(err error) bool {
	return errors.Is(err, transport.ErrWrongEpoch) || errors.Is(err, transport.ErrWrongIdentity)
}

// catchUp replaces the session stale, if it finds a later epoch within limit,
// and hands its own to the parties that are behind.
func (c *Client) catchUp(ctx context.Context, stale *Session, limit time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	asked := time.Now()
	select {
	case c.catchingUp <- struct{}{}:
		defer func() { <-c.catchingUp }()
	case <-ctx.Done():
		return
	}
	if ctx.Err() != nil || c.Session() != stale || c.searched.After(asked) {
		return // it is too late, or another call has just looked
	}
	began := time.Now()
	home := catchup.Movable(c.home.Load())
	c.home.Store(home)
	// Another process may have caught the home up, so look whatever this returns.
	if changed, _ := catchup.Run(ctx, c.network, ceremony.NewLedger(home), catchup.Options{}); changed {
		c.mended.Add(1)
	}
	if ctx.Err() == nil {
		c.searched = began
	}
	if epoch, err := home.Current(); err != nil || epoch.Manifest.Epoch == stale.Manifest.Epoch {
		return
	}
	if next, err := openSession(home, c.network); err == nil {
		c.session.Store(next)
		stale.superseded.Store(true)
		stale.dialer.Close()
	}
}

// Request checks the options, reads the job's message, and signs a request for it.
func (s *Session) Request(ctx context.Context, job request.Input, o Options) (*request.Request, error) {
	if s.Party != group.Client {
		return nil, fault.Input(fmt.Errorf("this is the home of %s, and only a client may ask for a signature; give a client's home, such as DIR/client", s.Party))
	}
	if len(o.With) > 0 {
		if err := s.Manifest.CheckSigners(o.With); err != nil {
			return nil, err
		}
	}
	window := o.Timeout
	if deadline, ok := ctx.Deadline(); ok && window == 0 {
		window = min(max(time.Until(deadline), 0)+clockSkew, request.MaxWindow)
	}
	if window == 0 {
		var size int64
		if job.Message != nil {
			size = job.Message.Size()
		}
		if window = DefaultTimeout(s.Manifest.Profile, size); s.Local != nil {
			window = max(window, time.Hour) // a person may be typing passphrases
		}
	}
	job.Receipt = o.Receipt != nil
	return request.New(ctx, s.Manifest, s.Identity, job, window)
}

// clockSkew is added to the life of a request whose context has a deadline, so
// that a party whose clock is a little ahead does not take it for expired.
const clockSkew = 5 * time.Second

func (s *Session) sign(ctx context.Context, req *request.Request, message *request.Message, o Options) (*Result, error) {
	if s.Local != nil {
		s.startQuorum(o.With)
	}
	sign := profiles[s.Manifest.Profile]
	if o.Progress == nil {
		o.Progress = func(party.Progress) {}
	}
	signed, err := sign(ctx, s, req, message, o)
	if policy.AwaitsPerson(err) && s.Manifest.Profile != group.ProfileAsync && ctx.Err() == nil {
		req, signed, err = s.awaitPeople(ctx, req, message, o)
	}
	if err != nil {
		return nil, err
	}
	if s.Manifest.Key.VerifyMu(&req.Mu, signed.Signature) != nil {
		return nil, errBadSignature
	}
	return &Result{Signature: signed.Signature, Signers: signed.Signers, Request: req}, nil
}

// startQuorum starts the local parties that a signature will ask first. Their
// homes are then unlocked before the message streams, so that the memory of the
// two does not add up. One that cannot start is reported when it is asked.
func (s *Session) startQuorum(with []int) {
	m, started := s.Manifest, 0
	wanted := m.Threshold
	if size := majority.Parties(wanted); m.Profile == group.ProfileMPC && majority.Supports(wanted) && cmp.Or(len(with), m.Signers()) >= size {
		wanted = size
	}
	for _, p := range m.Parties() {
		signs := p.Role == group.RoleSigner
		if signs && (started == wanted || len(with) > 0 && !slices.Contains(with, p.Index)) {
			continue
		}
		if _, err := s.Local.Env(p); err == nil && signs {
			started++
		}
	}
}
