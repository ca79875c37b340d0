// Package inboxsvc lets requests wait for people in profiles mpc and coordinator.
// Each member keeps the requests that are filed, passes them and the statements
// about them on to the others, and has one signed once enough signers are willing.
// It grants nothing: [party.Env.Admit] decides whether a signer takes part. See
// docs/protocol/approvals.md.
package inboxsvc

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/inbox"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/service/witness"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/inboxpb"
)

const (
	// lookEvery is how soon a member sees what its operator has decided.
	lookEvery = 250 * time.Millisecond
	// idleEvery is how soon it sees a request that another process has filed.
	idleEvery = time.Minute
	// A sweep comes this often, and after so many endings.
	sweepEvery, sweepAfter = time.Hour, 64
)

// A Service is one member's part, for one epoch.
type Service struct {
	inboxpb.UnimplementedInboxServer
	env    *party.Env
	box    *inbox.Box
	leader party.Leader // nil if this member leads no signatures
	peers  map[group.Party]*peer
	wake   chan struct{}

	mu       sync.Mutex
	arriving []*arrival
	tries    map[digest.Digest]*try
}

// New returns the service of a member, whose profile's service is given.
func New(env *party.Env, profile party.Service) *Service {
	s := &Service{env: env, box: env.Inbox(), peers: map[group.Party]*peer{}, wake: make(chan struct{}, 1), tries: map[digest.Digest]*try{}}
	s.leader, _ = profile.(party.Leader)
	for _, p := range env.Manifest.Parties() {
		// The signers of a coordinator need not reach one another.
		if p != env.Party && (s.leader != nil || p == group.Coordinator) {
			s.peers[p] = &peer{Party: p, wake: make(chan struct{}, 1)}
		}
	}
	if env.Daemon {
		s.report(s.box.Tidy())
	}
	return s
}

// Register implements [party.Service].
func (s *Service) Register(routes *transport.Routes) {
	const callers = transport.Clients | transport.Members
	routes.Add(&inboxpb.Inbox_ServiceDesc, s, transport.Rules{
		inboxpb.Inbox_Keep_FullMethodName:     {Allow: callers, Idle: transport.Patience},
		inboxpb.Inbox_Survey_FullMethodName:   {Allow: callers},
		inboxpb.Inbox_Exchange_FullMethodName: {Allow: callers},
	})
}

// Status implements [party.Service].
func (*Service) Status(context.Context) party.Status { return party.Status{} }

// Run implements [party.Service]. While no request is open it calls nobody.
func (s *Service) Run(ctx context.Context) error {
	if !s.env.Daemon {
		// A command that names no filed request leaves them alone.
		select {
		case <-s.wake:
		case <-ctx.Done():
			return nil
		}
	}
	var work sync.WaitGroup
	defer work.Wait()
	for _, p := range s.peers {
		work.Go(func() { s.keepInStep(ctx, p) })
	}
	var swept time.Time
	var last map[digest.Digest]digest.Digest
	var trouble string
	for endings := 0; ctx.Err() == nil; {
		records, err := s.box.Open()
		summaries := map[digest.Digest]digest.Digest{}
		for _, r := range records {
			summaries[r.Digest] = summaryOf(r)
		}
		open := slices.DeleteFunc(records, func(r *inbox.Record) bool {
			ending := r.Standing(s.env.Manifest, time.Now())
			if ending != request.Open {
				err = errors.Join(err, s.close(r, ending))
				endings++
			}
			return ending != request.Open
		})
		if time.Since(swept) >= sweepEvery || endings >= sweepAfter {
			var kept int
			if kept, err = s.sweep(err); swept.IsZero() && kept > 0 {
				s.wakePeers() // one may have missed an ending
			}
			swept, endings = time.Now(), 0
		}
		if err != nil && err.Error() != trouble {
			trouble = err.Error()
			s.report(err)
		}
		if !maps.Equal(summaries, last) {
			s.wakePeers()
		}
		last = summaries
		s.drive(ctx, &work, open)
		pause := idleEvery
		if len(summaries) > 0 {
			pause = lookEvery
		}
		await(ctx, s.wake, pause)
	}
	return nil
}

func (s *Service) report(err error) {
	if err != nil {
		s.env.Log.Error("the inbox cannot be kept", "error", err)
	}
}

func (s *Service) close(r *inbox.Record, ending request.Outcome) error {
	if err := s.box.Close(r, ending); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	state := namedState(s.env, witness.In(s.env.Home, s.env.Manifest.Epoch), r, ending)
	entry := auditEntry(s.env, r.Request, filing).Result(state.Err())
	if ending == request.Signed {
		entry.Detail = "signed, with " + state.Progress.String()
	}
	s.env.Audit.Note(entry)
	s.env.Log.Info("request ended", "id", r.Digest, "outcome", ending)
	return nil
}

// sweep forgets the ended requests that are due, and counts the others.
func (s *Service) sweep(earlier error) (kept int, err error) {
	ended, err := s.box.Ended()
	slices.SortStableFunc(ended, func(x, y *inbox.Record) int { return y.Ended.Compare(x.Ended) })
	later := map[digest.Digest]int{}
	for _, r := range ended {
		client := r.Client.Fingerprint()
		if later[client]++; later[client] > filed.MaxEndedPerClient || time.Since(r.Deadline) >= filed.KeepEnded {
			err = errors.Join(err, s.box.Forget(r))
		} else {
			kept++
		}
	}
	return kept, errors.Join(earlier, err)
}

// The operations of this package's audit entries. A signer's part in the
// signature is a "sign" of its own.
const filing, approving = "file", "approve"

func auditEntry(env *party.Env, r *request.Request, operation string) audit.Entry {
	entry := audit.ForRequest(r, env.Manifest.Epoch, "")
	if client, _ := env.Policy.Client(r.Client.Fingerprint()); client != nil {
		entry.Client = client.Name
	}
	entry.Operation = operation
	return entry
}

// summaryOf is the same at two members that have the same slots filled.
func summaryOf(r *inbox.Record) digest.Digest {
	h := digest.New("inbox/summary")
	for _, slot := range r.Slots() {
		h.Bytes([]byte(slot))
	}
	return h.Sum()
}

// nudge wakes the goroutine that reads c, which has room for one.
func nudge(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func await(ctx context.Context, wake <-chan struct{}, atMost time.Duration) {
	select {
	case <-wake:
	case <-time.After(atMost):
	case <-ctx.Done():
	}
}
