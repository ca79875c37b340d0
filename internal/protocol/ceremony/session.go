package ceremony

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/textfile"
)

const (
	// headerSize covers the step and the view that start every frame.
	headerSize = 1 + digest.Size
	// maxFarewell bounds the text in which a participant says why it gave up.
	maxFarewell = 1024
	// computeFactor times the patience is how long the others wait for the
	// computing parties, who time each other by the patience itself.
	computeFactor = 30
)

// farewell starts a frame that says why its sender gave up. It is long enough
// not to occur among the frames of the MPC engine, which share the connections.
var farewell = digest.Of("ceremony/farewell")

// A session is one participant's rounds of messages.
//
// Every frame carries the sender's view: a running hash of the proposal and of
// all that was broadcast so far. A frame with another view is refused, so each
// round confirms the broadcasts before it, and no frame fits two ceremonies.
// The last view is the transcript hash of the certificate.
type session struct {
	*Proposal
	mesh     link.Mesh
	rand     io.Reader
	patience time.Duration
	progress func(Step)

	step Step
	view digest.Digest
	// computing is set while this participant waits for a computation in which
	// it has no part.
	computing bool
}

func (s *session) self() *Seat { return &s.Seats[s.mesh.Self] }

func (s *session) enter(step Step) {
	s.step = step
	if s.progress != nil {
		s.progress(step)
	}
}

// abort returns the error that ends the ceremony at the present step.
func (s *session) abort(reason Reason, cause error, seats ...int) *Abort {
	a := &Abort{Step: s.step, Reason: reason, Cause: cause}
	for _, i := range seats {
		a.Parties = append(a.Parties, s.Seats[i].Name())
	}
	return a
}

// send copies payload to one peer. A failure is left for the next receive to
// report, which can also tell why the peer has gone.
func (s *session) send(ctx context.Context, to int, payload []byte) {
	frame := slices.Concat([]byte{byte(s.step)}, s.view[:], payload)
	_ = s.mesh.Send(ctx, to, frame)
}

// recv returns a peer's next frame, or an *Abort if the peer has given up.
func (s *session) recv(ctx context.Context, from int) ([]byte, error) {
	frame, err := s.mesh.Conns[from].Recv(ctx)
	if err != nil {
		return nil, err
	}
	if text, ok := bytes.CutPrefix(frame, farewell[:]); ok {
		text = text[:min(len(text), maxFarewell)]
		return nil, s.abort(ErrReported, errors.New(textfile.Visible(string(text))), from)
	}
	return frame, nil
}

// gather returns one payload from each of the seats, by seat. This
// participant's own seat is skipped.
func (s *session) gather(ctx context.Context, seats []int) ([][]byte, error) {
	// A peer may be silent because it is still waiting at an earlier step. Later
	// steps wait a little longer, so that it gives up first and says for whom.
	wait := s.patience + s.patience/64*time.Duration(s.step)
	if s.computing {
		wait *= computeFactor
	}
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()

	type arrival struct {
		from  int
		frame []byte
		err   error
	}
	seats = without(seats, s.mesh.Self)
	arrivals := make(chan arrival, len(seats))
	for _, from := range seats {
		go func() {
			frame, err := s.recv(ctx, from)
			arrivals <- arrival{from, frame, err}
		}()
	}

	payloads := make([][]byte, len(s.Seats))
	var missing []int
	var failure error
	for range seats {
		a := <-arrivals
		var err error
		switch {
		case a.err == nil:
			payloads[a.from], err = s.payload(a.from, a.frame)
		case errors.Is(a.err, ErrReported):
			err = a.err
		case ctx.Err() != nil:
			missing = append(missing, a.from)
		default:
			err = s.abort(ErrLost, a.err, a.from)
		}
		// What this participant saw for itself outranks what it was told.
		if err != nil && (failure == nil || a.err == nil) {
			failure = err
			cancel()
		}
	}
	if failure == nil && len(missing) > 0 {
		slices.Sort(missing)
		failure = s.abort(ErrMissing, interruption(ctx), missing...)
	}
	if failure != nil {
		wipeAll(payloads)
		return nil, failure
	}
	return payloads, nil
}

// interruption returns why ctx ended, unless that was simply its deadline.
func interruption(ctx context.Context) error {
	if errors.Is(ctx.Err(), context.Canceled) {
		return fmt.Errorf("this participant stopped waiting: %w", context.Cause(ctx))
	}
	return nil
}

// payload checks and strips a frame's header.
func (s *session) payload(from int, frame []byte) ([]byte, error) {
	if len(frame) < headerSize || Step(frame[0]) != s.step {
		return nil, s.abort(ErrMalformed, errors.New("it is not a message of this step"), from)
	}
	if digest.Digest(frame[1:headerSize]) != s.view {
		// The sender may be the one who was lied to.
		return nil, s.abort(ErrView, fmt.Errorf("this showed in a message from %s, which need not be at fault", s.Seats[from].Name()))
	}
	return frame[headerSize:], nil
}

