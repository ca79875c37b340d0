package node

import (
	"bytes"
	"context"
	"maps"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/nodepb"
)

const (
	// probeFresh is how long a round of probes answers for later scrapes.
	probeFresh = 5 * time.Second
	// probeWait is how long a scrape waits for one. A slower peer keeps its last
	// state, until its probe ends.
	probeWait = 2 * time.Second
)

type peerState struct{ up, ready bool }

// A prober asks a party's peers how they are, but only when metrics are read. So a
// daemon that starts, or that nobody watches, calls nobody for it.
type prober struct {
	mu     sync.Mutex
	states map[group.Party]peerState
	round  chan struct{} // closed when the latest round has ended
	began  time.Time
}

// needs lists the peers on which a party depends. The signers of a coordinator
// need not reach one another, and those of async may be offline.
func needs(env *party.Env) (peers []group.Party) {
	for _, p := range env.Manifest.Parties() {
		signers := env.Manifest.Profile == group.ProfileMPC || env.Party == group.Coordinator
		if p != env.Party && (p.Role == group.RoleSigner) == signers {
			peers = append(peers, p)
		}
	}
	return peers
}

// look returns the state of each peer that env needs.
func (p *prober) look(env *party.Env) map[group.Party]peerState {
	select {
	case <-p.start(env):
	case <-time.After(probeWait):
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return maps.Clone(p.states)
}

func (p *prober) start(env *party.Env) <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.round == nil {
		p.states = map[group.Party]peerState{}
		for _, peer := range needs(env) {
			p.states[peer] = peerState{}
		}
	} else {
		select {
		case <-p.round:
		default:
			return p.round
		}
		if time.Since(p.began) < probeFresh {
			return p.round
		}
	}
	round := make(chan struct{})
	p.round, p.began = round, time.Now()
	go func() {
		defer close(round)
		var wg sync.WaitGroup
		for _, peer := range needs(env) {
			wg.Go(func() {
				state := probe(env, peer)
				p.mu.Lock()
				defer p.mu.Unlock()
				p.states[peer] = state
			})
		}
		wg.Wait()
	}()
	return round
}

// probe ends with the epoch, whose dialer it uses.
func probe(env *party.Env, peer group.Party) peerState {
	ctx, cancel := context.WithTimeout(context.Background(), transport.Patience)
	defer cancel()
	reply, err := nodepb.NewNodeClient(env.Dial(peer)).Status(ctx, &nodepb.StatusRequest{})
	hash := env.Manifest.Hash()
	up := err == nil && bytes.Equal(reply.GetManifestHash(), hash[:])
	return peerState{up: up, ready: up && reply.GetProblem() == ""}
}

// canSign judges the group from one party's state and that of its peers.
func canSign(env *party.Env, ready bool, peers map[group.Party]peerState) bool {
	count := 0
	for _, p := range peers {
		if p.ready {
			count++
		}
	}
	switch {
	case env.Manifest.Profile == group.ProfileMPC:
		return count >= env.Manifest.Threshold || ready && count+1 >= env.Manifest.Threshold
	case env.Party == group.Coordinator:
		return ready // which takes T signers
	}
	return count == len(peers) && (ready || env.Party.Role == group.RoleSigner)
}
