package asyncsvc

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/service/asyncclient"
	"github.com/quorate/quorate/internal/transport/rpc/asyncpb"
)

const (
	// syncBatch is the most decisions in one call.
	syncBatch = 32
	// syncEvery is how often a quiet request is compared with the other server,
	// and its deadline with the clock, which may jump.
	syncEvery = 30 * time.Second
	// pairingTime is how long a request may wait for the other server's offer,
	// besides the time that its message takes to get there at slowUpload bytes a second.
	pairingTime, slowUpload = 10 * time.Minute, 1 << 20
	// farewellTime bounds the one try to tell the other server of an ending. If
	// that fails, it finds out at its own next sync.
	farewellTime = 2 * time.Second
)

// tend looks after a request until it is closed or the server stops.
func (s *server) tend(ctx context.Context, d *openRequest) {
	syncing, stop := context.WithCancel(ctx)
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		s.keepInSync(syncing, d)
	}()
	s.awaitEnding(ctx, d)
	stop()
	<-stopped
	if !hasEnded(d) {
		return
	}
	told := make(chan struct{})
	go func() {
		defer close(told)
		ctx, cancel := context.WithTimeout(ctx, farewellTime)
		defer cancel()
		_, _ = s.peer.Sync(ctx, &asyncpb.SyncRequest{Id: d.id[:], Ending: d.final.GetEnding(), Denials: d.signedDenials()})
	}()
	s.retire(ctx, d)
	<-told
}

// awaitEnding ends d at its deadline, if nothing else has. It calls nobody, so no
// peer can hold it up.
func (s *server) awaitEnding(ctx context.Context, d *openRequest) {
	for began := time.Now(); ; {
		select {
		case <-ctx.Done():
			return
		case <-d.ended:
			return
		case <-time.After(min(time.Until(d.request.Deadline), syncEvery)):
		}
		d.mu.Lock()
		if !time.Now().Before(d.request.Deadline) {
			d.end(&asyncpb.Ending{Outcome: asyncpb.Ending_OUTCOME_EXPIRED})
		} else if d.call == nil && (time.Since(began)-pairingTime).Seconds() > float64(d.request.Size/slowUpload) {
			d.end(failure(fmt.Errorf("it never reached %s; file it again", servers[1-s.self])))
		}
		d.mu.Unlock()
	}
}

func (s *server) keepInSync(ctx context.Context, d *openRequest) {
	for retry := asyncclient.Backoff(0); ctx.Err() == nil; {
		pause := syncEvery
		if err := s.sync(ctx, d); err != nil {
			s.env.Log.Debug("cannot sync", "id", d.id, "error", err)
			pause = retry.Next()
		} else {
			retry = 0
		}
		select {
		case <-ctx.Done():
		case <-d.wake:
		case <-time.After(pause):
		}
	}
}

// sync sends the other server this one's offer and unsynced decisions, with its
// image of each approval, and takes the same from the answer. The exchange is
// that of step 4. It is idempotent and keeps no state of its own, so either end
// may restart.
func (s *server) sync(ctx context.Context, d *openRequest) error {
	d.mu.Lock()
	if d.final != nil {
		d.mu.Unlock()
		return nil
	}
	if d.doubted {
		d.unsync()
	}
	out, wasPaired := &asyncpb.SyncRequest{Id: d.id[:], Offer: d.offers[d.self]}, d.call != nil
	var sent []digest.Digest
	for _, decision := range atMost(d.unsynced, syncBatch) {
		sent = append(sent, decision.Hash)
		out.Entries = append(out.Entries, &asyncpb.SyncRequest_Entry{Decision: decision.Bytes(), Image: d.box.Image(decision.Hash)})
	}
	d.mu.Unlock()

	ctx, cancel := context.WithTimeout(ctx, asyncclient.CallTimeout)
	defer cancel()
	in, err := s.peer.Sync(ctx, out)
	if err != nil {
		return err
	}

	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case d.final != nil:
		return nil
	case in.GetEnding() != nil:
		return s.adopt(d, in.GetEnding(), in.GetDenials())
	case in.GetUnknown() && wasPaired:
		// It stored its key before it offered it, so it has lost its files.
		d.end(failure(fmt.Errorf("%s has lost it; file it again", servers[1-s.self])))
		return nil
	case in.GetUnknown():
		return asyncclient.ErrUnpaired
	case len(in.GetImages()) != len(sent):
		return errors.New("the other server's answer has the wrong number of images")
	}
	if err := s.pair(d, in.GetOffer()); err != nil {
		return err
	}
	for i, hash := range sent {
		d.synced(hash, in.GetImages()[i])
	}
	if len(d.unsynced) > 0 {
		nudge(d.wake)
	}
	nudge(s.ready)
	return nil
}

