package approvals

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals/review"
)

// BatchPrefix begins the name of a batch.
const BatchPrefix = "batch-"

// A batchKey is all that a batch's summary shows only once.
type batchKey struct {
	client          digest.Digest
	mark            request.Batch
	reason, context string
	preHash         mldsa.PreHash
	external        bool
}

// batchNames names the batch of each request that is in one. The name is a hash
// of the requests, so a client can add none to a batch that has been reviewed.
func batchNames(open []*Waiting) map[digest.Digest]string {
	batches := map[batchKey][]digest.Digest{}
	for _, w := range open {
		r := w.Request
		key := batchKey{r.Client.Fingerprint(), r.ID.Batch(), r.Reason, r.Context, r.PreHash, r.External}
		batches[key] = append(batches[key], r.Hash())
	}
	names := map[digest.Digest]string{}
	for _, ids := range batches {
		if len(ids) == 1 {
			continue
		}
		slices.SortFunc(ids, func(x, y digest.Digest) int { return slices.Compare(x[:], y[:]) })
		h := digest.New("approvals/batch")
		for _, id := range ids {
			h.Digest(id)
		}
		name := BatchPrefix + h.Sum().String()
		for _, id := range ids {
			names[id] = name
		}
	}
	return names
}

// PrintList writes the sheets from [Reviewer.Pending] for a terminal, with each
// batch in one piece.
func PrintList(w io.Writer, sheets []*review.Sheet, now time.Time) error {
	var b strings.Builder
	for i, s := range sheets {
		inBatch := func(other *review.Sheet) bool { return s.Batch != "" && other.Batch == s.Batch }
		if slices.ContainsFunc(sheets[:i], inBatch) {
			continue
		}
		if i > 0 {
			b.WriteString("\n")
		}
		if s.Batch == "" {
			_ = s.Print(&b, now) // a Builder never fails
			continue
		}
		batch := slices.DeleteFunc(slices.Clone(sheets), func(other *review.Sheet) bool { return !inBatch(other) })
		fmt.Fprintf(&b, "Batch of %d requests\n  %s\n", len(batch), s.Batch)
		review.PrintBatch(&b, batch, now)
	}
	_, err := io.WriteString(w, b.String())
	return err
}
