package bench

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"sync"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/protocol/coordinator"
)

func init() {
	register(benchmark{operation: OperationSign, profile: group.ProfileCoordinator, run: runCoordinator})
}

// runCoordinator charges a signature with everything: each signer's check of its
// share, the nonce DKG, all attempts of every batch, and the final verification.
func runCoordinator(ctx context.Context, c Case, m *meter) error {
	lead, signers, err := coordinatorGroup(c)
	if err != nil {
		return err
	}
	meshes := m.network(c.Threshold + 1) // the coordinator is party 0
	// A round starts when the last has ended, so the flights are the frames on any
	// one connection. The network would count a fast reply as the cause of a
	// request that is still leaving for another signer.
	first := &counted{Conn: meshes[0].Conns[1]}
	meshes[0].Conns[1] = first
	var o outcome
	sign := func() error {
		first.requests = 0
		job := coordinator.SignParams{Batch: coordinator.BatchSize(2 * c.Shape.Delay)}
		_, _ = rand.Read(job.Mu[:]) // never fails
		var wg sync.WaitGroup
		defer wg.Wait()
		job.Dial = func(ctx context.Context, i int) (link.Conn, error) {
			if i > c.Threshold {
				return nil, errors.New("not connected")
			}
			near, far := borrow(meshes[0].Conns[i], meshes[i].Conns[0])
			wg.Go(func() { _ = signers[i-1].Serve(ctx, far, job.Mu) }) // a failure shows in the result
			return near, nil
		}
		result, err := lead.Sign(ctx, job)
		if err == nil && result.Faults != nil {
			err = fmt.Errorf("an honest signer failed: %w", result.Faults[0])
		}
		o = outcome{attempts: result.Attempts, batches: result.Batches}
		return err
	}
	// The first signature leaves round 1 of the next done, as each later one does.
	err = sign()
	for err == nil && m.more() {
		var u usage
		u, err = m.measure(sign)
		u.flights = 2 * first.requests
		m.record(u, o)
	}
	return err
}

func coordinatorGroup(c Case) (*coordinator.Coordinator, []*coordinator.Signer, error) {
	if c.IrwinHall {
		return coordinator.NewIrwinHallGroup(c.Params, c.Threshold, c.Signers)
	}
	dealt, err := c.deal()
	if err != nil {
		return nil, nil, err
	}
	signers := make([]*coordinator.Signer, c.Signers)
	for k, share := range dealt.Shares() {
		if signers[k], err = coordinator.NewSigner(dealt.Manifest, share); err != nil {
			return nil, nil, err
		}
	}
	lead, err := coordinator.New(dealt.Manifest)
	return lead, signers, err
}

type counted struct {
	link.Conn

	requests int
}

func (c *counted) Send(ctx context.Context, frame []byte) error {
	c.requests++
	return c.Conn.Send(ctx, frame)
}

// A borrowed connection lends one end of a lasting one to a single signature.
// Closing it ends the loan at both ends, at once and without a frame.
type borrowed struct {
	link.Conn

	ended context.Context // it is the connection's lifetime
	end   context.CancelCauseFunc
}

func borrow(a, b link.Conn) (link.Conn, link.Conn) {
	ended, end := context.WithCancelCause(context.Background())
	return borrowed{a, ended, end}, borrowed{b, ended, end}
}

func (b borrowed) Recv(ctx context.Context) ([]byte, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(b.ended, func() { cancel(link.ErrClosed) })()
	return b.Conn.Recv(ctx)
}

func (b borrowed) Close() error {
	b.end(link.ErrClosed)
	return nil
}
