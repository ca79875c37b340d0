package asyncsvc

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
)

// linger is how long server 1 keeps a run after a job, for the next of a burst.
// Server 2 waits twice as long, and then ends the run itself.
const linger = time.Second

// errSpent is why a run has ended, if that is because it has held a key.
var errSpent = errors.New("the last one has ended after its work, and the next has not begun")

// A keyedRun is a run that ends soon after its last job (step 7). Wiping a job's
// inputs is not enough: the run's OT seeds and MAC key, with the frames that the
// other server may have kept, give them back.
type keyedRun struct {
	*mpcsign.Run
	linger time.Duration

	mu     sync.Mutex
	expiry *time.Timer // nil before the first job, and during one
}

// hold keeps the run for a job, until release.
func (r *keyedRun) hold() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.expiry != nil {
		r.expiry.Stop()
		r.expiry = nil
	}
}

// release takes the result of the job.
func (r *keyedRun) release(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	// A job that found the run expired has not failed. Any other end is a loss.
	if ended := r.Err(); err == nil || ended == nil || errors.Is(ended, mpcsign.ErrClosed) {
		r.expiry = time.AfterFunc(r.linger, r.Close)
	}
}

// cause explains err, with which the run has ended.
func (r *keyedRun) cause(err error) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if _, failed := abort.As(err); r.expiry == nil || failed {
		return err
	}
	return errSpent
}

// named words an error of a run, which knows the servers only as parties 0 and 1.
func named(err error) error {
	if e, ok := abort.As(err); ok && e.Peer != abort.Unknown {
		return fmt.Errorf("%s failed the %s check", servers[e.Peer], e.Check)
	}
	if e, ok := errors.AsType[*link.PeerError](err); ok {
		return fmt.Errorf("%s is silent: %w", servers[e.Peer], e.Err)
	}
	if e, ok := errors.AsType[*mpcsign.DeclinedError](err); ok {
		return fmt.Errorf("%s %w", servers[e.Party], mpcsign.ErrDeclined)
	}
	return err
}
