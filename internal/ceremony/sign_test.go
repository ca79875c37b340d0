package ceremony

import (
	"context"
	"crypto/rand"
	"errors"
	"sync"

	"github.com/quorate/quorate/internal/coordinator"
	"github.com/quorate/quorate/internal/group"
	"github.com/quorate/quorate/internal/link"
)

// current returns the shares of the homes whose current epoch is m.
func (w *world) current(m *group.Manifest) map[int]*group.Share {
	shares := map[int]*group.Share{}
	for _, p := range w.parties {
		if e := p.now().Current; e != nil && e.Manifest.Hash() == m.Hash() && e.Party.Role == group.RoleSigner {
			shares[e.Party.Index] = must(p.Secrets()).Share
		}
	}
	return shares
}

// sign has the homes that are at m, of profile coordinator, make a signature.
func (w *world) sign(t fataler, m *group.Manifest) {
	t.Helper()
	shares := w.current(m)
	var wg sync.WaitGroup
	defer wg.Wait()
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	var job coordinator.Job
	_, _ = rand.Read(job.Mu[:])
	job.Dial = func(_ context.Context, i int) (link.Conn, error) {
		if shares[i] == nil {
			return nil, errors.New("it is not in this epoch")
		}
		signer := must(coordinator.NewSigner(m, shares[i]))
		near, far := link.Pipe()
		wg.Go(func() { _ = signer.Serve(ctx, far, job.Mu) })
		return near, nil
	}
	result, err := must(coordinator.New(m)).Sign(ctx, job)
	check(t, err)
	check(t, m.Key.VerifyMu(&job.Mu, result.Signature))
}
