package coordsvc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/service/feed"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport/rpc/coordpb"
)

var errSlow = errors.New("no reply in time")

// A muster gets one request admitted by enough signers. It asks T of them. For
// each that fails, or that keeps it waiting, it asks one more, and the first T
// to agree sign. Nobody is dropped only for being slow.
type muster struct {
	leader *leader
	job    *party.AdmittedRequest
	offer  *coordpb.ContributeRequest_Offer
	order  []int
	pace   pace

	settled chan *call
	mu      sync.Mutex
	calls   map[int]*call
}

func (l *leader) newMuster(job *party.AdmittedRequest, order []int, p pace) (*muster, error) {
	offer := &coordpb.ContributeRequest_Offer{Request: job.Request.Marshal()}
	if job.Request.Size <= feed.ChunkSize {
		offer.Message = make([]byte, job.Message.Size())
		if _, err := io.ReadFull(job.Message.Open(), offer.Message); err != nil {
			return nil, err
		}
	}
	return &muster{leader: l, job: job, offer: offer, order: order, pace: p, settled: make(chan *call, len(order)), calls: map[int]*call{}}, nil
}

// ask returns the call to a signer, and starts it if it is the first. The call
// outlives ctx, until dismiss.
func (m *muster) ask(ctx context.Context, signer int) *call {
	m.mu.Lock()
	defer m.mu.Unlock()
	if c := m.calls[signer]; c != nil {
		return c
	}
	ctx, cancel := context.WithCancelCause(context.WithoutCancel(ctx))
	c := &call{signer: signer, cancel: cancel, settled: make(chan struct{})}
	c.awaitSigner()
	m.calls[signer] = c
	go func() {
		if c.err = m.leader.offer(ctx, c, m.offer, m.job); c.err != nil {
			if cause := context.Cause(ctx); errors.Is(cause, party.ErrSilent) {
				c.err = cause
			}
			cancel(nil)
		}
		close(c.settled)
		m.settled <- c
	}()
	return c
}

// gather returns all the signers that may still sign, with T that have admitted
// the request first. Its error names those that are missing.
func (m *muster) gather(ctx context.Context) ([]int, error) {
	need := m.leader.env.Manifest.Threshold
	var admitted, failed []int
	late := map[int]bool{} // the pending calls that are not counted on
	asked := 0
	tick := time.NewTicker(m.pace.hedge / 4)
	defer tick.Stop()
	for len(admitted) < need {
		for ; asked-len(failed)-len(late) < need && asked < len(m.order); asked++ {
			m.ask(ctx, m.order[asked])
		}
		// With no quorum in sight, still wait for the calls that are on time, so
		// that the error names all who are missing.
		if len(m.order)-len(failed) < need && asked == len(admitted)+len(failed)+len(late) {
			return nil, m.noQuorum(ctx)
		}
		select {
		case c := <-m.settled:
			delete(late, c.signer)
			if errors.Is(c.err, feed.ErrSource) {
				return nil, c.err
			} else if c.err != nil {
				failed = append(failed, c.signer)
				m.leader.noteFailure(c.signer, c.err)
			} else {
				admitted = append(admitted, c.signer)
			}
		case <-tick.C:
			for i, c := range m.calls {
				if !late[i] && c.pending() && c.stalled() >= m.pace.hedge {
					late[i] = true
					m.watch(ctx, c)
				}
			}
		case <-ctx.Done():
			return nil, m.noQuorum(ctx)
		}
	}
	for i := range late {
		m.leader.noteFailure(i, errSlow)
	}
	var standby, last []int
	for _, i := range m.order {
		if late[i] {
			last = append(last, i)
		} else if !slices.Contains(admitted, i) && !slices.Contains(failed, i) {
			standby = append(standby, i)
		}
	}
	return slices.Concat(admitted, standby, last), nil
}

// watch ends a late call if its signer stops answering pings.
func (m *muster) watch(ctx context.Context, c *call) {
	ctx, stop := context.WithCancel(ctx)
	party.Watch(ctx, m.leader.env.Dial(group.Signer(c.signer)), m.pace.silence, c.cancel)
	go func() {
		<-c.settled
		stop()
	}()
}

// dial is the protocol's way to a signer: one that gather found, or a standby.
func (m *muster) dial(ctx context.Context, signer int) (link.Conn, error) {
	c := m.ask(ctx, signer)
	for c.pending() {
		left := m.pace.reply - c.stalled()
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
func (m *muster) dismiss(set []int) {
	for i, c := range m.calls {
		switch {
		case !slices.Contains(set, i):
			c.cancel(nil)
		case m.leader.env.Daemon:
			go c.thank()
		default:
			c.thank() // before the process ends
		}
	}
}

// noQuorum names the signers that have not admitted the request, with why. A
// caller that knows of later failures adds them.
func (m *muster) noQuorum(ctx context.Context, later ...absence) error {
	absent := later
	for i, c := range m.calls {
		switch {
		case slices.ContainsFunc(later, func(a absence) bool { return a.signer == i }):
		case c.pending():
			absent = append(absent, absence{i, errSlow})
		case c.err != nil:
			absent = append(absent, absence{i, c.err})
		}
	}
	if len(absent) == 0 {
		return fmt.Errorf("the signers had not finished: %w", context.Cause(ctx))
	}
	slices.SortFunc(absent, func(a, b absence) int { return a.signer - b.signer })
	return &quorumError{need: m.leader.env.Manifest.Threshold, of: len(m.job.With), absent: absent}
}

type absence struct {
	signer int
	why    error
}

type quorumError struct {
	need, of int
	absent   []absence
}

func (*quorumError) Unwrap() error { return party.ErrNoQuorum }

// Error lists signers with the same reason together, and after a few reasons only names.
func (e *quorumError) Error() string {
	const maxReasons = 8
	var reasons []string
	names := map[string][]string{}
	for _, a := range e.absent {
		why := a.why.Error()
		if names[why] == nil && len(reasons) >= maxReasons {
			why = "other reasons; see quorate status"
		}
		if names[why] == nil {
			reasons = append(reasons, why)
		}
		names[why] = append(names[why], group.Signer(a.signer).String())
	}
	text := fmt.Sprintf("%v: the key needs %d signers, and %d of the %d are missing", party.ErrNoQuorum, e.need, len(e.absent), e.of)
	for _, why := range reasons {
		text += fmt.Sprintf("; %s: %s", strings.Join(names[why], ", "), why)
	}
	return text
}
