// Package async lets a signer take part with one message, sent whenever it
// likes: its share in two random halves, each sealed to a one-time key of one
// of the two servers. The protocol is in docs/protocol/async.md.
//
// Each server makes a [Key] for a [Subject] and signs an offer of it. The two
// offers make a [Call]. A signer answers the call with [Call.Approve] or
// [Call.Deny]. Each server gathers the approvals in a [Box], which gives it an
// additive share of the key once there are T. Steps are numbered as in that page.
package async

import (
	"errors"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
)

// Reasons for which an offer or a decision is refused.
var (
	ErrLate      = errors.New("the deadline has passed")
	ErrForeign   = errors.New("it was made for another request, group or epoch")
	ErrOtherKeys = errors.New("it was made for other one-time keys than the servers hold for this request")
	ErrAltered   = errors.New("it has been altered, or was not signed by the party that it names")
	ErrRepeated  = request.ErrRepeated
)

// A Subject is what approvals are for (step 1): one operation, on one request or
// proposal, under one manifest, until one deadline. Its hash goes into every
// signature and every sealed half, so an approval is good for nothing else.
type Subject struct {
	manifest *group.Manifest
	servers  [2]*group.PublicIdentity
	deadline time.Time
	hash     digest.Digest
}

// ForSigning is the subject of one signature in an async group. The caller has
// verified r against m.
func ForSigning(m *group.Manifest, r *request.Request) (*Subject, error) {
	if m.Profile != group.ProfileAsync {
		return nil, errProfile
	}
	return newSubject("sign", m, [2]*group.PublicIdentity(m.Servers), r.Hash(), r.Deadline), nil
}

// ForProposal is the subject of a ceremony that deals the key of base anew. The
// servers are the proposal's, which may replace those of base.
func ForProposal(base *group.Manifest, servers [2]*group.PublicIdentity, proposal digest.Digest, deadline time.Time) (*Subject, error) {
	if base.Profile != group.ProfileAsync {
		return nil, errProfile
	}
	if servers[0].Equal(servers[1]) {
		return nil, errors.New("one server cannot take both halves of a share")
	}
	return newSubject("deal", base, servers, proposal, deadline), nil
}

var errProfile = errors.New("only a group of profile async takes approvals")

func newSubject(operation string, m *group.Manifest, servers [2]*group.PublicIdentity, of digest.Digest, deadline time.Time) *Subject {
	hash := digest.New("approval/subject").String(operation).Digest(m.Hash()).
		Digest(servers[0].Fingerprint()).Digest(servers[1].Fingerprint()).
		Digest(of).Uint(uint64(deadline.UnixMilli())).Sum()
	return &Subject{manifest: m, servers: servers, deadline: deadline, hash: hash}
}

// checkTime uses this party's own clock, and nobody's word.
func (s *Subject) checkTime() error {
	if !time.Now().Before(s.deadline) {
		return ErrLate
	}
	return nil
}
