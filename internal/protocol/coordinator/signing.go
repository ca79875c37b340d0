package coordinator

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/quorum"
)

// A signing is the coordinator's state for one signature: who is connected, who stands
// by, and who has failed.
type signing struct {
	*Coordinator

	job     SignParams
	binding digest.Digest
	peers   []*peer // by rising index

	mu      sync.Mutex // guards what follows while signers are being dialled
	standby []int
	result  Result
}

type peer struct {
	index int
	conn  link.Conn // nil after a fault
}

// errSetBroken ends the work with one set, of which some signer has a fault.
var errSetBroken = errors.New("a signer of the set has failed")

// run tries one set after another. Each try that fails uses up a signer.
func (s *signing) run(ctx context.Context) error {
	for {
		if err := s.recruit(ctx); err != nil {
			return err
		}
		if err := s.signWithSet(ctx); !errors.Is(err, errSetBroken) {
			return err
		}
		s.peers = slices.DeleteFunc(s.peers, func(p *peer) bool { return p.conn == nil })
	}
}

// recruit fills the vacancies in the set, all at the same time.
func (s *signing) recruit(ctx context.Context) error {
	need := s.manifest.Threshold
	var wg sync.WaitGroup
	if vacancies := need - len(s.peers); vacancies <= len(s.standby) {
		for range vacancies {
			wg.Go(func() { s.fillVacancy(ctx) })
		}
	}
	wg.Wait()
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if len(s.peers) < need {
		slices.SortStableFunc(s.result.Faults, func(a, b Fault) int { return a.Signer - b.Signer })
		return noQuorum(need, len(s.job.Signers), s.result.Faults)
	}
	slices.SortFunc(s.peers, func(a, b *peer) int { return a.index - b.index })
	return nil
}

func (s *signing) fillVacancy(ctx context.Context) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(s.standby) > 0 && ctx.Err() == nil {
		index := s.standby[0]
		s.standby = s.standby[1:]
		s.mu.Unlock()
		conn, err := s.job.Dial(ctx, index)
		s.mu.Lock()
		if err == nil {
			s.peers = append(s.peers, &peer{index, conn})
			return
		}
		s.result.Faults = append(s.result.Faults, Fault{index, Unavailable, err})
	}
}

// exclude records a signer's first fault and hangs up on it.
func (s *signing) exclude(p *peer, kind FaultKind, err error) {
	if p.conn != nil {
		s.result.Faults = append(s.result.Faults, Fault{p.index, kind, err})
		_ = p.conn.Close()
		p.conn = nil
	}
}

// intact returns errSetBroken once any signer of the set is excluded.
func (s *signing) intact() error {
	if slices.ContainsFunc(s.peers, func(p *peer) bool { return p.conn == nil }) {
		return errSetBroken
	}
	return nil
}

func (s *signing) hangUp() {
	for _, p := range s.peers {
		if p.conn != nil {
			_ = p.conn.Close()
		}
	}
}

// replies holds one frame from each signer of the set, or nil from a silent one.
type replies [][]byte

func (r replies) wipe() {
	for _, frame := range r {
		clear(frame)
	}
}

// ask sends q to the whole set and waits for every reply. It excludes the
// signers that give none, and fails only if ctx ends, which is nobody's fault.
func (s *signing) ask(ctx context.Context, q *request) (replies, error) {
	q.binding = s.binding
	frame, n := q.marshal(), len(s.peers)
	r, errs := make(replies, n), make([]error, n)
	round, cancel := context.WithTimeoutCause(ctx, s.job.Timeout, errTimeout)
	defer cancel()
	// Each signer is asked on its own, so that one that is slow, or reads nothing
	// and so holds up a Send, costs no other its time.
	var wg sync.WaitGroup
	for k, p := range s.peers {
		wg.Go(func() {
			if errs[k] = p.conn.Send(round, slices.Clone(frame)); errs[k] == nil {
				r[k], errs[k] = p.conn.Recv(round)
			}
		})
	}
	wg.Wait()
	if ctx.Err() != nil {
		r.wipe()
		return nil, context.Cause(ctx)
	}
	for k, err := range errs {
		if err != nil && q.kind == kindOpen {
			err = fmt.Errorf("%w: %w", ErrWithheld, err)
		}
		if err != nil {
			s.exclude(s.peers[k], Silent, err)
		}
	}
	return r, nil
}

// signWithSet runs batches with the present set until one gives a signature.
func (s *signing) signWithSet(ctx context.Context) error {
	r1, err := s.collectCommitments(ctx)
	if err != nil {
		return err
	}
	for s.result.Signature == nil {
		if s.result.Attempts >= maxAttempts {
			return fmt.Errorf("%d attempts in a row were rejected, which chance cannot explain", s.result.Attempts)
		}
		b := &batch{signing: s, round1: r1, size: s.job.Batch}
		r1, err = b.run(ctx)
		if err != nil {
			return err
		}
	}
	s.result.Set = slices.Clone(r1.set)
	s.keepAhead(r1)
	return nil
}

// collectCommitments is round 1, unless it was done ahead.
func (s *signing) collectCommitments(ctx context.Context) (*round1, error) {
	set := make(quorum.Set, len(s.peers))
	for k, p := range s.peers {
		set[k] = p.index
	}
	if r1 := s.takeAhead(set); r1 != nil {
		return r1, nil
	}
	r, err := s.ask(ctx, &request{kind: kindCommit, set: set})
	if err != nil {
		return nil, err
	}
	r1 := &round1{set: set, commitments: make([]digest.Digest, len(set))}
	for k, p := range s.peers {
		if body, ok := replyBody(r[k], kindCommit, digest.Size); ok {
			r1.commitments[k] = digest.Digest(body)
		} else {
			s.exclude(p, Cheated, errMalformed)
		}
	}
	return r1, s.intact()
}
