package asyncsvc

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/service/asyncclient"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/asyncpb"
)

// An openRequest is one request on one server. It is filed, then paired when the other
// server's offer arrives, and at last ended. Whatever changes it is in the store
// first, but for the ending, which the server's tend puts there.
//
// Methods that do not take mu themselves need it held.
type openRequest struct {
	id         digest.Digest
	request    *request.Request
	manifest   *group.Manifest
	subject    *async.Subject
	self       int // 0 on server 1
	hasMessage bool
	store      requestStore
	// wake asks for a sync with the other server.
	wake chan struct{}
	// ended is closed with the ending, and erased once that is in the store and
	// the rest is gone from it.
	ended, erased chan struct{}

	mu      sync.Mutex
	news    changeSignal
	key     *async.Key
	offers  [2][]byte
	call    *async.Call // nil until paired
	box     *async.Box  // likewise
	held    map[digest.Digest]bool
	denials map[int]*async.Decision
	// unsynced are the decisions that the other server is not known to have.
	unsynced []*async.Decision
	// doubted is set when the other server may have restarted, and lost some.
	doubted bool
	// abort stops the MPC run while it holds this request's key.
	abort func()
	// wiped is set at the ending, and when the server stops.
	wiped bool
	// final is the standing at the ending.
	final *asyncpb.Standing
}

// pair takes the other server's offer (step 2). The first one stands.
func (d *openRequest) pair(offer []byte) error {
	if d.call != nil {
		if !bytes.Equal(offer, d.offers[1-d.self]) {
			return errOfferChanged
		}
		return nil
	}
	offers := d.offers
	offers[1-d.self] = offer
	call, err := async.NewCall(d.subject, offers)
	if err != nil {
		return fault.Refused(err)
	}
	if err := d.store.putPeerOffer(d.id, offer); err != nil {
		return err
	}
	d.offers, d.call, d.box = offers, call, async.NewBox(call, d.key)
	d.news.signal()
	return nil
}

var errOfferChanged = fault.Refused(errors.New("a server has replaced its one-time key, so the approvals so far cannot be used"))

// verify returns a decision that is genuine, for this request, and in time.
func (d *openRequest) verify(encoded []byte) (*async.Decision, error) {
	if d.final != nil {
		return nil, asyncclient.EndingError(d.final)
	}
	if d.wiped {
		return nil, transport.Unavailable("it is stopping")
	}
	if d.call == nil {
		return nil, asyncclient.ErrUnpaired
	}
	decision, err := d.call.Verify(encoded)
	if err != nil {
		return nil, refusef("the decision is refused: %w", err)
	}
	return decision, nil
}

// answered reports whether a signer has a denial here, or an approval that is
// not set aside.
func (d *openRequest) answered(signer int) bool {
	_, denied := d.denials[signer]
	return denied || slices.Contains(d.box.Approved(), signer)
}

// room returns an error if the request holds all that it may from the signer.
func (d *openRequest) room(decision *async.Decision) error {
	if decision.Approves {
		return d.box.Room(decision)
	}
	if _, denied := d.denials[decision.Signer]; denied {
		return async.ErrRepeated
	}
	return nil
}

// take stores and applies a verified decision that there is room for.
func (d *openRequest) take(decision *async.Decision) error {
	if err := d.store.putDecision(d.id, decision); err != nil {
		return err
	}
	if decision.Approves {
		if err := d.box.Add(decision); err != nil {
			return err
		}
	} else {
		d.denials[decision.Signer] = decision
	}
	d.held[decision.Hash] = true
	d.unsynced = append(d.unsynced, decision)
	d.news.signal()
	return nil
}

// synced records that the other server has a decision, with this image of it.
func (d *openRequest) synced(hash digest.Digest, image []byte) {
	d.box.Settle(hash, image)
	d.unsynced = slices.DeleteFunc(d.unsynced, func(u *async.Decision) bool { return u.Hash == hash })
	d.news.signal()
}

// doubt has every decision sent to the other server again.
func (d *openRequest) doubt() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.doubted = true
	nudge(d.wake)
}

// unsync reads back the decisions that have been synced, to be sent again. One
// that the store has damaged is left for the other server's copy to mend.
func (d *openRequest) unsync() {
	synced := maps.Clone(d.held)
	for _, decision := range d.unsynced {
		delete(synced, decision.Hash)
	}
	for hash := range synced {
		if encoded, err := d.store.decision(d.id, hash); err == nil {
			if decision, err := d.verify(encoded); err == nil {
				d.unsynced = append(d.unsynced, decision)
			}
		}
	}
	d.doubted = false
}

// endIfHopeless ends a request that no further approval could complete.
func (d *openRequest) endIfHopeless() {
	switch m := d.manifest; {
	case d.final != nil:
	case m.Signers()-len(d.deniers()) < m.Threshold:
		d.end(&asyncpb.Ending{Outcome: asyncpb.Ending_OUTCOME_DENIED})
	case d.box.Exhausted():
		d.end(failure(async.ErrExhausted))
	}
}

// deniers leaves out a signer that told the two servers different things.
func (d *openRequest) deniers() []int {
	approved := d.box.Approved()
	return slices.DeleteFunc(slices.Sorted(maps.Keys(d.denials)), func(i int) bool { return slices.Contains(approved, i) })
}

// signedDenials go with an ending to the other server, which may not have had
// them all. Once d has ended, this needs no lock.
func (d *openRequest) signedDenials() (encoded [][]byte) {
	for _, signer := range slices.Sorted(maps.Keys(d.denials)) {
		encoded = append(encoded, d.denials[signer].Bytes())
	}
	return encoded
}

// end closes the request, unless it is closed, and wipes its secrets from memory
// (step 7).
func (d *openRequest) end(ending *asyncpb.Ending) {
	if d.final != nil {
		return
	}
	d.final = d.standing()
	d.final.Ending, d.final.NeedsApproval = ending, false
	if d.abort != nil && ending.GetOutcome() != asyncpb.Ending_OUTCOME_SIGNED {
		d.abort()
	}
	d.wipe()
	d.news.signal()
	close(d.ended)
}

// finish is end for a caller that does not hold mu.
func (d *openRequest) finish(ending *asyncpb.Ending) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.end(ending)
}

func (d *openRequest) wipe() {
	d.key.Wipe()
	if d.box != nil {
		d.box.Wipe()
	}
	d.unsynced, d.wiped = nil, true
}

// standing returns a message that the caller must not change.
func (d *openRequest) standing() *asyncpb.Standing {
	if d.final != nil {
		return d.final
	}
	if d.box == nil {
		return &asyncpb.Standing{NeedsApproval: true}
	}
	failed := d.box.Failed()
	_, ready := d.box.NextSet()
	s := &asyncpb.Standing{
		Approved:       asyncclient.ConvertSigners[uint32](d.box.Approved()),
		FailedSetCount: uint32(len(failed)),
		NeedsApproval:  !ready && len(d.unsynced) == 0,
	}
	for _, set := range failed[max(0, len(failed)-asyncclient.MaxReportedSets):] {
		s.FailedSets = append(s.FailedSets, asyncclient.ConvertSigners[byte](set))
	}
	for _, signer := range d.deniers() {
		s.Denied = append(s.Denied, &asyncpb.Standing_Note{Signer: uint32(signer), Reason: []byte(d.denials[signer].Reason)})
	}
	faults := d.box.SetAside()
	for _, signer := range slices.Sorted(maps.Keys(faults)) {
		s.SetAside = append(s.SetAside, &asyncpb.Standing_Note{Signer: uint32(signer), Reason: fmt.Append(nil, faults[signer])})
	}
	return s
}
