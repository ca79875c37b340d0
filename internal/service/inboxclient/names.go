package inboxclient

import (
	"bytes"
	"context"
	"slices"
	"sync"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/transport/rpc/nodepb"
)

// names has what each signer that was asked calls itself.
type names struct {
	mu    sync.Mutex
	heard group.Names
}

// named is state, with the names of the signers that have decided. Each of them
// that has just answered is asked for its own, once in the life of a Client.
func (v *view) named(ctx context.Context, got replies) *filed.State {
	s, manifest := v.state(), v.Manifest.Hash()
	if v.dossier.Manifest != manifest {
		return s // the numbers may now be others'
	}
	decided := slices.Clone(s.Progress.Approved)
	for _, denial := range s.Progress.Denied {
		decided = append(decided, denial.Signer)
	}
	v.names.mu.Lock()
	defer v.names.mu.Unlock()
	unasked := slices.DeleteFunc(decided, func(i int) bool {
		_, asked := v.names.heard[group.Signer(i)]
		return asked || got[group.Signer(i)] != nil
	})
	ctx, cancel := context.WithTimeout(ctx, graceTime)
	defer cancel()
	answers := make([]string, len(unasked))
	var calls sync.WaitGroup
	for k, i := range unasked {
		calls.Go(func() {
			reply, err := nodepb.NewNodeClient(v.Dial(group.Signer(i))).Status(ctx, new(nodepb.StatusRequest))
			if err == nil && bytes.Equal(reply.GetManifestHash(), manifest[:]) {
				answers[k] = reply.GetName()
			}
		})
	}
	calls.Wait()
	if v.names.heard == nil {
		v.names.heard = group.Names{}
	}
	for k, i := range unasked {
		v.names.heard[group.Signer(i)] = answers[k]
	}
	s.Progress = s.Progress.Named(func(p group.Party) string { return v.names.heard[p] })
	return s
}
