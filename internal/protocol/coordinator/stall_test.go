package coordinator

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/group/grouptest"
)

// A fullConn leads to a signer that reads nothing, so that flow control holds every Send.
type fullConn struct{ link.Conn }

func (fullConn) Send(ctx context.Context, _ []byte) error {
	<-ctx.Done()
	return context.Cause(ctx)
}

func TestASignerThatReadsNothingCostsNoOtherItsTime(t *testing.T) {
	dealt := grouptest.Deal(t, group.ProfileCoordinator, 3, 4)
	synctest.Test(t, func(t *testing.T) {
		r := rigOf(t, dealt)
		var wg sync.WaitGroup
		defer wg.Wait()
		result, err := r.coordinator.Sign(t.Context(), SignParams{Mu: testMu, Dial: func(ctx context.Context, i int) (link.Conn, error) {
			near, far := link.Pipe()
			wg.Go(func() { _ = r.signers[i-1].Serve(ctx, far, testMu) })
			if i == 1 {
				return fullConn{near}, nil
			}
			return near, nil
		}})
		if err != nil || !slices.Equal(result.Set, []int{2, 3, 4}) {
			t.Errorf("the set is %v: %v", result.Set, err)
		}
	})
}

func TestSilenceAfterAWrongAnswerIsMarked(t *testing.T) {
	dealt := grouptest.Deal(t, group.ProfileCoordinator, 3, 4)
	for k, want := range map[kind]bool{kindAnswer: false, kindOpen: true} {
		synctest.Test(t, func(t *testing.T) {
			r, edits := rigOf(t, dealt), map[kind]alteration{kindAnswer: addAt(0, 1)}
			edits[k] = drop
			r.cheat(2, edits)
			if result := r.wantFaults(SignParams{}, Fault{2, Silent, errTimeout}); errors.Is(result.Faults[0], ErrWithheld) != want {
				t.Errorf("silent at kind %d: %v", k, result.Faults[0])
			}
		})
	}
}
