// Package party is what a node gives to the services that run in it, and what
// it asks of them.
package party

import (
	"context"
	"fmt"
	"log/slog"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"
	"google.golang.org/grpc"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/home/inbox"
	"github.com/quorate/quorate/internal/home/kept"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/pki/attestation"
	"github.com/quorate/quorate/internal/transport"
)

// A Host is what a node keeps through all its epochs.
type Host struct {
	Home    *store.Home // unlocked
	Policy  *policy.Engine
	Audit   *audit.Log
	Log     *slog.Logger
	Server  *transport.Server
	Network transport.Network
	// Evidence makes this machine's attestation reports.
	Evidence attestation.Source

	// Daemon is false when the whole group runs in one process for one command.
	// Services then do no work ahead, and take no peer for slow, since a peer
	// may be waiting for its passphrase.
	Daemon bool

	// Env returns the current epoch, or nil if the home has no place in it.
	Env func() *Env
	// Reload replaces the Service with one for the home's current epoch and
	// config.toml. Only the service that lasts through epochs may call it.
	Reload func() error

	// Budget is nil unless the process serves many keys. A key then does no work
	// ahead unless config.toml asks for it, or it has lately been used.
	Budget *Budget

	// Runs outlasts epochs, so that a peer gains nothing by bringing about a new one.
	Runs RunLimit

	firstRefusal sync.Once
	refusalLog   *rate.Limiter
}

// An Env is a party in one epoch.
type Env struct {
	*Host
	Manifest *group.Manifest
	Party    group.Party
	Identity *group.Identity
	// Share is nil unless the party is a signer. The node wipes it once the
	// Service's Run and all its handlers have returned.
	Share  *group.Share
	Config *config.Config
	// Metrics is new in each epoch, so a Service registers its own when it is made.
	Metrics prometheus.Registerer
	Dialer  transport.Dialer

	clients    clientKeys
	firstInbox sync.Once
	inbox      *inbox.Box
	firstKept  sync.Once
	kept       *kept.Book
}

// A Service is a profile's part of a node, for one epoch.
type Service interface {
	// Register adds its methods. Their handlers' contexts end with the epoch.
	Register(*transport.Routes)
	// Run does background work until ctx ends, and then wipes what the Service
	// holds. It is called when Host.Daemon is false too. An error stops a daemon.
	Run(ctx context.Context) error
	// Status may wait for a peer for a second at most.
	Status(ctx context.Context) Status
}

// A Leader is a Service that takes requests from clients. The node serves the
// Signing service for it.
type Leader interface {
	Service
	// Sign is called only with a request that this party has admitted. The node
	// verifies the signature, and records the result in the audit log.
	Sign(ctx context.Context, job *AdmittedRequest) (*Signed, error)
}

// Status is what a Service tells `quorate status` and the health check.
type Status struct {
	// Problem says why the party cannot take part in a signature, if it cannot.
	Problem string
	Details []Detail
	// Avoided says, for each peer that the party would not now sign with, why.
	Avoided map[group.Party]string
}

// A Detail is one fact for an operator, such as "pool": "12 attempts".
type Detail struct {
	Name  string `json:"name"`
	Value string `json:"value"`
}

// Progress is how far a slow signature has come. Total is 0 if it is unknown.
type Progress struct {
	Stage       string
	Done, Total uint64
}

func (p Progress) String() string {
	if p.Total == 0 {
		return p.Stage
	}
	return fmt.Sprintf("%s: %d of %d", p.Stage, p.Done, p.Total)
}

// An AdmittedRequest has passed Admit at this party.
type AdmittedRequest struct {
	Request *request.Request
	// Message can be read any number of times, at the same time too, until Sign
	// returns. A long one is fetched from the client for each reading.
	Message *request.Message
	// With lists the signers that may be used: at least T distinct members. It
	// is all of them if the client did not choose.
	With []int
	// Progress tells the client. It is safe for concurrent use.
	Progress func(Progress)
}

// Signed is a signature, and the signers that made it.
type Signed struct {
	Signature []byte
	Signers   []int
	// How, if set, is for the audit log: which engine signed, and why.
	How string
}

// ErrNoQuorum is wrapped by a Leader that could not find T signers.
var ErrNoQuorum = transport.ErrNoQuorum

// Target says where a party of this epoch is, and which identity it must prove.
func (e *Env) Target(p group.Party) transport.Target {
	return transport.Target{Address: e.Config.Peers[p], Identity: e.Manifest.Identity(p)}
}

// Dial returns the connection to a party of this epoch.
func (e *Env) Dial(p group.Party) grpc.ClientConnInterface {
	target := e.Target(p)
	if target.Identity == nil {
		return transport.Failing(fmt.Errorf("the group has no %s", p))
	}
	return e.Dialer.Dial(target)
}

// Mesh links this party to the others in parties, for a run, as transport.Server.Mesh
// does. The mesh numbers them as the list does.
func (e *Env) Mesh(ctx context.Context, session digest.Digest, parties []group.Party) (link.Mesh, error) {
	self, targets := -1, make([]transport.Target, len(parties))
	for i, p := range parties {
		targets[i] = e.Target(p)
		if targets[i].MaxFrame = transport.MaxRunFrame; p == e.Party {
			self = i
		}
	}
	if self < 0 {
		return link.Mesh{}, fmt.Errorf("%s is not one of %v", e.Party, parties)
	}
	return e.Server.Mesh(ctx, e.Dialer, digest.New("mesh").Digest(e.Manifest.Hash()).Digest(session).Sum(), self, targets)
}
