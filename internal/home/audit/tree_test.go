package audit

import (
	"errors"
	"path/filepath"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
)

// The sizes lie on both sides of the nodes that are kept, and of a query's span.
func TestCheckpointsAndAdmissionsOfALongLog(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	path, ctx, id := filepath.Join(t.TempDir(), "audit.db"), t.Context(), digest.Of("a request")
	l, err := Open(path)
	must(err)
	defer func() { must(l.Close()) }()
	must(l.Append(ctx, Entry{Event: Allowed, Operation: signing, ID: id.String(), Detail: ByOperator}))
	must(l.Append(ctx, Entry{Event: Allowed, Operation: "file", ID: id.String()}))
	must(l.Append(ctx, Entry{Event: Refused, Operation: signing, ID: digest.Of("refused").String(), Reason: `"id":"` + id.String() + `"`}))

	var all []Checkpoint
	open, size := map[Checkpoint]bool{}, 3
	for _, next := range []int{3, 4, 1023, 1024, 1025, 2048, 3077} {
		for ; size < next; size++ {
			l.Note(Entry{Event: Done})
		}
		c, err := l.Checkpoint(ctx)
		must(err)
		all, open[c] = append(all, c), true
		for _, old := range all {
			proof, err := l.Prove(ctx, c, old.Size)
			must(err)
			other := old
			other.Root[0] ^= 1
			if c.Size != uint64(next) || !c.Extends(old, proof) || c.Extends(other, proof) || old != c && old.Extends(c, proof) {
				t.Fatalf("from %d to %d", old.Size, c.Size)
			}
		}
	}
	open[Checkpoint{Size: 4}] = true
	_, err = Verify(Passing(Read(path), open))
	if must(err); len(open) != 1 || !open[Checkpoint{Size: 4}] {
		t.Errorf("left open: %v", open)
	}

	e, err := l.Admission(ctx, id, time.Time{})
	if must(err); e.Seq != 1 {
		t.Errorf("got entry %d", e.Seq)
	}
	if _, err := l.Admission(ctx, digest.Of("refused"), time.Time{}); !errors.Is(err, ErrNotAdmitted) {
		t.Errorf("a refusal: %v", err)
	}
	if _, err := l.Admission(ctx, id, time.Now()); !errors.Is(err, ErrNotAdmitted) {
		t.Errorf("the search goes on past its time: %v", err)
	}
}
