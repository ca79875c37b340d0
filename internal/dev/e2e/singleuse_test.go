//go:build linux

package e2e

import (
	"context"
	"os"
	"slices"
	"sync"
	"testing"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/transport/rpc/coordpb"
)

// A replay holds the coordinator's messages to signer 1 in one request, and
// sends them again as the coordinator.
type replay struct {
	t      *testing.T
	g      *daemontest.Group
	signer coordpb.SignerClient

	mu     sync.Mutex
	offer  *coordpb.ContributeRequest
	frames map[byte][]byte // the first of each round
}

// newReplay calls seen, if it is set, before each frame reaches the signer.
func newReplay(t *testing.T, seen func(r *replay, frame []byte)) *replay {
	g := keygen(t, 2, 2)
	r := &replay{t: t, g: g, frames: map[byte][]byte{}}
	tp := newTap(t, g, 1)
	r.signer = coordpb.NewSignerClient(tp.behind)
	tp.onRequest(func(_ context.Context, m *coordpb.ContributeRequest) error {
		r.mu.Lock()
		if m.GetOffer() != nil {
			r.offer, r.frames = m, map[byte][]byte{}
		} else if kind := kindOf(m.GetFrame()); r.frames[kind] == nil {
			r.frames[kind] = m.GetFrame()
		}
		r.mu.Unlock()
		if seen != nil && m.GetFrame() != nil {
			seen(r, m.GetFrame())
		}
		return nil
	})
	g.Start()
	return r
}

// send offers the request again, and returns the reply to the last of frames.
func (r *replay) send(frames ...[]byte) (reply []byte, err error) {
	ctx, cancel := context.WithCancel(r.t.Context())
	defer cancel()
	stream, err := r.signer.Contribute(ctx)
	if err != nil {
		return nil, err
	}
	r.mu.Lock()
	messages := []*coordpb.ContributeRequest{r.offer}
	r.mu.Unlock()
	for _, frame := range frames {
		messages = append(messages, &coordpb.ContributeRequest{Step: &coordpb.ContributeRequest_Frame{Frame: frame}})
	}
	for _, m := range messages {
		_ = stream.Send(m)
		answer, err := stream.Recv()
		if err != nil {
			return nil, err
		}
		reply = answer.GetFrame()
	}
	return reply, nil
}

func (r *replay) wantSpent() {
	r.t.Helper()
	r.mu.Lock()
	second, third := r.frames[round2], r.frames[round3]
	r.mu.Unlock()
	if reply, err := r.send(second); err != nil || kindOf(reply) != stale {
		r.t.Fatalf("round 2 again got a reply of kind %d, %v", kindOf(reply), err)
	}
	for _, frames := range [][][]byte{{third}, {second, third}} {
		_, err := r.send(frames...)
		wantError(r.t, err, fault.ErrRefused, "a nonce answers once")
	}
}

func TestReplayedRoundGetsNoSecondAnswer(t *testing.T) {
	r := newReplay(t, nil)
	mustSign(t, r.g.Client())
	r.wantSpent()
	r.g.Daemon(signer(1)).Kill()
	r.g.Start(signer(1))
	r.wantSpent()
}

func TestRestartInTheMiddleOfASignature(t *testing.T) {
	reached, restarted := make(chan struct{}), make(chan struct{})
	var once sync.Once
	r := newReplay(t, func(_ *replay, frame []byte) {
		if kindOf(frame) == round3 {
			once.Do(func() { close(reached); <-restarted })
		}
	})
	c := r.g.Client()
	done := make(chan error)
	go func() {
		_, err := sign(t.Context(), c, nil)
		done <- err
	}()
	<-reached
	r.g.Daemon(signer(1)).Kill()
	r.g.Start(signer(1))
	r.wantSpent()
	close(restarted)
	if err := <-done; err != nil { // the coordinator may have tried again
		wantError(t, err, nil, "signer-1")
	}
	mustSign(t, c)
}

// The backup is taken while the signer holds the nonce of the next signature.
func TestRestoredBackupRevivesNoNonce(t *testing.T) {
	r := newReplay(t, nil)
	c, home, backup := r.g.Client(), r.g.Home(signer(1)), t.TempDir()+"/backup"
	mustSign(t, c)
	r.g.Daemon(signer(1)).Pause()
	must(t, os.CopyFS(backup, os.DirFS(home)))
	r.g.Daemon(signer(1)).Resume()
	mustSign(t, c)

	r.g.Daemon(signer(1)).Kill()
	must(t, os.RemoveAll(home))
	must(t, os.Rename(backup, home))
	r.g.Start(signer(1))
	r.wantSpent()
	mustSign(t, c)
}

func TestRacingRequestsGetOneAnswer(t *testing.T) {
	const racers = 8
	var once sync.Once
	kinds := make([]byte, racers)
	raced := make(chan struct{})
	r := newReplay(t, func(r *replay, frame []byte) {
		if kindOf(frame) != round2 {
			return
		}
		once.Do(func() {
			defer close(raced)
			var wg sync.WaitGroup
			for i := range kinds {
				wg.Go(func() {
					reply, _ := r.send(frame)
					kinds[i] = kindOf(reply)
				})
			}
			wg.Wait()
		})
	})
	_, _ = sign(t.Context(), r.g.Client(), nil) // its nonce goes to a racer
	<-raced
	slices.Sort(kinds)
	if kinds[0] != round2 || kinds[1] != stale || kinds[racers-1] != stale {
		t.Fatalf("the replies have kinds %v, want one of %d and the rest %d", kinds, round2, stale)
	}
}
