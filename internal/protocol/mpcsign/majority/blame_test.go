package majority

import (
	"context"
	"testing"
	"testing/synctest"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/mldsa/mldsatest"
	"github.com/quorate/quorate/internal/mpc/abort"
	mpc "github.com/quorate/quorate/internal/mpc/majority"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
)

// A decliningConn turns every answer to an order into a refusal.
type decliningConn struct{ link.Conn }

func (c decliningConn) Send(ctx context.Context, frame []byte) error {
	const answerSize = digest.Size + 1 + 6 // with the trailer and the channel
	if len(frame) == answerSize && mpc.KindOf(frame[:answerSize-1]) == mpc.KindExchange {
		frame[digest.Size] = 0
	}
	return c.Conn.Send(ctx, frame)
}

// Were the honest two to name each other, the request would next go to the pairs
// that have the cheater in them.
func TestDecliningTowardOnePartyGetsNoHonestOneBlamed(t *testing.T) {
	d := deal(t, mldsatest.StdCase(t, mldsa.MLDSA44, 0).Key, 2)
	for victim := range 2 {
		synctest.Test(t, func(t *testing.T) {
			tr := &trial{dealt: d, meshes: link.Meshes(3), pace: &mpcsign.Pace{Width: 1, Batch: 1, Reserve: 1}, config: mpcsign.Config{Attempts: 1}}
			tr.meshes[2].Conns[victim] = decliningConn{tr.meshes[2].Conns[victim]}
			tr.mustStart(t)
			synctest.Wait() // for the pool
			if _, err := tr.runs[0].Sign(t.Context(), mpcsign.Job{Name: make([]byte, mldsa.MuSize)}); err == nil {
				t.Fatal("the run signed")
			}
			tr.loops.Wait()
			for party, err := range tr.ends[:2] {
				if failed, ok := abort.As(err); ok && failed.Peer == 1-party || tr.engines[party].hasOpened(labelδ) != "" {
					t.Errorf("declined toward party %d, party %d ended with %v", victim, party, err)
				}
			}
			if failedCheck(tr.ends[:2]...) == "" {
				t.Errorf("no check failed: %v", tr.ends)
			}
		})
	}
}
