package mpcsign

import (
	"context"
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/link/linktest"
	"github.com/quorate/quorate/internal/key/mldsa"
)

// A token stands for anything that an engine makes, and counts its erasures.
type token struct{ wipes int }

func (*token) IsKey()          {}
func (*token) IsAttempt()      {}
func (*token) IsPreparedLoad() {}
func (t *token) Wipe()         { t.wipes++ }

// A tokenEngine computes nothing. It rejects its first batch, and then takes μ
// for the signature. Its orders have a mesh of their own.
type tokenEngine struct {
	mesh, orders link.Mesh
	perJob       bool
	made         []*token
	batches      int
	closed       bool
}

func (e *tokenEngine) make() *token {
	e.made = append(e.made, new(token))
	return e.made[len(e.made)-1]
}

func (e *tokenEngine) Load(context.Context) (Key, error)                 { return e.make(), nil }
func (e *tokenEngine) PrepareLoad(context.Context) (PreparedLoad, error) { return e.make(), nil }
func (e *tokenEngine) Gates() Gates                                      { return Gates{} }
func (e *tokenEngine) RoundTrip() time.Duration                          { return 0 }
func (e *tokenEngine) Orders() link.Mesh                                 { return e.orders }
func (e *tokenEngine) Agree(context.Context, digest.Digest) error        { return nil }
func (e *tokenEngine) Close()                                            { e.closed = true }

func (e *tokenEngine) JobLoader() JobLoader {
	if e.perJob {
		return e
	}
	return nil
}

func (e *tokenEngine) AcceptImages(context.Context, [][]byte) ([][]mldsa.Element, error) {
	return nil, nil
}

func (e *tokenEngine) FinishLoad(_ context.Context, l PreparedLoad, _ mldsa.AdditiveShare, _ [][]mldsa.Element) (Key, error) {
	l.Wipe()
	return e.make(), nil
}

func (e *tokenEngine) Prepare(_ context.Context, count int, _ Key) (attempts []Attempt, _ error) {
	for range count {
		attempts = append(attempts, e.make())
	}
	return attempts, nil
}

func (e *tokenEngine) Respond(_ context.Context, attempts []Attempt, _ Key, μ *[mldsa.MuSize]byte) ([]byte, int, error) {
	for _, a := range attempts {
		a.Wipe()
	}
	if e.batches++; e.batches == 1 {
		return nil, len(attempts), nil
	}
	return μ[:], 0, nil
}

func (e *tokenEngine) Sizes(_ int64, attempts, loads int) Sizes {
	return Sizes{Width: 2, Batch: 3, Attempts: attempts, Loads: loads}
}

func (e *tokenEngine) Exchange(ctx context.Context, _ string, message []byte) (_ [][]byte, err error) {
	if err := e.mesh.SendAll(ctx, message); err != nil {
		return nil, err
	}
	messages := make([][]byte, e.mesh.Size())
	messages[e.mesh.Self] = message
	for _, peer := range e.mesh.Peers() {
		if messages[peer], err = e.mesh.Recv(ctx, peer); err != nil {
			return nil, err
		}
	}
	return messages, nil
}

func (e *tokenEngine) Broadcast(ctx context.Context, label string, message []byte) ([][]byte, error) {
	return e.Exchange(ctx, label, message)
}

// All that an engine makes is either used once, or erased with the run.
func TestRunUsesOrErasesEverythingOnce(t *testing.T) {
	const parties = 3
	key := mldsa.NewKeyFromSeed(mldsa.MLDSA44, &[32]byte{}).Public
	// Seven attempts and a key, and where jobs bring shares, two prepared Loads.
	for perJob, made := range map[bool]int{false: 8, true: 10} {
		synctest.Test(t, func(t *testing.T) {
			ctx, orders := t.Context(), link.Meshes(parties)
			engines, runs := make([]*tokenEngine, parties), make([]*Run, parties)
			config := Config{Key: key, Attempts: 7, Loads: 2, Manual: true}
			if err := errors.Join(linktest.Run(link.Meshes(parties), func(m link.Mesh) (err error) {
				runs[m.Self], err = Start(ctx, m, config, func(_ context.Context, m link.Mesh) (Engine, error) {
					engines[m.Self] = &tokenEngine{mesh: m, orders: orders[m.Self], perJob: perJob}
					return engines[m.Self], nil
				})
				return err
			})...); err != nil {
				t.Fatal(err)
			}
			job := Job{Mu: [mldsa.MuSize]byte{7}}
			if perJob {
				job.Share = new(key.Params().NewAdditiveShare())
			}
			var loops sync.WaitGroup
			loops.Go(func() { _ = runs[0].Lead(ctx) })
			for _, r := range runs[1:] {
				loops.Go(func() { _ = r.Follow(ctx, func(context.Context, []byte) (Job, error) { return job, nil }) })
			}
			if err := runs[0].Fill(ctx); err != nil {
				t.Error(err)
			}
			if signature, err := runs[0].Sign(ctx, job); err != nil || string(signature) != string(job.Mu[:]) {
				t.Errorf("got %x, %v", signature, err)
			}
			synctest.Wait()
			for party, r := range runs {
				if s := r.Stats(); s.Attempts != 4 || s.Ready != 3 {
					t.Errorf("party %d: %+v", party, s)
				}
				r.Close()
			}
			loops.Wait()
			for party, e := range engines {
				if !e.closed || len(e.made) != made {
					t.Errorf("party %d made %d things, and closed is %v", party, len(e.made), e.closed)
				}
				for i, thing := range e.made {
					if thing.wipes != 1 {
						t.Errorf("party %d erased thing %d %d times", party, i, thing.wipes)
					}
				}
			}
		})
	}
}
