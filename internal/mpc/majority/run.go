package majority

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/mpc/abort"
)

// version changes whenever the messages do.
const version = 1

const (
	keySize   = 32
	nonceSize = 32
)

// ErrClosed is why a run has ended, if this party closed it.
var ErrClosed = errors.New("the run was closed")

// A Run is one party's keys for computing with one list of parties. It is safe
// for concurrent use.
type Run struct {
	layout
	mesh       link.Mesh
	name       digest.Digest // the same at all parties, and at no other run
	modQ, modF shamir
	// The first operand of an AND and its product are written one way, and the second the other.
	primal, dual coding

	mu      sync.Mutex
	keys    []key // of each held set, and then of the pair with each peer
	nextJob uint64
	err     error
}

// A key is known to all its holders, and to nobody else.
type key struct {
	holders Set
	pair    bool // at T = 2, a pair is a set too
	secret  [keySize]byte
}

// Start makes the keys of a run, in two flights. All parties give the same subject,
// and the same points: by party, where each holds its Shamir shares modulo Q.
// The run closes mesh when it ends.
func Start(ctx context.Context, mesh link.Mesh, subject digest.Digest, points []uint32) (*Run, error) {
	r, err := newRun(mesh, points)
	if err != nil {
		return nil, err
	}
	var nonce [nonceSize]byte
	rand.Read(nonce[:])
	for i := range r.keys {
		rand.Read(r.keys[i].secret[:])
	}
	if err := r.greet(ctx, subject, points, nonce); err != nil {
		return nil, err
	}
	return r, nil
}

func newRun(mesh link.Mesh, points []uint32) (*Run, error) {
	n := mesh.Size()
	if n%2 == 0 || n < 2*MinThreshold-1 || n > 2*MaxThreshold-1 || len(points) != n {
		return nil, fmt.Errorf("majority: a run takes 3, 5 or 7 parties and a point for each, not %d and %d", n, len(points))
	}
	var pointsModQ []uint64
	for i, x := range points {
		if x == 0 || x >= Q || slices.Contains(points[:i], x) {
			return nil, fmt.Errorf("majority: the points %v are not distinct, nonzero and below q", points)
		}
		pointsModQ = append(pointsModQ, uint64(x))
	}
	r := &Run{layout: newLayout(n, mesh.Self), mesh: mesh}
	basis := subfieldBasis(subfieldDegree(r.t))
	r.modQ = newShamir(primeField{}, &r.layout, pointsModQ)
	r.modF = newShamir(binaryField{}, &r.layout, span(basis)[1:][:n])
	r.primal = newCoding(basis, r.modF.factors)
	r.dual = newCoding(dualBasis(basis, r.modF.lagrange), r.modF.factors)
	for _, set := range r.held {
		r.keys = append(r.keys, key{holders: set})
	}
	for _, peer := range r.peers {
		r.keys = append(r.keys, key{holders: 1<<r.self | 1<<peer, pair: true})
	}
	return r, nil
}

// greet replaces each key by the one that its lowest holder drew.
func (r *Run) greet(ctx context.Context, subject digest.Digest, points []uint32, nonce [nonceSize]byte) error {
	dealt := func(from, to int) (secrets [][]byte) {
		for i := range r.keys {
			if k := &r.keys[i]; k.holders.lowest() == from && k.holders.Has(to) {
				secrets = append(secrets, k.secret[:])
			}
		}
		return secrets
	}

	// Start 1.
	c := r.Channel(r.mesh)
	c.flights++
	for _, peer := range r.peers {
		if err := c.send(ctx, peer, KindHello, payloadOf(append(dealt(r.self, peer), nonce[:])...)); err != nil {
			return err
		}
	}
	name := digest.New("majority/run").Uint(version).Digest(subject)
	for party, point := range points {
		name.Uint(uint64(point))
		if party == r.self {
			name.Bytes(nonce[:])
			continue
		}
		secrets := dealt(party, r.self)
		hello, err := c.receive(ctx, party, KindHello, len(secrets)*keySize+nonceSize)
		if err != nil {
			return err
		}
		for i, secret := range secrets {
			copy(secret, hello[i*keySize:])
		}
		name.Bytes(hello[len(secrets)*keySize:])
		clear(hello)
	}
	r.name = name.Sum()

	// Start 2.
	return c.confirm(ctx, KindAgree, abort.Agreement, func(peer int) digest.Digest {
		h := digest.New("majority/keys").Digest(r.name)
		for i := range r.keys {
			if k := &r.keys[i]; k.holders.Has(peer) {
				h.Bytes(k.secret[:])
			}
		}
		return h.Sum()
	})
}

// Err returns why the run has ended, or nil while it lasts.
func (r *Run) Err() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.err
}

// Close ends the run.
func (r *Run) Close() { _ = r.end(ErrClosed) }

// end erases the keys and hangs up. It returns the first cause that it was given.
func (r *Run) end(cause error) error {
	r.mu.Lock()
	if r.err == nil {
		r.err = cause
		clear(r.keys)
	}
	r.mu.Unlock()
	_ = r.mesh.Close() // the run is over, whatever becomes of its connections
	return r.Err()
}
