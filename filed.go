package quorate

import (
	"context"
	"fmt"
	"io"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/request"
)

// File leaves a request with the group, and returns its id at once. The group signs
// when enough signers agree, within a day, whether or not this process still runs.
// opts may be nil. Under [OpenDir] it works in all profiles but [Async].
func (g *Group) File(ctx context.Context, r io.Reader, opts *SignOptions) (id string, err error) {
	job, o, err := g.spool(ctx, r, opts)
	if err != nil {
		return "", err
	}
	defer func() { _ = job.Message.Close() }()
	filed, err := g.client.Load().File(ctx, job, o)
	if err != nil {
		return "", err
	}
	return filed.Hash().String(), nil
}

// Fetch returns the verified signature of a filed request, for a week after its
// deadline. It does not wait for people: until the request ends, the error is
// [ErrPending]. If they denied it, it is [ErrRefused].
func (g *Group) Fetch(ctx context.Context, id string) (signature []byte, err error) {
	if g.closed.Load() {
		return nil, errClosed
	}
	var hash digest.Digest
	if hash.UnmarshalText([]byte(id)) != nil {
		return nil, fault.Input(fmt.Errorf("%.80q is no id that File has returned", id))
	}
	state, err := g.client.Load().Fetch(ctx, hash, nil)
	if err != nil {
		return nil, err
	}
	if state.Outcome == request.Open {
		return nil, fmt.Errorf("%w; it has %s", ErrPending, state.Progress)
	}
	return state.Signature, state.Err()
}
