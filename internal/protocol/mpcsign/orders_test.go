package mpcsign

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
)

// Every engine's version covers the orders, so a change here changes them all.
func TestOrdersArePinned(t *testing.T) {
	got := fmt.Sprintf("order %x\n", order{kind: orderSign, μ: [64]byte{1, 63: 2}, name: []byte("job")}.marshal())
	want, err := os.ReadFile("testdata/order.txt")
	if err != nil || got != strings.ReplaceAll(string(want), "\r\n", "\n") {
		t.Errorf("%v; this build has\n%s", err, got)
	}
}

func FuzzParseOrder(f *testing.F) {
	f.Add(order{kind: orderPing}.marshal())
	f.Add(order{kind: orderPing, count: 3}.marshal())
	f.Add(order{kind: orderSign, μ: [64]byte{1}, name: []byte("name")}.marshal())
	f.Fuzz(func(t *testing.T, frame []byte) {
		if o, err := parseOrder(frame); err == nil && !slices.Equal(o.marshal(), frame) {
			t.Errorf("%x has a second encoding", frame)
		}
	})
}
