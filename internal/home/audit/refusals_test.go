package audit

import (
	"path/filepath"
	"regexp"
	"strconv"
	"testing"
	"time"
)

func TestAFloodOfRefusalsIsCountedAndHidesNothingElse(t *testing.T) {
	const flood = 2 * refusalBurst
	path := filepath.Join(t.TempDir(), "audit.db")
	l, err := Open(path)
	if err != nil {
		t.Fatal(err)
	}
	for range flood {
		l.Note(Entry{Event: Refused, Operation: "sign", Client: "noisy"})
	}
	others := []Entry{
		{Event: Allowed, Operation: "sign", Client: "noisy"},
		{Event: Refused, Operation: "sign", Client: "quiet"},
		{Event: Refused, Operation: "reshare", Client: "noisy"},
	}
	for _, e := range others {
		if err := l.Append(t.Context(), e); err != nil {
			t.Fatal(err)
		}
	}
	if err := l.Close(); err != nil {
		t.Fatal(err)
	}
	written, skipped := -len(others)-1, 0 // less the entry that Close adds
	for r, err := range Read(path) {
		if err != nil {
			t.Fatal(err)
		}
		written++
		n, _ := strconv.Atoi(regexp.MustCompile(`\d+`).FindString(r.Detail))
		skipped += n
	}
	if skipped == 0 || written+skipped != flood {
		t.Errorf("of %d refusals, %d are written and %d counted", flood, written, skipped)
	}
}

func TestTheNextRefusalWrittenHoldsTheCount(t *testing.T) {
	r, e := refusals{}, Entry{Event: Refused, Operation: "sign", Time: time.Now(), Detail: "why"}
	for range refusalBurst + 7 {
		r.keep(new(e))
	}
	e.Time = e.Time.Add(2 * time.Second)
	if !r.keep(&e) || e.Detail != "why; 7 earlier refusals have no entry" || r.remainder() != nil {
		t.Errorf("the entry says %q, and %v remain", e.Detail, r.remainder())
	}
}
