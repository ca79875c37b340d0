package coordinator

import (
	"context"
	"crypto/sha3"
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/group/grouptest"
	"github.com/quorate/quorate/internal/key/mldsa"
)

var testMu = [mldsa.MuSize]byte(sha3.SumSHAKE256([]byte("a message"), mldsa.MuSize))

// A rig is a whole group, each party behind its own connection.
type rig struct {
	t           testing.TB
	manifest    *group.Manifest
	shares      []*group.Share
	coordinator *Coordinator
	signers     []*Signer

	// edit, if set, sees each reply of each signer and returns what to send
	// instead, or nil to send nothing.
	edit func(signer int, reply []byte) []byte
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newRig(t testing.TB, threshold, signers int) *rig {
	t.Helper()
	return rigOf(t, grouptest.Deal(t, group.ProfileCoordinator, threshold, signers))
}

func rigOf(t testing.TB, dealt *group.Dealt) *rig {
	t.Helper()
	c, err := New(dealt.Manifest)
	must(t, err)
	r := &rig{t: t, manifest: dealt.Manifest, shares: dealt.Shares(), coordinator: c}
	for _, share := range r.shares {
		s, err := NewSigner(dealt.Manifest, share)
		must(t, err)
		r.signers = append(r.signers, s)
	}
	return r
}

type editedConn struct {
	link.Conn

	edit func(reply []byte) []byte
}

func (c editedConn) Send(ctx context.Context, frame []byte) error {
	if frame = c.edit(frame); frame == nil {
		return nil
	}
	return c.Conn.Send(ctx, frame)
}

// sign runs a job, on testMu unless it has a μ, and verifies any signature.
func (r *rig) sign(job SignParams) (Result, error) {
	r.t.Helper()
	if job.Mu == [mldsa.MuSize]byte{} {
		job.Mu = testMu
	}
	var wg sync.WaitGroup
	defer wg.Wait()
	job.Dial = func(ctx context.Context, i int) (link.Conn, error) {
		signer := r.signers[i-1]
		if signer == nil {
			return nil, fmt.Errorf("signer %d is down", i)
		}
		near, far := link.Pipe()
		if r.edit != nil {
			far = editedConn{far, func(reply []byte) []byte { return r.edit(i, reply) }}
		}
		wg.Go(func() { _ = signer.Serve(ctx, far, job.Mu) })
		return near, nil
	}
	result, err := r.coordinator.Sign(r.t.Context(), job)
	if err == nil && r.coordinator.manifest.Key.VerifyMu(&job.Mu, result.Signature) != nil {
		r.t.Error("the signature is not valid")
	}
	return result, err
}

// mustSign is sign for a job that has to succeed with nobody left out.
func (r *rig) mustSign(job SignParams) Result {
	r.t.Helper()
	result, err := r.sign(job)
	if err != nil || len(result.Faults) != 0 {
		r.t.Fatalf("signers %v: error %v, faults %v", job.Signers, err, result.Faults)
	}
	return result
}

// subsets returns every set of size members of 1..n.
func subsets(n, size int) (sets [][]int) {
	if size == 0 {
		return [][]int{{}}
	}
	for last := size; last <= n; last++ {
		for _, rest := range subsets(last-1, size-1) {
			sets = append(sets, append(slices.Clone(rest), last))
		}
	}
	return sets
}