// Sync implements [asyncpb.AsyncServer].
func (s *server) Sync(ctx context.Context, in *asyncpb.SyncRequest) (*asyncpb.SyncResponse, error) {
	if len(in.GetEntries()) > syncBatch {
		return nil, fault.Input(fmt.Errorf("more than %d decisions in one call", syncBatch))
	}
	d, closed, err := s.find(ctx, in.GetId())
	switch {
	case errors.Is(err, errUnknown):
		return &asyncpb.SyncResponse{Unknown: true}, nil
	case err != nil:
		return nil, err
	case closed != nil:
		return &asyncpb.SyncResponse{Ending: closed.GetStanding().GetEnding(), Denials: closed.GetDenials()}, nil
	}

	d.mu.Lock()
	defer d.mu.Unlock()
	if d.final == nil && in.GetEnding() != nil {
		if err := s.adopt(d, in.GetEnding(), in.GetDenials()); err != nil {
			return nil, err
		}
	}
	if d.final != nil {
		return &asyncpb.SyncResponse{Ending: d.final.GetEnding(), Denials: d.signedDenials()}, nil
	}
	if err := s.pair(d, in.GetOffer()); err != nil {
		return nil, err
	}
	out := &asyncpb.SyncResponse{Offer: d.offers[d.self]}
	for _, entry := range in.GetEntries() {
		decision, err := d.verify(entry.GetDecision())
		if err != nil {
			return nil, err
		}
		// A second answer from a signer is taken here, since the servers may have
		// had different ones first. One past the limit gets no image.
		if !d.held[decision.Hash] && d.room(decision) == nil {
			if err := s.take(d, decision); err != nil {
				return nil, err
			}
		}
		// If the answer is lost, the other server asks again.
		d.synced(decision.Hash, entry.GetImage())
		out.Images = append(out.Images, d.box.Image(decision.Hash))
	}
	d.endIfHopeless()
	nudge(s.ready)
	return out, nil
}

// pair is d.pair, and makes the request known to the signers.
func (s *server) pair(d *openRequest, offer []byte) error {
	wasPaired := d.call != nil
	err := d.pair(offer)
	if errors.Is(err, errOfferChanged) {
		d.end(failure(err))
	} else if err == nil && !wasPaired {
		s.announce()
	}
	return err
}

// adopt ends d as the other server says that it has. Either server can stop a
// request anyway, so only a signature, and who denied, need checking.
func (s *server) adopt(d *openRequest, theirs *asyncpb.Ending, denials [][]byte) error {
	ending := &asyncpb.Ending{Outcome: theirs.GetOutcome()}
	switch ending.GetOutcome() {
	case asyncpb.Ending_OUTCOME_SIGNED:
		if err := d.manifest.Key.VerifyMu(&d.request.Mu, theirs.GetSignature()); err != nil {
			return refusef("the other server's signature is refused: %w", err)
		}
		ending.Signature, ending.Signers = theirs.GetSignature(), atMost(theirs.GetSigners(), d.manifest.Threshold)
	case asyncpb.Ending_OUTCOME_CANCELLED, asyncpb.Ending_OUTCOME_EXPIRED, asyncpb.Ending_OUTCOME_DENIED:
	case asyncpb.Ending_OUTCOME_FAILED, asyncpb.Ending_OUTCOME_UNSPECIFIED:
		fallthrough
	default:
		ending = failure(fmt.Errorf("%s reports: %s", servers[1-s.self], theirs.GetDetail()))
	}
	for _, encoded := range atMost(denials, d.manifest.Signers()) {
		if denial, err := d.verify(encoded); err == nil && !denial.Approves && d.room(denial) == nil {
			_ = s.take(d, denial) // It logs a failure, which must not keep d open.
		}
	}
	d.end(ending)
	return nil
}
