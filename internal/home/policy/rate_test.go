package policy

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
)

func TestBucketRemembersOnlyOpenRequestsAndOnlySoMany(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, deadline := newBucket(Rate{count: maxCounted + 1, period: 24 * time.Hour}), time.Now().Add(time.Minute)
		name := func(i int) digest.Digest { return digest.Digest{byte(i), byte(i >> 8), byte(i >> 16)} }
		for i := range maxCounted + 1 {
			if !b.draw(name(i), deadline) {
				t.Fatalf("request %d is refused", i)
			}
		}
		if b.draw(name(0), deadline) || !b.draw(name(1), deadline) || len(b.deadlines) != maxCounted {
			t.Errorf("it does not remember the latest %d, but %d", maxCounted, len(b.deadlines))
		}
		time.Sleep(time.Minute)
		if !b.draw(name(0), deadline.Add(time.Minute)) || len(b.deadlines) != 1 {
			t.Errorf("after their deadline it remembers %d", len(b.deadlines))
		}
	})
}
