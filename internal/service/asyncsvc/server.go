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
	"github.com/quorate/quorate/internal/base/timespan"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/protocol/mpcsign/pairwise"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/approvals/review"
	"github.com/quorate/quorate/internal/service/asyncclient"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/service/witness"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/asyncpb"
)

// A server is one of the two that gather approvals and sign. Neither takes the
// other's word for anything but giving up.
type server struct {
	heads *witness.Book
	asyncpb.UnimplementedAsyncServer

	env     *party.Env
	self    int // 0 on server 1, which leads
	peer    asyncpb.AsyncClient
	store   requestStore
	metrics *metrics
	// filed hands new requests to Run.
	filed chan *openRequest
	// ready tells the leader that a request may have a set to try.
	ready chan struct{}
	runs  runs
	// sweepDue asks for a sweep before its time.
	sweepDue chan struct{}

	// mu is never held while a request's is taken.
	mu       sync.Mutex
	requests map[digest.Digest]*openRequest
	// arriving are the requests whose message is still being read.
	arriving map[digest.Digest]*openRequest
	// news changes when a request is paired or has ended.
	news changeSignal
	// retired counts the requests that have been closed.
	retired int
}

func newServer(env *party.Env) (*server, error) {
	s := &server{
		heads: witness.In(env.Home, env.Manifest.Epoch),
		env:   env, self: env.Party.Index - 1, store: noStore{},
		filed: make(chan *openRequest, filed.MaxOpen), ready: make(chan struct{}, 1), sweepDue: make(chan struct{}, 1),
		requests: map[digest.Digest]*openRequest{}, arriving: map[digest.Digest]*openRequest{}, news: newChangeSignal(),
	}
	s.peer = asyncpb.NewAsyncClient(env.Dial(servers[1-s.self]))
	s.runs.invited = make(chan digest.Digest, 1)
	s.metrics = newMetrics(s)
	if err := pairwise.CheckMemory(env.Manifest.Params(), len(servers), s.runConfig(digest.Digest{}).Memory); err != nil {
		return nil, fault.Input(fmt.Errorf("%w; raise the process's memory limit, or memory under [pool] in config.toml", err))
	}
	if env.Daemon {
		disk := diskStore{env.Home}
		s.store = disk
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
	if disk, ok := s.store.(diskStore); ok {
		work.Go(func() { s.keepSwept(ctx, disk) })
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

func (s *server) newOpenRequest(r *request.Request) (*openRequest, error) {
	subject, err := async.ForSigning(s.env.Manifest, r)
	if err != nil {
		return nil, err
	}
	return &openRequest{
		id: r.Hash(), request: r, manifest: s.env.Manifest, subject: subject, self: s.self, store: s.store,
		wake: make(chan struct{}, 1), ended: make(chan struct{}), erased: make(chan struct{}),
		news: newChangeSignal(), held: map[digest.Digest]bool{}, denials: map[int]*async.Decision{},
	}, nil
}

// restore takes up the requests on disk. One that cannot be taken up is closed,
// and does not stop the others.
func (s *server) restore(disk diskStore) error {
	ids, err := disk.openIDs()
	if err != nil {
		return err
	}
	s.filed = make(chan *openRequest, filed.MaxOpen+len(ids))
	for _, id := range ids {
		r, err := disk.request(id)
		if err != nil {
			s.env.Log.Error("request dropped", "id", id, "error", err)
			if err := disk.erase(id); err != nil {
				return err
			}
			continue
		}
		d, err := s.newOpenRequest(r)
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
				// The cause, with its paths and its advice, is for this server's operator.
				if errors.Is(err, store.ErrDamaged) {
					err = fmt.Errorf("its one-time key in sealed/ is %w; check the disk", store.ErrDamaged)
				}
				s.env.Log.Error("cannot restore a request", "id", id, "error", err)
				d.end(failure(fmt.Errorf("%s cannot restore it, since its own files of the request are damaged; file it again", s.env.Party)))
			}
		}
		s.requests[id] = d
		s.filed <- d
	}
	return nil
}

// replay checks again all that is on disk for d. No verdict is stored: every
// approval is settled anew with the other server.
func (s *server) replay(d *openRequest, disk diskStore) error {
	st, err := disk.load(d.id)
	if err != nil {
		return err
	}
	d.key, d.offers[d.self], d.hasMessage = st.key, st.key.Offer(), st.hasMessage
	if st.peerOffer == nil {
		return nil
	}
	d.store = noStore{}
	defer func() { d.store = disk }()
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

// retire puts an ended request's ending in the store, and erases all else (step 7).
// The erasing does not wait for a full disk.
func (s *server) retire(ctx context.Context, d *openRequest) {
	s.announce()
	s.record(d)
	closed := &asyncpb.Closed{FormatVersion: storeVersion, Request: d.request.Marshal(), Standing: d.final, Denials: d.signedDenials()}
	for retry := asyncclient.Backoff(0); ; {
		err := errors.Join(s.store.putClosed(d.id, closed), s.store.erase(d.id))
		if err == nil {
			break
		}
		s.env.Log.Error("cannot close the request on disk", "id", d.id, "error", err)
		if !timespan.Sleep(ctx, retry.Next()) {
			return
		}
	}
	close(d.erased)
	if !s.env.Daemon {
		// With no store, the request itself has to answer those who watch it.
		timespan.Sleep(ctx, time.Minute)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.requests, d.id)
	if s.retired++; s.retired%sweepAfter == 0 {
		nudge(s.sweepDue)
	}
}

// record writes the ending to the logs. Admit has recorded the request.
func (s *server) record(d *openRequest) {
	entry, ending := auditEntry(s.env, d.request), d.final.GetEnding()
	if ending.GetOutcome() == asyncpb.Ending_OUTCOME_SIGNED {
		entry = entry.Result(nil)
		entry.Detail = "approved by " + review.Signers(asyncclient.ConvertSigners[int](ending.GetSigners()))
	} else {
		entry = entry.Result(fmt.Errorf("%w, with %s", asyncclient.EndingError(d.final), asyncclient.ProgressOf(d.manifest, d.final)))
	}
	s.env.Audit.Note(entry)
	s.env.Log.Info("request ended", "id", d.id, "outcome", asyncclient.OutcomeName(ending), "detail", entry.Detail)
	s.metrics.endings.WithLabelValues(asyncclient.OutcomeName(ending)).Inc()
}

// announce wakes those who wait for the list of requests to change.
func (s *server) announce() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.news.signal()
}

func (s *server) lookup(id digest.Digest) *openRequest {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.requests[id]
}

// all returns the requests, oldest first.
func (s *server) all() []*openRequest {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.SortedFunc(maps.Values(s.requests), func(x, y *openRequest) int {
		return cmp.Or(x.request.Created.Compare(y.request.Created), slices.Compare(x.id[:], y.id[:]))
	})
}

// open is all without those that have ended.
func (s *server) open() []*openRequest { return slices.DeleteFunc(s.all(), hasEnded) }

func hasEnded(d *openRequest) bool {
	select {
	case <-d.ended:
		return true
	default:
		return false
	}
}
