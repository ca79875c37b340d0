package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/service/witness"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/nodepb"
)

// Status is the state of a group, as one home sees it.
type Status struct {
	Profile   group.Profile `json:"profile"`
	Threshold int           `json:"threshold"`
	Signers   int           `json:"signers"`
	Epoch     uint64        `json:"epoch"`
	CanSign   bool          `json:"can_sign"`
	// Problem says why the group cannot sign.
	Problem string        `json:"problem,omitempty"`
	Parties []PartyStatus `json:"parties"`
	// Alarm describes the forks that the asking home has seen.
	Alarm string `json:"alarm,omitempty"`
	// Removal is nil if the home knows of none.
	Removal *Removal `json:"removal,omitempty"`
}

// PartyStatus is the state of one party.
type PartyStatus struct {
	Party group.Party `json:"party"`
	// Name is what the party calls itself.
	Name    string `json:"name,omitempty"`
	Address string `json:"address"`
	// Up says that the party answered this home. One that did not may still be
	// Ready, if the coordinator reaches it.
	Up    bool `json:"up"`
	Ready bool `json:"ready"`
	// Problem says why it is not Ready, or not Up.
	Problem       string         `json:"problem,omitempty"`
	Epoch         uint64         `json:"epoch,omitempty"`
	UptimeSeconds uint64         `json:"uptime_seconds,omitempty"`
	Details       []party.Detail `json:"details,omitempty"`

	avoids map[string]string
	err    error
}

// Status asks every party for its state, and waits at most timeout for each.
func (c *Client) Status(ctx context.Context, timeout time.Duration) *Status {
	var status *Status
	var deadline time.Time
	_ = c.do(ctx, &deadline, func(s *Session) error { // an error only prompts it to catch up
		status = s.status(ctx, timeout)
		deadline = time.Now().Add(timeout)
		if status.CanSign {
			return nil
		}
		var errs []error
		for _, p := range status.Parties {
			errs = append(errs, p.err)
		}
		return errors.Join(errs...)
	})
	if home := c.home.Load(); home != nil {
		names := witness.Names(home)
		for i, p := range status.Parties {
			if !p.Up {
				status.Parties[i].Name = names[p.Party]
			}
		}
		status.judgeRemovals(ceremony.NewLedger(home))
	}
	return status
}

func (s *Session) status(ctx context.Context, timeout time.Duration) *Status {
	m := s.Manifest
	if s.Local == nil {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	parties := m.Parties()
	status := &Status{Profile: m.Profile, Threshold: m.Threshold, Signers: m.Signers(), Epoch: m.Epoch, Parties: make([]PartyStatus, len(parties))}
	var wg sync.WaitGroup
	for i, p := range parties {
		wg.Go(func() { status.Parties[i] = s.statusOf(ctx, p) })
	}
	wg.Wait()
	status.judge(s.Local == nil)
	return status
}

func (s *Session) statusOf(ctx context.Context, p group.Party) PartyStatus {
	status := PartyStatus{Party: p, Address: s.peers[p], avoids: map[string]string{}}
	reply, err := nodepb.NewNodeClient(s.Dial(p)).Status(ctx, &nodepb.StatusRequest{})
	if errors.Is(err, context.DeadlineExceeded) {
		err = party.ErrSilent
	}
	if err != nil {
		status.Problem, status.err = strings.TrimPrefix(err.Error(), status.Address+": "), err
		return status
	}
	status.Up, status.Epoch, status.UptimeSeconds, status.Problem = true, reply.GetEpoch(), reply.GetUptimeSeconds(), reply.GetProblem()
	if hash := s.Manifest.Hash(); !bytes.Equal(hash[:], reply.GetManifestHash()) {
		status.Problem = fmt.Sprintf("it holds another manifest, of epoch %d", reply.GetEpoch())
		status.err = transport.ErrWrongEpoch
	}
	status.Ready = status.Problem == ""
	if group.CheckMemberName(reply.GetName()) == nil {
		status.Name = reply.GetName()
	}
	for _, d := range reply.GetDetails() {
		status.Details = append(status.Details, party.Detail{Name: d.GetName(), Value: d.GetValue()})
	}
	for _, peer := range reply.GetPeers() {
		status.avoids[peer.GetParty()] = peer.GetProblem()
	}
	return status
}

// judge decides whether the group can sign.
func (s *Status) judge(networked bool) {
	signers, others := s.Parties[:s.Signers], s.Parties[s.Signers:]
	if s.Profile == group.ProfileCoordinator && others[0].err == nil && networked {
		// A client needs to reach only the coordinator, so its view counts.
		for i := range signers {
			p := &signers[i]
			if why := others[0].avoids[p.Party.String()]; why != "" && p.Ready {
				p.Ready, p.Problem = false, "the coordinator avoids it: "+why
			} else if why == "" && !p.Up {
				p.Ready, p.Problem = true, "the coordinator reaches it, but from here: "+p.Problem
			}
		}
	}
	var missing []string
	for _, p := range signers {
		if !p.Ready {
			missing = append(missing, p.Party.String())
		}
	}
	// The signers of an async group approve when they can, and need no daemon.
	if ready := s.Signers - len(missing); ready < s.Threshold && s.Profile != group.ProfileAsync {
		s.Problem = fmt.Sprintf("%d signers are needed and %d are ready; missing: %s", s.Threshold, ready, strings.Join(missing, ", "))
	} else if i := slices.IndexFunc(others, func(p PartyStatus) bool { return !p.Ready }); i >= 0 {
		s.Problem = fmt.Sprintf("%s is not ready", others[i].Party)
	}
	s.CanSign = s.Problem == ""
}

// AwaitStatus is Status, again and again for at most wait, until the group can sign.
func (c *Client) AwaitStatus(ctx context.Context, timeout, wait time.Duration) *Status {
	for end := time.Now().Add(wait); ; {
		status := c.Status(ctx, timeout)
		if status.CanSign || !time.Now().Before(end) {
			return status
		}
		select {
		case <-time.After(retryEvery):
		case <-ctx.Done():
			return status
		}
	}
}
