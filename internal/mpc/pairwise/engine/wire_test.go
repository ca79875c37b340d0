package engine

import (
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/link/linktest"
)

var update = flag.Bool("update", false, "rewrite the wire fixture")

// The fixture lists the step and length of every frame of a tour. If it changes,
// so must version.
func TestWireIsPinned(t *testing.T) {
	var got strings.Builder
	for _, name := range []string{"layered", "garbled"} {
		meshes, sent := link.Meshes(3), make([][3][]string, 3)
		for from := range meshes {
			meshes[from] = linktest.Tamper(meshes[from], func(to, _ int, frame []byte) ([]byte, bool) {
				sent[from][to] = append(sent[from][to], fmt.Sprintf("%d:%d", stepOf(frame), len(frame)))
				return frame, true
			})
		}
		mustPass(t, runParties(t, meshes, Config{Evaluation: evaluations[name]}, takeTour))
		for from := range meshes {
			for _, to := range meshes[from].Peers() {
				fmt.Fprintf(&got, "%s %d>%d %s\n", name, from, to, strings.Join(sent[from][to], " "))
			}
		}
	}
	path := fmt.Sprintf("testdata/frames-v%d.txt", version)
	if *update {
		if err := os.WriteFile(path, []byte(got.String()), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	want, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	if got.String() != strings.ReplaceAll(string(want), "\r", "") {
		t.Errorf("the frames differ from %s:\n%s", path, &got)
	}
}
