package policy

import (
	"context"
	"errors"
	"io"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/request"
)

func TestADecidersYesCountsOnlyForTheRightMessage(t *testing.T) {
	saw := make(chan error, 1)
	for name, c := range map[string]struct {
		decide     func(io.Reader) error
		read, want error
		refused    bool
	}{
		"a yes, unread":     {decide: func(io.Reader) error { return nil }},
		"a yes to another":  {decide: func(m io.Reader) error { _, err := io.ReadAll(m); saw <- err; return nil }, read: request.ErrOtherMessage, want: request.ErrOtherMessage},
		"a no of some kind": {decide: func(io.Reader) error { return fault.Input(errors.New("no\x1b")) }, want: fault.ErrRefused, refused: true},
		"a panic":           {decide: func(io.Reader) error { panic("secret") }, want: fault.ErrRefused, refused: true},
	} {
		d := Decider(func(_ context.Context, _ string, _ *request.Request, m io.Reader) error { return c.decide(m) })
		err := d.beside(t.Context(), "ci", Case{Read: func(tee io.Writer) error {
			_, err := tee.Write([]byte("message"))
			return errors.Join(err, c.read)
		}})(io.Discard)
		if !errors.Is(err, c.want) || c.refused && (errors.Is(err, fault.ErrInput) || strings.Contains(err.Error(), "\x1b") || strings.Contains(err.Error(), "secret")) {
			t.Errorf("%s: %v", name, err)
		}
	}
	if err := <-saw; !errors.Is(err, request.ErrOtherMessage) {
		t.Errorf("the wrong message ended with %v", err)
	}
}
