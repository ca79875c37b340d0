package abort

import (
	"context"
	"fmt"
	"strings"
	"testing"
)

func TestJointNamesOnlyALonePeer(t *testing.T) {
	for parties, want := range map[int]string{2: "computing party 0 failed the sum check", 3: "does not show which party"} {
		got, ok := As(fmt.Errorf("signing: %w", Joint("sum", 1, parties)))
		if !ok || !strings.Contains(got.Error(), want) {
			t.Errorf("%d parties: got %v", parties, got)
		}
	}
	if _, ok := As(context.DeadlineExceeded); ok {
		t.Error("a timeout counts as a failed check")
	}
}
