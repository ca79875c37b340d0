// Package doortest stands in for groups behind a front door. Only tests import it.
package doortest

import (
	"context"
	"crypto"
	stdmldsa "crypto/mldsa"
	"errors"
	"io"
	"log/slog"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/frontdoor"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/request"
)

// Messages that a Group does not simply sign.
const (
	Refuse = "refuse" // its policy says no
	Alone  = "alone"  // it has no quorum
	Stall  = "stall"  // it waits for Approve
)

// A Group signs with a whole key.
type Group struct {
	*frontdoor.Key
	Asked   atomic.Int64  // requests so far
	Stalled chan struct{} // gets a token when a request begins to wait
	Approve chan struct{} // lets one stalled request go on

	private *stdmldsa.PrivateKey
}

// NewGroup returns a group with a new key.
func NewGroup(t testing.TB, name string, params stdmldsa.Parameters) *Group {
	t.Helper()
	private, err := stdmldsa.GenerateKey(params)
	if err != nil {
		t.Fatal(err)
	}
	public, err := mldsa.ParseVerifyingKey(private.PublicKey().Bytes())
	if err != nil {
		t.Fatal(err)
	}
	g := &Group{Stalled: make(chan struct{}, 1), Approve: make(chan struct{}, 1), private: private}
	g.Key = &frontdoor.Key{Name: name, Public: public, Sign: g.sign}
	return g
}

func (g *Group) sign(ctx context.Context, in request.Input) ([]byte, error) {
	g.Asked.Add(1)
	if err := in.Check(); err != nil {
		return nil, err
	}
	if in.Mu != nil {
		return g.private.Sign(nil, in.Mu[:], crypto.MLDSAMu)
	}
	message, err := io.ReadAll(in.Message.Open())
	if err != nil {
		return nil, err
	}
	switch string(message) {
	case Refuse:
		return nil, fault.Denied(errors.New("the policy says no"))
	case Alone:
		return nil, fault.Refused(fault.ErrNoQuorum)
	case Stall:
		select {
		case g.Stalled <- struct{}{}:
		default:
		}
		select {
		case <-g.Approve:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	return g.private.Sign(nil, message, &stdmldsa.Options{Context: in.Context})
}

// Door returns a silent door to the groups.
func Door(t testing.TB, timeout time.Duration, groups ...*Group) *frontdoor.Door {
	t.Helper()
	var keys []*frontdoor.Key
	for _, g := range groups {
		keys = append(keys, g.Key)
	}
	d, err := frontdoor.New("test", keys, timeout, slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	return d
}
