package asyncsvc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/service/approvals/review"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/asyncpb"
)

const sweepEvery = time.Hour

// A server is one of the two that gather approvals and sign. Neither takes the
// other's word for anything but giving up.
type server struct {
	asyncpb.UnimplementedAsyncServer

	env     *party.Env
	self    int // 0 on server 1, which leads
	peer    asyncpb.AsyncClient
	shelf   shelf
	metrics *metrics
	// filed hands new dockets to Run.
	filed chan *docket
	// ready tells the leader that a docket may have a set to try.
	ready chan struct{}
	runs  runs

	// mu is never held while a docket's is taken.
	mu      sync.Mutex
	dockets map[digest.Digest]*docket
	// arriving are the dockets whose message is still being read.
	arriving map[digest.Digest]*docket
	// news changes when a docket is paired or has ended.
	news beacon
}

func newServer(env *party.Env) (*server, error) {
	s := &server{
		env: env, self: env.Party.Index - 1, shelf: noShelf{},
		filed: make(chan *docket, MaxOpen), ready: make(chan struct{}, 1),
		dockets: map[digest.Digest]*docket{}, arriving: map[digest.Digest]*docket{}, news: newBeacon(),
	}
	s.peer = asyncpb.NewAsyncClient(env.Dial(servers[1-s.self]))
	s.runs.invited = make(chan digest.Digest, 1)
	s.metrics = newMetrics(s)
	if err := mpcsign.CheckMemory(env.Manifest.Params(), len(servers), s.runConfig(digest.Digest{}).Memory); err != nil {
		return nil, fault.Input(fmt.Errorf("%w; raise memory under [pool] in config.toml", err))
	}
	if env.Daemon {
		disk := diskShelf{env.Home}
		s.shelf = disk
		if err := s.restore(disk); err != nil {
			return nil, fmt.Errorf("cannot restore the open requests: %w", err)
		}
	}
	return s, nil
}

// Register implements [party.Service].
func (s *server) Register(routes *transport.Routes) {
	both := transport.Rule{Allow: transport.Signers | transport.Clients}
	rules := transport.Rules{
		asyncpb.Async_File_FullMethodName:   {Allow: transport.Clients, Idle: transport.Patience},
		asyncpb.Async_Cancel_FullMethodName: {Allow: transport.Clients},
		asyncpb.Async_List_FullMethodName:   both,
		asyncpb.Async_Get_FullMethodName:    both,
		asyncpb.Async_Read_FullMethodName:   both,
		asyncpb.Async_Decide_FullMethodName: both,
		asyncpb.Async_Sync_FullMethodName:   {Allow: transport.Servers},
	}
	if s.self == 1 {
		rules[asyncpb.Async_StartRun_FullMethodName] = transport.Rule{Allow: transport.Servers}
	}
	routes.Add(&asyncpb.Async_ServiceDesc, s, rules)
}

// Run implements [party.Service].
func (s *server) Run(ctx context.Context) error {
	var work sync.WaitGroup
	defer work.Wait()
	if s.self == 0 {
		work.Go(func() { s.lead(ctx) })
	} else {
		work.Go(func() { s.follow(ctx) })
	}
	if disk, ok := s.shelf.(diskShelf); ok {
		work.Go(func() {
			for again := true; again; again = sleep(ctx, sweepEvery) {
				if err := disk.sweep(time.Now()); err != nil {
					s.env.Log.Warn("cannot remove old requests", "error", err)
				}
			}
		})
	}
	for {
		select {
		case d := <-s.filed:
			work.Go(func() { s.tend(ctx, d) })
		case <-ctx.Done():
			work.Wait()
			for _, d := range s.all() {
				d.mu.Lock()
				d.wipe()
				d.mu.Unlock()
			}
			return nil
		}
	}
}

// Status implements [party.Service].
func (s *server) Status(context.Context) party.Status {
	pool, problem := s.runs.state()
	return party.Status{Problem: problem, Details: []party.Detail{
		{Name: "open requests", Value: strconv.Itoa(len(s.open()))},
		{Name: "pool", Value: fmt.Sprintf("%d of %d attempts, %d of %d Loads", pool.Ready, pool.Target, pool.ReadyLoads, pool.TargetLoads)},
	}}
}

func (s *server) newDocket(r *request.Request) (*docket, error) {
	subject, err := async.ForSigning(s.env.Manifest, r)
	if err != nil {
		return nil, err
	}
	return &docket{
		id: r.Hash(), request: r, manifest: s.env.Manifest, subject: subject, self: s.self, shelf: s.shelf,
		wake: make(chan struct{}, 1), ended: make(chan struct{}), erased: make(chan struct{}),
		news: newBeacon(), held: map[digest.Digest]bool{}, denials: map[int]*async.Decision{},
	}, nil
}