// broadcast is a round in which each of the speakers sends one public payload
// to every participant. It returns them by seat, and adds them to the view.
func (s *session) broadcast(ctx context.Context, step Step, speakers []int, own []byte) ([][]byte, error) {
	s.enter(step)
	speaks := slices.Contains(speakers, s.mesh.Self)
	if speaks {
		for _, to := range s.mesh.Peers() {
			s.send(ctx, to, own)
		}
	}
	payloads, err := s.gather(ctx, speakers)
	if err != nil {
		return nil, err
	}
	if speaks {
		payloads[s.mesh.Self] = own
	}
	h := digest.New("ceremony/view").Digest(s.view).Uint(uint64(step))
	for _, i := range speakers {
		h.Bytes(payloads[i])
	}
	s.view = h.Sum()
	return payloads, nil
}

// deliver is a round in which each of the senders sends each of the receivers
// a payload of its own, which may be secret. own(k) makes the one for
// receivers[k]. A receiver gets the payloads by seat, and must wipe them.
func (s *session) deliver(ctx context.Context, step Step, senders, receivers []int, own func(k int) []byte) ([][]byte, error) {
	s.enter(step)
	var kept []byte
	if slices.Contains(senders, s.mesh.Self) {
		for k, to := range receivers {
			payload := own(k)
			if to == s.mesh.Self {
				kept = payload
				continue
			}
			s.send(ctx, to, payload)
			clear(payload)
		}
	}
	if !slices.Contains(receivers, s.mesh.Self) {
		return nil, nil
	}
	payloads, err := s.gather(ctx, senders)
	if err != nil {
		clear(kept)
		return nil, err
	}
	payloads[s.mesh.Self] = kept
	return payloads, nil
}

// toss is commit-then-open among all participants, in the step commit and the
// one after it. The result is a view that includes every coin.
func (s *session) toss(ctx context.Context, commit Step) (digest.Digest, error) {
	coin := make([]byte, digest.Size)
	if _, err := io.ReadFull(s.rand, coin); err != nil {
		return digest.Digest{}, err
	}
	before := s.view
	own := commitCoin(before, s.mesh.Self, coin)
	commitments, err := s.broadcast(ctx, commit, s.everyone(), own[:])
	if err != nil {
		return digest.Digest{}, err
	}
	s.computing = false
	coins, err := s.broadcast(ctx, commit+1, s.everyone(), coin)
	if err != nil {
		return digest.Digest{}, err
	}
	for i, coin := range coins {
		if want := commitCoin(before, i, coin); !bytes.Equal(want[:], commitments[i]) {
			return digest.Digest{}, s.abort(ErrCoin, nil, i)
		}
	}
	return s.view, nil
}

func commitCoin(view digest.Digest, seat int, coin []byte) digest.Digest {
	return digest.New("ceremony/coin").Digest(view).Uint(uint64(seat)).Bytes(coin).Sum()
}

// giveUp tells every peer why this participant stops. A reason that it only
// heard is passed on as it was, so that everyone learns the first cause.
func (s *session) giveUp(ctx context.Context, err error) {
	text := err.Error()
	if a, ok := errors.AsType[*Abort](err); ok {
		text = a.why()
		if a.Reason == ErrReported {
			text = a.Cause.Error()
		}
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	for _, to := range s.mesh.Peers() {
		_ = s.mesh.Send(ctx, to, slices.Concat(farewell[:], []byte(text)))
	}
}

// submesh returns the connections among some seats, this participant's
// included, for a protocol that frames its own messages.
func (s *session) submesh(seats []int) link.Mesh {
	m := link.Mesh{Self: slices.Index(seats, s.mesh.Self), Conns: make([]link.Conn, len(seats))}
	for k, seat := range seats {
		if k != m.Self {
			m.Conns[k] = lentConn{s, seat}
		}
	}
	return m
}

// A lentConn is a session's connection in the hands of another protocol. It
// keeps the session's deadlines and farewells, and cannot be closed.
type lentConn struct {
	s    *session
	seat int
}

func (c lentConn) Send(ctx context.Context, frame []byte) error {
	_ = c.s.mesh.Send(ctx, c.seat, frame) // As in session.send.
	return nil
}

func (c lentConn) Recv(ctx context.Context) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, c.s.patience)
	defer cancel()
	frame, err := c.s.recv(ctx, c.seat)
	switch {
	case err == nil || errors.Is(err, ErrReported):
		return frame, err
	case ctx.Err() != nil:
		return nil, c.s.abort(ErrMissing, interruption(ctx), c.seat)
	}
	return nil, c.s.abort(ErrLost, err, c.seat)
}

func (lentConn) Close() error { return nil }

func without(seats []int, seat int) []int {
	return slices.DeleteFunc(slices.Clone(seats), func(i int) bool { return i == seat })
}

func wipeAll[T any](vectors [][]T) {
	for _, v := range vectors {
		clear(v)
	}
}
