package ceremony

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/link/linktest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/group/grouptest"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/key/shamir"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/protocol/coordinator"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/protocol/mpcsign/pairwise"
)

// secrets returns those of the members whose current epoch is m.
func (w *world) secrets(m *group.Manifest) map[group.Party]*group.Secrets {
	secrets := map[group.Party]*group.Secrets{}
	for _, p := range w.parties {
		if e := p.now().Current; e != nil && e.Manifest.Hash() == m.Hash() && slices.Contains(m.Parties(), e.Party) {
			secrets[e.Party] = must(p.Secrets())
		}
	}
	return secrets
}

// current returns the shares among them.
func (w *world) current(m *group.Manifest) map[int]*group.Share {
	shares := map[int]*group.Share{}
	for p, secrets := range w.secrets(m) {
		if p.Role == group.RoleSigner {
			shares[p.Index] = secrets.Share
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
	var job coordinator.SignParams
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

// signJointly is sign for profiles mpc and async, by the last T signers. It runs
// the real preprocessing, and takes a second or so.
func (w *world) signJointly(t *testing.T, m *group.Manifest) {
	t.Helper()
	r := must(request.New(t.Context(), m, grouptest.Identity(t), request.Input{Message: request.Bytes(nil)}, time.Hour))
	secrets, signers := w.secrets(m), upTo(m.Signers())[m.Signers()-m.Threshold:]
	var addends []mldsa.AdditiveShare
	if m.Profile == group.ProfileAsync {
		addends = approve(t, must(async.ForSigning(m, r)), secrets, signers)
	} else {
		for k, λ := range must(shamir.Lagrange(signers)) {
			addends = append(addends, m.Params().NewAdditiveShare())
			addends[k].AddScaled(secrets[group.Signer(signers[k])].Share.Secret, λ)
		}
	}

	job, runs := mpcsign.Job{Mu: r.Mu}, make([]*mpcsign.Run, len(addends))
	check(t, errors.Join(linktest.Run(link.Meshes(len(addends)), func(mesh link.Mesh) (err error) {
		config := mpcsign.Config{Key: m.Key, Session: r.Hash(), Timeout: time.Hour}
		runs[mesh.Self], err = pairwise.Start(t.Context(), mesh, config, &addends[mesh.Self])
		return err
	})...))
	var wg sync.WaitGroup
	defer wg.Wait()
	defer runs[0].Close()
	wg.Go(func() { _ = runs[0].Lead(t.Context()) })
	for _, run := range runs[1:] {
		wg.Go(func() {
			_ = run.Follow(t.Context(), func(context.Context, []byte) (mpcsign.Job, error) { return job, nil })
		})
	}
	signature, err := runs[0].Sign(t.Context(), job)
	check(t, err)
	check(t, m.Key.VerifyMu(&r.Mu, signature))
}

// approve returns what each server makes of the signers' approvals.
func approve(t *testing.T, subject *async.Subject, secrets map[group.Party]*group.Secrets, signers []int) []mldsa.AdditiveShare {
	t.Helper()
	var keys [2]*async.Key
	for i := range keys {
		keys[i] = must(async.NewKey(subject, i+1, secrets[group.Server(i+1)].Identity))
	}
	call := must(async.NewCall(subject, [2][]byte{keys[0].Offer(), keys[1].Offer()}))
	boxes := []*async.Box{async.NewBox(call, keys[0]), async.NewBox(call, keys[1])}
	for _, i := range signers {
		decision := must(call.Verify(must(call.Approve(secrets[group.Signer(i)]))))
		check(t, errors.Join(boxes[0].Add(decision), boxes[1].Add(decision)))
	}
	addends := make([]mldsa.AdditiveShare, len(boxes))
	check(t, errors.Join(linktest.Run(link.Meshes(len(boxes)), func(mesh link.Mesh) (err error) {
		box := boxes[mesh.Self]
		if err := box.Reconcile(t.Context(), mesh.Conns[1-mesh.Self]); err != nil {
			return err
		}
		set, _ := box.NextSet()
		addends[mesh.Self], err = box.Combine(set)
		return err
	})...))
	return addends
}
