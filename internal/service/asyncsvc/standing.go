package asyncsvc

import (
	"errors"
	"fmt"
	"strings"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/service/approvals/review"
	"github.com/quorate/quorate/internal/transport/rpc/asyncpb"
)

// How a request that is no longer open has ended, for errors.Is.
var (
	ErrSigned    = errors.New("the request has been signed already")
	ErrCancelled = errors.New("the request was cancelled")
	ErrExpired   = errors.New("the request's deadline has passed")
	ErrDenied    = errors.New("so many signers denied the request that too few are left")
	ErrFailed    = errors.New("the request failed")
)

// maxDetail bounds, in bytes, the words that a server keeps or shows of another's.
const maxDetail = 1024

func failure(why error) *asyncpb.Ending {
	return &asyncpb.Ending{Outcome: asyncpb.Ending_OUTCOME_FAILED, Detail: clip(why.Error())}
}

func clip(s string) string { return strings.ToValidUTF8(s[:min(len(s), maxDetail)], "?") }

// endingError says why a closed request takes nothing more.
func endingError(s *asyncpb.Standing) error {
	var err error
	switch s.GetEnding().GetOutcome() {
	case asyncpb.Ending_OUTCOME_SIGNED:
		err = ErrSigned
	case asyncpb.Ending_OUTCOME_CANCELLED:
		err = ErrCancelled
	case asyncpb.Ending_OUTCOME_EXPIRED:
		err = ErrExpired
	case asyncpb.Ending_OUTCOME_DENIED:
		err = ErrDenied
	case asyncpb.Ending_OUTCOME_FAILED, asyncpb.Ending_OUTCOME_UNSPECIFIED:
		fallthrough
	default:
		err = fmt.Errorf("%w: %s", ErrFailed, review.Text(clip(s.GetEnding().GetDetail())))
	}
	return fault.Refused(err)
}

// outcomeName is "open", or the outcome in lower case.
func outcomeName(e *asyncpb.Ending) string {
	if e == nil {
		return "open"
	}
	return strings.ToLower(strings.TrimPrefix(e.GetOutcome().String(), "OUTCOME_"))
}

// progress puts a server's account into the form that people are shown.
func progress(m *group.Manifest, s *asyncpb.Standing) *review.Progress {
	notes := func(from []*asyncpb.Standing_Note) []review.Note {
		to := []review.Note{}
		for _, n := range atMost(from, m.Signers()) {
			to = append(to, review.Note{Signer: int(n.GetSigner()), Reason: review.Text(atMost(n.GetReason(), maxDetail))})
		}
		return to
	}
	p := &review.Progress{
		Threshold: m.Threshold, Signers: m.Signers(),
		Approved: convert[int](atMost(s.GetApproved(), m.Signers())),
		Denied:   notes(s.GetDenied()), SetAside: notes(s.GetSetAside()),
		FailedSets: int(s.GetFailedSetCount()),
		Obstacle:   review.Text(clip(s.GetObstacle())),
	}
	for _, set := range atMost(s.GetFailedSets(), maxReportedSets) {
		p.LatestFailed = append(p.LatestFailed, convert[int](atMost(set, m.Signers())))
	}
	return p
}

func atMost[T any](s []T, n int) []T { return s[:min(len(s), n)] }

// convert changes the type of a list of signers, each of which fits in a byte.
func convert[To, From int | uint32 | byte](from []From) []To {
	to := make([]To, len(from))
	for i, x := range from {
		to[i] = To(x)
	}
	return to
}