// restore takes up the requests on disk. One that cannot be taken up is closed,
// and does not stop the others.
func (s *server) restore(disk diskShelf) error {
	ids, err := disk.openIDs()
	if err != nil {
		return err
	}
	s.filed = make(chan *docket, MaxOpen+len(ids))
	for _, id := range ids {
		r, err := disk.request(id)
		if err != nil {
			s.env.Log.Error("request dropped", "id", id, "error", err)
			if err := disk.erase(id); err != nil {
				return err
			}
			continue
		}
		d, err := s.newDocket(r)
		if err != nil {
			return err
		}
		d.key = new(async.Key)
		// The window was checked at filing. A clock that starts out behind must not
		// cost a request its approvals.
		now := time.Now()
		if earliest := r.Deadline.Add(-request.MaxWindow); now.Before(earliest) {
			now = earliest
		}
		switch err := r.Verify(s.env.Manifest, now); {
		case errors.Is(err, request.ErrExpired):
			d.end(&asyncpb.Ending{Outcome: asyncpb.Ending_OUTCOME_EXPIRED})
		case errors.Is(err, request.ErrOtherManifest):
			d.end(failure(errors.New("the group began a new epoch while it was open; file it again")))
		default:
			if err := cmp.Or(err, s.replay(d, disk)); err != nil {
				d.end(failure(fmt.Errorf("%s cannot restore it: %w", s.env.Party, err)))
			}
		}
		s.dockets[id] = d
		s.filed <- d
	}
	return nil
}

// replay checks again all that is on disk for d. No verdict is stored: every
// approval is settled anew with the other server.
func (s *server) replay(d *docket, disk diskShelf) error {
	st, err := disk.load(d.id)
	if err != nil {
		return err
	}
	d.key, d.offers[d.self], d.hasMessage = st.key, st.key.Offer(), st.hasMessage
	if st.peerOffer == nil {
		return nil
	}
	d.shelf = noShelf{}
	defer func() { d.shelf = disk }()
	if err := d.pair(st.peerOffer); err != nil {
		return err
	}
	for _, encoded := range st.decisions {
		decision, err := d.verify(encoded)
		if err == nil {
			err = d.take(decision)
		}
		if err != nil {
			s.env.Log.Error("stored decision dropped", "id", d.id, "error", err)
		}
	}
	for _, set := range st.failedSets {
		d.box.Fail(set)
	}
	d.endIfHopeless()
	return nil
}

// retire puts an ended docket's ending on the shelf, and erases all else. The
// erasing does not wait for a full disk.
func (s *server) retire(ctx context.Context, d *docket) {
	s.announce()
	s.record(d)
	closed := &asyncpb.Closed{FormatVersion: shelfVersion, Request: d.request.Marshal(), Standing: d.final, Denials: d.signedDenials()}
	for retry := backoff(0); ; {
		err := errors.Join(s.shelf.putClosed(d.id, closed), s.shelf.erase(d.id))
		if err == nil {
			break
		}
		s.env.Log.Error("cannot close the request on disk", "id", d.id, "error", err)
		if !sleep(ctx, retry.next()) {
			return
		}
	}
	close(d.erased)
	if !s.env.Daemon {
		// With no shelf, the docket itself has to answer those who watch it.
		sleep(ctx, time.Minute)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.dockets, d.id)
}

// record writes the ending to the logs. Admit has recorded the request.
func (s *server) record(d *docket) {
	entry, ending := auditEntry(s.env, d.request), d.final.GetEnding()
	if ending.GetOutcome() == asyncpb.Ending_OUTCOME_SIGNED {
		entry = entry.Result(nil)
		entry.Detail = "approved by " + review.Signers(convert[int](ending.GetSigners()))
	} else {
		entry = entry.Result(fmt.Errorf("%w, with %s", endingError(d.final), progress(d.manifest, d.final)))
	}
	s.env.Audit.Note(entry)
	s.env.Log.Info("request ended", "id", d.id, "outcome", outcomeName(ending), "detail", entry.Detail)
	s.metrics.endings.WithLabelValues(outcomeName(ending)).Inc()
}

// announce wakes those who wait for the list of requests to change.
func (s *server) announce() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.news.signal()
}

func (s *server) docket(id digest.Digest) *docket {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.dockets[id]
}

// all returns the dockets, oldest first.
func (s *server) all() []*docket {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.SortedFunc(maps.Values(s.dockets), func(x, y *docket) int {
		return cmp.Or(x.request.Created.Compare(y.request.Created), slices.Compare(x.id[:], y.id[:]))
	})
}

// open is all without those that have ended.
func (s *server) open() []*docket { return slices.DeleteFunc(s.all(), hasEnded) }

func hasEnded(d *docket) bool {
	select {
	case <-d.ended:
		return true
	default:
		return false
	}
}
