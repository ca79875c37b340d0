package transport

import (
	"context"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
)

func TestTheLargestBacklogIsOfWhoHoldsMostAndNotWhoSentMost(t *testing.T) {
	w := tcpWorld(t)
	h, busy, hoarder := w.host(), newIdentity(t), newIdentity(t)
	h.admit(busy, Signers, "busy")
	h.admit(hoarder, Signers, "hoarder")
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()

	out, err := w.dialer(busy).Join(ctx, h.target, digest.Digest{})
	must(err)
	in, err := h.server.links.claim(ctx, meeting{caller: busy.Public().Fingerprint()})
	must(err)
	pass := func() {
		must(out.Send(ctx, make([]byte, leanWindow)))
		_, err := in.Recv(ctx)
		must(err)
	}
	for range 10 {
		pass()
	}

	dialer := w.dialer(hoarder)
	var ended func(context.Context) ([]byte, error)
	for i := range byte(6) {
		unclaimed, err := dialer.Join(ctx, h.target, digest.Digest{i})
		must(err)
		must(unclaimed.Send(ctx, make([]byte, leanWindow)))
		ended = unclaimed.Recv
	}
	for h.server.LargestBacklog().Bytes < 5*leanWindow {
		must(ctx.Err())
		time.Sleep(time.Millisecond)
	}
	h.server.LargestBacklog().Drop()
	if _, err := ended(ctx); err == nil || ctx.Err() != nil || h.refusedFor(RefusedLimit) != 1 {
		t.Errorf("the hoarder's link gives %v, after %d refusals", err, h.refusedFor(RefusedLimit))
	}
	pass()
}
