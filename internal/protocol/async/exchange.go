package async

import (
	"context"
	"fmt"
	"slices"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/wire"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
)

// Reconcile is step 4, in one flight each way, for the approvals that both servers
// hold. It is for servers that work in step, as in a ceremony. An approval that
// only one of them holds stays unused.
func (b *Box) Reconcile(ctx context.Context, peer link.Conn) error {
	unsettled := slices.DeleteFunc(slices.Clone(b.entries), func(e *entry) bool { return e.settled })
	w := new(wire.Writer).Fixed(b.call.hash[:]).Count(len(unsettled))
	for _, e := range unsettled {
		w.Fixed(e.hash[:]).Bytes(b.Image(e.hash))
	}
	if err := peer.Send(ctx, w.Finish()); err != nil {
		return err
	}
	frame, err := peer.Recv(ctx)
	if err != nil {
		return err
	}

	r := wire.NewReader(frame)
	var call digest.Digest
	if r.Fixed(call[:]); call != b.call.hash {
		r.Fail("they are for another subject or other one-time keys")
	}
	images := map[digest.Digest][]byte{}
	for range r.Count(MaxPerSigner * group.MaxSigners) {
		var hash digest.Digest
		r.Fixed(hash[:])
		images[hash] = r.Bytes(b.call.subject.manifest.Params().K * mldsa.PolySize)
	}
	if err := r.Finish(); err != nil {
		return fmt.Errorf("cannot use the other server's images: %w", err)
	}
	for hash, image := range images {
		b.Settle(hash, image)
	}
	return nil
}
