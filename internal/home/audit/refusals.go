package audit

import (
	"fmt"

	"golang.org/x/time/rate"
)

// A party with a full disk signs for nobody, so no client may fill the log with
// refusals. Past this many of one client's, they are only counted.
const (
	refusalBurst     = 1000
	refusalsInSecond = 1
)

// refusals rations the entries of refused signatures, by the policy's name for
// the client. All whom the policy does not name share one ration.
type refusals map[string]*ration

type ration struct {
	limiter *rate.Limiter
	skipped uint64
}

// keep reports whether e is to be written. If so, it adds to e the count of the
// refusals that were not.
func (r refusals) keep(e *Entry) bool {
	if e.Event != Refused || e.Operation != "sign" {
		return true
	}
	own := r[e.Client]
	if own == nil {
		own = &ration{limiter: rate.NewLimiter(refusalsInSecond, refusalBurst)}
		r[e.Client] = own
	}
	if !own.limiter.AllowN(e.Time, 1) {
		own.skipped++
		return false
	}
	if own.skipped > 0 {
		e.Detail, own.skipped = fmt.Sprintf("%s; %s", e.Detail, counted(own.skipped)), 0
	}
	return true
}

// remainder returns an entry for each count that no entry holds yet.
func (r refusals) remainder() (entries []Entry) {
	for client, own := range r {
		if own.skipped > 0 {
			entries = append(entries, Entry{Event: Refused, Operation: "sign", Client: client, Detail: counted(own.skipped)})
		}
	}
	return entries
}

func counted(n uint64) string { return fmt.Sprintf("%d earlier refusals have no entry", n) }
