package review

import (
	"fmt"
	"strings"
	"time"
)

// PrintBatch writes, for a terminal, the sheets of one batch without their
// messages: what they share once, and then each one's name and digest.
func PrintBatch(b *strings.Builder, batch []*Sheet, now time.Time) {
	first := batch[0]
	writeRow(b, "Asked by", first.Client.String())
	writeRow(b, "Client's key", first.ClientKey)
	writeRow(b, "Reason", orNone(first.Reason))
	writeRow(b, "Context", orNone(first.Context))
	writeRow(b, "Signature", first.Mode)
	for _, s := range batch {
		fmt.Fprintf(b, "  Request %s\n", s.ID)
		writeRow(b, "  Called", orNone(s.Name))
		if s.SHA256 != "" {
			writeRow(b, "  Size", fmt.Sprintf("%d bytes", s.Size))
			writeRow(b, "  SHA-256", s.SHA256)
		}
		writeRow(b, "  Deadline", fmt.Sprintf("%s (%s)", date(s.Deadline), remaining(s.Deadline.Sub(now))))
		writeRow(b, "  Progress", s.Progress.String())
		if s.Obstacle != "" {
			wrap(b, "    ! You cannot approve this: ", "    + ", s.Obstacle.String())
		}
	}
}
