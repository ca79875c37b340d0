package witness

import (
	"fmt"
	"time"

	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/store"
)

// Testimony is the heads that one member has provably signed, each with the name
// of whoever kept it. Nothing else is held against a log, so a witness that lies
// can only withhold.
type Testimony map[*Head]string

// A Judge verifies heads by the manifests in one home.
type Judge struct {
	home   *store.Home
	epochs map[uint64]*store.Epoch
}

// NewJudge returns the Judge of a home, which may be locked.
func NewJudge(home *store.Home) *Judge { return &Judge{home, map[uint64]*store.Epoch{}} }

func (j *Judge) epoch(n uint64) *store.Epoch {
	if _, read := j.epochs[n]; !read {
		j.epochs[n], _ = j.home.Epoch(n) // without it, no head of that epoch counts
	}
	return j.epochs[n]
}

// Own reports whether the home itself signed h, in whatever place it then had.
func (j *Judge) Own(h *Head) bool {
	e := j.epoch(h.Epoch)
	return e != nil && h.Verify(e.Manifest, e.Party) == nil
}

// Genuine reports whether the party that h names signed it.
func (j *Judge) Genuine(h *Head) bool {
	e := j.epoch(h.Epoch)
	return e != nil && h.Verify(e.Manifest, h.Party) == nil
}

// Verify is [audit.Verify], and requires that every head lies on the log, or on
// one of the member's archived logs. Gather the heads before the log is read. It
// also returns how many of the log's entries the heads of others cover.
func (t Testimony) Verify(self string, log audit.Records, archives []audit.Records, anchors ...audit.Head) (end audit.Head, witnessed uint64, err error) {
	open := map[audit.Checkpoint]bool{}
	for h := range t {
		if h.Size > 0 {
			open[h.Checkpoint] = true
		}
	}
	if end, err = audit.Verify(audit.Passing(log, open), anchors...); err != nil {
		return end, 0, err
	}
	for h, keeper := range t {
		if keeper != self && !open[h.Checkpoint] {
			witnessed = max(witnessed, h.Size)
		}
	}
	for i, archive := range archives {
		if _, err := audit.Verify(audit.Passing(archive, open)); err != nil {
			return end, 0, fmt.Errorf("archive %d: %w", i+1, err)
		}
	}
	var missed *Head
	for h := range t {
		if open[h.Checkpoint] && (missed == nil || h.Size < missed.Size || h.Size == missed.Size && t[missed] == self) {
			missed = h
		}
	}
	if missed == nil {
		return end, witnessed, nil
	}
	what := fmt.Sprintf("it was rewritten at or before entry %d", missed.Size)
	if missed.Size > end.Seq {
		what = fmt.Sprintf("it ends at entry %d, but once reached entry %d", end.Seq, missed.Size)
	}
	return end, 0, fmt.Errorf("%w: %s; %s keeps the head that %s signed at %s, in epoch %d", audit.ErrBroken, what,
		t[missed], missed.Party.Called(missed.Name), missed.Time.Format(time.RFC3339), missed.Epoch)
}
