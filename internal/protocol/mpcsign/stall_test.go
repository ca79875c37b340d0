package mpcsign

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/base/link"
)

func TestStallFollowsTheMeasuredWork(t *testing.T) {
	for flight, patience := range map[time.Duration]time.Duration{0: 700 * time.Millisecond, 25 * time.Millisecond: 1100 * time.Millisecond, time.Second: 16700 * time.Millisecond} {
		synctest.Test(t, func(t *testing.T) {
			meshes := link.Meshes(3)
			r := &Run{changed: make(chan struct{})}
			r.meter.timeout = DefaultTimeout
			mesh, began := r.meter.watch(meshes[0]), time.Now()
			time.Sleep(10 * flight)
			r.report(began, Report{Cost: Cost{Flights: 10}})

			time.Sleep(time.Hour)
			if _, stalled := r.Stalled(began); stalled {
				t.Error("a party that waits for nobody is stalled")
			}
			go func() { _, _ = mesh.Recv(t.Context(), 2) }()
			time.Sleep(patience - time.Millisecond)
			if _, stalled := r.Stalled(began); stalled {
				t.Errorf("with flights of %v, it is stalled before %v", flight, patience)
			}
			time.Sleep(time.Millisecond)
			if party, stalled := r.Stalled(began); !stalled || party != 2 {
				t.Errorf("with flights of %v, after %v: party %d, %v", flight, patience, party, stalled)
			}
			if _, stalled := r.Stalled(time.Now()); stalled {
				t.Error("the time without work counts")
			}
			if err := meshes[2].Send(t.Context(), 0, nil); err != nil {
				t.Fatal(err)
			}
			synctest.Wait()
			if _, stalled := r.Stalled(began); stalled {
				t.Error("it is stalled after the frame has come")
			}
		})
	}
}
