package asyncclient

import (
	"fmt"
	"strings"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals/review"
	"github.com/quorate/quorate/internal/transport/rpc/asyncpb"
)

// MaxReportedSets is how many of the failed sets a standing lists.
const MaxReportedSets = 16

// maxDetail bounds, in bytes, the words that a server keeps or shows of another's.
const maxDetail = 1024

// Clip cuts another party's words to the length that is kept.
func Clip(s string) string { return strings.ToValidUTF8(s[:min(len(s), maxDetail)], "?") }

// EndingError says why a closed request takes nothing more.
func EndingError(s *asyncpb.Standing) error {
	var err error
	switch s.GetEnding().GetOutcome() {
	case asyncpb.Ending_OUTCOME_SIGNED:
		err = request.ErrSigned
	case asyncpb.Ending_OUTCOME_CANCELLED:
		err = request.ErrCancelled
	case asyncpb.Ending_OUTCOME_EXPIRED:
		err = request.ErrExpired
	case asyncpb.Ending_OUTCOME_DENIED:
		err = request.ErrDenied
	case asyncpb.Ending_OUTCOME_FAILED, asyncpb.Ending_OUTCOME_UNSPECIFIED:
		fallthrough
	default:
		err = fmt.Errorf("%w: %s", request.ErrFailed, review.Text(Clip(s.GetEnding().GetDetail())))
	}
	return fault.Refused(err)
}

// OutcomeName is "open", or the outcome in lower case.
func OutcomeName(e *asyncpb.Ending) string {
	if e == nil {
		return "open"
	}
	return strings.ToLower(strings.TrimPrefix(e.GetOutcome().String(), "OUTCOME_"))
}

// ProgressOf puts a server's reply into the form that people are shown.
func ProgressOf(m *group.Manifest, s *asyncpb.Standing) *review.Progress {
	notes := func(from []*asyncpb.Standing_Note) []review.Note {
		to := []review.Note{}
		for _, n := range atMost(from, m.Signers()) {
			to = append(to, review.Note{Signer: int(n.GetSigner()), Reason: review.Text(atMost(n.GetReason(), maxDetail))})
		}
		return to
	}
	p := &review.Progress{
		Threshold: m.Threshold, Signers: m.Signers(),
		Approved: ConvertSigners[int](atMost(s.GetApproved(), m.Signers())),
		Denied:   notes(s.GetDenied()), SetAside: notes(s.GetSetAside()),
		FailedSets: int(s.GetFailedSetCount()),
		Obstacle:   review.Text(Clip(s.GetObstacle())),
	}
	for _, set := range atMost(s.GetFailedSets(), MaxReportedSets) {
		p.LatestFailed = append(p.LatestFailed, ConvertSigners[int](atMost(set, m.Signers())))
	}
	return p.Named(func(signer group.Party) string { return s.GetNames()[uint32(signer.Index)] })
}

func atMost[T any](s []T, n int) []T { return s[:min(len(s), n)] }

// ConvertSigners changes the type of a list of signers, each of which fits in a byte.
func ConvertSigners[To, From int | uint32 | byte](from []From) []To {
	to := make([]To, len(from))
	for i, x := range from {
		to[i] = To(x)
	}
	return to
}
