package fault

import (
	"errors"
	"fmt"
	"io/fs"
	"testing"
)

func TestExitStatus(t *testing.T) {
	plain := errors.New("no")
	for i, c := range []struct {
		err  error
		want int
	}{
		{Input(nil), 0},
		{plain, 1},
		{fmt.Errorf("wrapped: %w", Input(plain)), 2},
		{fs.ErrNotExist, 2},
		{Refused(Input(fs.ErrNotExist)), 1},
		{Input(Refused(plain)), 2},
	} {
		if got := ExitStatus(c.err); got != c.want {
			t.Errorf("case %d: got %d, want %d", i, got, c.want)
		}
	}
}
