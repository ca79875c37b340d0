package coordsvc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/quorum"
	"github.com/quorate/quorate/internal/service/feed"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport/rpc/coordpb"
)

var errSlow = errors.New("no reply in time")

// A quorumSearch gets one request admitted by enough signers. It asks T of them.
// For each that fails, or that keeps it waiting, it asks one more, and the first T
// to agree sign. Nobody is dropped only for being slow.
type quorumSearch struct {
	leader   *leader
	job      *party.AdmittedRequest
	offer    *coordpb.ContributeRequest_Offer
	order    []int
	timeouts timeouts

	settled chan *call
	mu      sync.Mutex
	calls   map[int]*call
}

func (l *leader) newQuorumSearch(job *party.AdmittedRequest, order []int, t timeouts) (*quorumSearch, error) {
	offer := &coordpb.ContributeRequest_Offer{Request: job.Request.Marshal()}
	if job.Request.Size <= feed.ChunkSize {
		offer.Message = make([]byte, job.Message.Size())
		if _, err := io.ReadFull(job.Message.Open(), offer.Message); err != nil {
			return nil, err
		}
	} else {
		own := *job
		own.Message = feed.Share(job.Message, l.env.Manifest.Threshold)
		job = &own
	}
	return &quorumSearch{leader: l, job: job, offer: offer, order: order, timeouts: t, settled: make(chan *call, len(order)), calls: map[int]*call{}}, nil
}

// ask returns the call to a signer, and starts it if it is the first. The call
// outlives ctx, until dismiss.
func (q *quorumSearch) ask(ctx context.Context, signer int) *call {
	q.mu.Lock()
	defer q.mu.Unlock()
	if c := q.calls[signer]; c != nil {
		return c
	}
	ctx, cancel := context.WithCancelCause(context.WithoutCancel(ctx))
	c := &call{signer: signer, cancel: cancel, settled: make(chan struct{})}
	c.awaitSigner()
	q.calls[signer] = c
	go func() {
		if c.err = q.leader.offer(ctx, c, q.offer, q.job); c.err != nil {
			if cause := context.Cause(ctx); errors.Is(cause, party.ErrSilent) {
				c.err = cause
			}
			cancel(nil)
		}
		close(c.settled)
		q.settled <- c
	}()
	return c
}

// gather returns all the signers that may still sign, with T that have admitted
// the request first. Its error names those that are missing.
func (q *quorumSearch) gather(ctx context.Context) ([]int, error) {
	need := q.leader.env.Manifest.Threshold
	var admitted, failed []int
	late := map[int]bool{} // the pending calls that are not counted on
	asked := 0
	tick := time.NewTicker(q.timeouts.hedge / 4)
	defer tick.Stop()
	for len(admitted) < need {
		for ; asked-len(failed)-len(late) < need && asked < len(q.order); asked++ {
			q.ask(ctx, q.order[asked])
		}
		// With no quorum in sight, still wait for the calls that are on time, so
		// that the error names all who are missing.
		if len(q.order)-len(failed) < need && asked == len(admitted)+len(failed)+len(late) {
			return nil, q.noQuorum(ctx, nil)
		}
		select {
		case c := <-q.settled:
			delete(late, c.signer)
			if errors.Is(c.err, feed.ErrSource) {
				return nil, c.err
			} else if c.err != nil {
				failed = append(failed, c.signer)
				q.leader.noteFailure(c.signer, c.err)
			} else {
				admitted = append(admitted, c.signer)
			}
		case <-tick.C:
			for i, c := range q.calls {
				if !late[i] && c.pending() && c.stalled() >= q.timeouts.hedge {
					late[i] = true
					q.watch(ctx, c)
				}
			}
		case <-ctx.Done():
			return nil, q.noQuorum(ctx, nil)
		}
	}
	for i := range late {
		q.leader.noteFailure(i, errSlow)
	}
	var standby, last []int
	for _, i := range q.order {
		if late[i] {
			last = append(last, i)
		} else if !slices.Contains(admitted, i) && !slices.Contains(failed, i) {
			standby = append(standby, i)
		}
	}
	return slices.Concat(admitted, standby, last), nil
}

// watch ends a late call if its signer stops answering pings.
func (q *quorumSearch) watch(ctx context.Context, c *call) {
	ctx, stop := context.WithCancel(ctx)
	party.Watch(ctx, q.leader.env.Dial(group.Signer(c.signer)), q.timeouts.silence, c.cancel)
	go func() {
		<-c.settled
		stop()
	}()
}

// dial is the protocol's way to a signer: one that gather found, or a standby.
func (q *quorumSearch) dial(ctx context.Context, signer int) (link.Conn, error) {
	c := q.ask(ctx, signer)
	for c.pending() {
		left := q.timeouts.reply - c.stalled()
		if left <= 0 {
			return nil, errSlow
		}
		select {
		case <-c.settled:
		case <-time.After(left):
		case <-ctx.Done():
			return nil, errSlow
		}
	}
	if c.err != nil {
		return nil, c.err
	}
	return c, nil
}

// dismiss ends every call. The signers in set made a signature.
func (q *quorumSearch) dismiss(set quorum.Set) {
	for i, c := range q.calls {
		switch {
		case !set.Has(i):
			c.cancel(nil)
		case q.leader.env.Daemon:
			go c.thank()
		default:
			c.thank() // before the process ends
		}
	}
}

// noQuorum names the signers that have not admitted the request, with why, and
// those that failed later.
func (q *quorumSearch) noQuorum(ctx context.Context, later map[int]error) error {
	missing := map[int]error{}
	for i, c := range q.calls {
		if c.pending() {
			missing[i] = errSlow
		} else if c.err != nil {
			missing[i] = c.err
		}
	}
	maps.Copy(missing, later)
	if len(missing) == 0 {
		return fmt.Errorf("the signers had not finished: %w", context.Cause(ctx))
	}
	return &quorum.Error{Need: q.leader.env.Manifest.Threshold, Asked: len(q.job.With), Missing: missing}
}
