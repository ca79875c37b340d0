package witnesssvc

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/service/witness"
	"github.com/quorate/quorate/internal/transport/rpc/evidencepb"
)

const (
	// A round begins settle after the log has changed, and then rests.
	settle, rest = 2 * time.Second, 8 * time.Second
	// idle is how often a daemon looks for what other processes have logged.
	idle = time.Minute
	// few is how many witnesses one round calls.
	few = 3
	// patience bounds a visit, and one that failed is not repeated before retry.
	patience, retry = 3 * time.Second, 2 * time.Minute
)

// A visit is where a member stands with one witness, which may be itself.
type visit struct {
	party  group.Party
	shown  witness.Claim
	failed time.Time
}

// Run implements [party.Service]. When every witness has the latest head, it sends nothing.
func (s *Service) Run(ctx context.Context) error {
	for visits := s.visits(); s.env.Daemon && sleep(ctx, settle); {
		more, err := s.round(ctx, visits)
		if err != nil && ctx.Err() == nil {
			s.env.Log.Debug("cannot sign the audit log's head", "error", err)
		}
		if sleep(ctx, rest) && !more {
			select {
			case <-s.env.Audit.Changed():
			case <-time.After(idle):
			case <-ctx.Done():
			}
		}
	}
	<-ctx.Done()
	return nil
}

// ShowOnce is one round, for a signer of async that runs no daemon. It gives up
// quietly, since the next head covers this one.
func ShowOnce(ctx context.Context, env *party.Env) {
	s := New(env)
	_, _ = s.round(ctx, s.visits())
}

func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

// visits begins with the member itself.
func (s *Service) visits() []*visit {
	visits := []*visit{{party: s.env.Party}}
	for _, p := range witnesses(s.env.Manifest, s.env.Party) {
		visits = append(visits, &visit{party: p})
	}
	return visits
}

func (s *Service) claim(ctx context.Context) (c witness.Claim, err error) {
	m := s.env.Manifest
	c = witness.Claim{Epoch: m.Epoch, Manifest: m.Hash(), Party: s.env.Party, Name: s.env.Home.Name()}
	c.Checkpoint, err = s.env.Audit.Checkpoint(ctx)
	return c, err
}

// round shows the head to the member's own book and to the next few witnesses
// that lack it, which go to the end of visits. It reports whether more lack it.
func (s *Service) round(ctx context.Context, visits []*visit) (more bool, err error) {
	claim, err := s.claim(ctx)
	if err != nil {
		return false, err
	}
	// A member with no entry and no name has nothing to say, unless it has said more.
	if heads, _ := s.book.Of(s.env.Party); claim.Size == 0 && claim.Name == "" && len(heads) == 0 {
		return false, nil
	}
	lacks := func(v *visit) bool { return v.shown != claim && time.Since(v.failed) >= retry }
	var due, others []*visit
	for _, v := range visits[1:] {
		if lacks(v) && len(due) < few {
			due = append(due, v)
		} else {
			others, more = append(others, v), more || lacks(v)
		}
	}
	copy(visits[1:], append(others, due...))
	if lacks(visits[0]) {
		due = append(due, visits[0])
	}
	if len(due) == 0 {
		return false, nil
	}
	head, err := claim.Sign(s.env.Identity)
	if err != nil {
		return false, err
	}
	// These connections end with the round, or there would be one to every member.
	dialer := s.env.Network.Dialer(s.env.Identity, claim.Manifest)
	defer dialer.Close()
	var wg sync.WaitGroup
	for _, v := range due {
		wg.Go(func() {
			ctx, cancel := context.WithTimeout(ctx, patience)
			defer cancel()
			if err := s.show(ctx, v, head, func(h *witness.Head, in *evidencepb.ShowHeadRequest) (*evidencepb.ShowHeadResponse, error) {
				if v.party == s.env.Party {
					return s.take(h, in)
				}
				return evidencepb.NewWitnessClient(dialer.Dial(s.env.Target(v.party))).Show(ctx, in)
			}); err != nil {
				v.failed = time.Now()
				s.env.Log.Debug("cannot show the audit log's head", "to", v.party.String(), "error", err)
			}
		})
	}
	wg.Wait()
	return more, nil
}

func (s *Service) show(ctx context.Context, v *visit, h *witness.Head, send func(*witness.Head, *evidencepb.ShowHeadRequest) (*evidencepb.ShowHeadResponse, error)) error {
	from := v.shown.Size
	for range 3 {
		// Another process of this home may have shown a later head than h.
		if from > h.Size {
			claim, err := s.claim(ctx)
			if err == nil {
				h, err = claim.Sign(s.env.Identity)
			}
			if err != nil {
				return err
			}
		}
		proof, err := s.env.Audit.Prove(ctx, h.Checkpoint, from)
		if err != nil {
			return err
		}
		out, err := send(h, &evidencepb.ShowHeadRequest{Head: h.Marshal(), From: from, Proof: proof})
		if err != nil {
			return err
		}
		if from = out.GetFrom(); out.GetTaken() {
			v.shown = h.Claim
			return nil
		}
	}
	return errors.New("it keeps asking for another proof")
}
