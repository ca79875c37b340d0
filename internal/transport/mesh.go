package transport

import (
	"context"
	"errors"
	"sync"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
)

// The session names what a link is for, so a link may cross epochs.
var linkRule = Rule{Allow: Members | Guests, AnyEpoch: true}

// Mesh links this party, which is parties[self], to all the others. Each of them
// must call Mesh with the same session and the same order, within a minute. A
// session serves one mesh. The earlier party of each pair calls the later one.
//
// ctx bounds only the making of the mesh. The error joins a *link.PeerError
// for each party that could not be reached, or that never called.
func (s *Server) Mesh(ctx context.Context, d Dialer, session digest.Digest, self int, parties []Target) (link.Mesh, error) {
	for _, t := range parties {
		if t.Identity == nil {
			return link.Mesh{}, errors.New("transport: every party of a mesh must be pinned")
		}
	}
	ctx, cancel := context.WithTimeout(ctx, linkRendezvousTime)
	defer cancel()
	mesh := link.Mesh{Self: self, Conns: make([]link.Conn, len(parties))}
	errs := make([]error, len(parties))

	var wg sync.WaitGroup
	for j := self + 1; j < len(parties); j++ {
		wg.Go(func() { mesh.Conns[j], errs[j] = d.Join(ctx, parties[j], session) })
	}
	wg.Wait()
	for j := 0; j < self && errors.Join(errs[self:]...) == nil; j++ {
		mesh.Conns[j], errs[j] = s.links.claim(ctx, meeting{session, parties[j].Identity.Fingerprint()})
		if c, ok := mesh.Conns[j].(*streamConn); ok {
			c.limitFrames(parties[j].MaxFrame)
		}
	}
	for j, err := range errs {
		if err != nil {
			errs[j] = &link.PeerError{Peer: j, Err: err}
		}
	}
	if err := errors.Join(errs...); err != nil {
		_ = mesh.Close()
		for _, t := range parties[:self] {
			s.links.discard(meeting{session, t.Identity.Fingerprint()})
		}
		return link.Mesh{}, err
	}
	return mesh, nil
}
