package mpcsvc

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/quorum"
	"github.com/quorate/quorate/internal/key/shamir"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/transport/rpc/mpcpb"
)

const (
	lost        = mpcpb.Complaint_KIND_LOST
	timedOut    = mpcpb.Complaint_KIND_TIMEOUT
	failedCheck = mpcpb.Complaint_KIND_FAILED_CHECK
)

// A complaint is what one signer saw of a run's end. It proves nothing to the
// others: either of the two may be the one at fault.
type complaint struct {
	kind        mpcpb.Complaint_Kind
	by, against int // against is 0 if by cannot tell
	text        string
}

func (c complaint) String() string {
	by, against := group.Signer(c.by).String(), "a peer"
	if c.against != 0 {
		against = group.Signer(c.against).String()
	}
	switch {
	case c.against == c.by:
		return fmt.Sprintf("%s left the run: %s", by, c.text)
	case c.kind == failedCheck:
		return fmt.Sprintf("%s reports that %s failed a check: %s", by, against, c.text)
	case c.kind == timedOut:
		return fmt.Sprintf("%s reports that %s stalled: %s", by, against, c.text)
	}
	return fmt.Sprintf("%s lost %s: %s", by, against, c.text)
}

func (c complaint) wire() *mpcpb.Complaint {
	return &mpcpb.Complaint{Kind: c.kind, By: uint32(c.by), Against: uint32(c.against), Text: c.text}
}

// parseComplaint reads what the peer from says of a run. Whatever it sent, the
// result names only members of the run, and is safe to show.
func parseComplaint(m *mpcpb.Complaint, signers quorum.Set, from int) complaint {
	member := func(i uint32, otherwise int) int {
		if i <= group.MaxSigners && signers.Has(int(i)) {
			return int(i)
		}
		return otherwise
	}
	return complaint{
		kind: min(max(m.GetKind(), lost), failedCheck), by: member(m.GetBy(), from), against: member(m.GetAgainst(), 0),
		text: textfile.Visible(fmt.Sprintf("%.300s", m.GetText())),
	}
}

// complaints are why a job failed.
type complaints []complaint

func (cs complaints) Error() string {
	texts := make([]string, len(cs))
	for i, c := range cs {
		texts[i] = c.String()
	}
	return strings.Join(texts, "; ")
}

func (cs complaints) wire() *mpcpb.AdmitResponse_Failed {
	failed := new(mpcpb.AdmitResponse_Failed)
	for _, c := range cs {
		failed.Complaints = append(failed.Complaints, c.wire())
	}
	return failed
}

func (cs complaints) gravest() (kind mpcpb.Complaint_Kind) {
	for _, c := range cs {
		kind = max(kind, c.kind)
	}
	return kind
}

// causes leaves out what only follows from the rest: a signer that finds a fault
// hangs up, and the others then lose it.
func (cs complaints) causes() complaints {
	kind := cs.gravest()
	cs = slices.DeleteFunc(cs, func(c complaint) bool { return c.kind < kind })
	if own := slices.IndexFunc(cs, func(c complaint) bool { return c.against == c.by }); own >= 0 && kind == lost {
		return cs[own : own+1]
	}
	return cs
}

// complain returns this signer's account of the error that ended a job or a run.
func (s *service) complain(signers quorum.Set, err error) complaint {
	c := complaint{kind: lost, by: s.self, against: s.self, text: err.Error()}
	if failed, ok := abort.As(err); ok {
		c.kind, c.against, c.text = failedCheck, 0, string(failed.Check)
		if failed.Peer != abort.Unknown {
			c.against = signers[failed.Peer]
		}
	} else if errors.Is(err, mpcsign.ErrLoadRefused) {
		c.kind, c.against = failedCheck, s.wrongImage(signers, err)
	} else if declined, ok := errors.AsType[*mpcsign.DeclinedError](err); ok {
		c.against, c.text = signers[declined.Party], "it no longer has the request"
	} else if peer, ok := errors.AsType[*link.PeerError](err); ok {
		c.against, c.text = signers[peer.Peer], peer.Err.Error()
		if errors.Is(err, mpcsign.ErrStalled) {
			c.kind = timedOut
		}
	}
	return c
}

// wrongImage returns the signer to blame for a refused Load, or 0. One whose
// image is not λ_i·t_i shows itself; one whose share is off by a vector of the
// kernel does not, unless it is the only peer.
func (s *service) wrongImage(signers quorum.Set, refusal error) int {
	m := s.env.Manifest
	if e, ok := errors.AsType[*mpcsign.ImageError](refusal); ok {
		for k, i := range signers {
			λ, err := shamir.Coefficient(signers, i)
			image := make([]mldsa.Poly, m.Params().K)
			mldsa.Scale(mldsa.Flat(image), e.Images[k], λ.Inv())
			if err == nil && group.ImageHash(i, image) != m.Members[i-1].Image {
				return i
			}
		}
	}
	if len(signers) == 2 {
		return signers[0] + signers[1] - s.self
	}
	return 0
}

// record logs and counts the end of a run, as this signer saw it, and keeps in
// mind what speaks against the set.
func (s *service) record(r *run, why complaints, err error) {
	c := why[0]
	if !errors.Is(err, errRetired) && (c.kind != lost || !r.spare) {
		s.health.note(s.self, r.set, why)
		// A follower also loses its leader when that retires the run.
		if c.kind != lost || r.led && r.protocol != nil {
			s.health.setBack(r.set, why)
		}
	}
	if c.kind == failedCheck {
		s.env.Runs.Failed(r.set, c.String())
	}
	outcome := [...]string{lost: "lost", timedOut: "timeout", failedCheck: "failed_check"}[c.kind]
	log := s.env.Log.With("signers", r.set.String(), "engine", s.engineOf(r.set))
	switch {
	case errors.Is(err, errRetired):
		outcome = "retired"
		log.Debug("run retired")
	case c.kind == failedCheck:
		log.Error("run ended by a failed check", "error", c.String())
		s.env.Audit.Note(audit.Entry{Event: audit.Failed, Operation: "mpc run", Epoch: s.env.Manifest.Epoch, Detail: c.String()})
	case c.kind == timedOut:
		log.Warn("run ended by a timeout", "error", c.String())
	default:
		log.Info("run ended", "error", c.String())
	}
	s.metrics.runsEnded.WithLabelValues(outcome).Inc()
}
