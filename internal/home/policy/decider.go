package policy

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/key/request"
)

// A Decider is a policy's command as a function, for a program that runs a party.
// It is asked beside the file, and so can only refuse more.
type Decider func(ctx context.Context, client string, r *request.Request, message io.Reader) error

// Consult sets the Engine's Decider. Call it before the first Admit.
func (e *Engine) Consult(d Decider) { e.decider = d }

var errDeciderPanicked = errors.New("its decision ended in a panic")

// beside returns r.Read with d reading along. As with a command, d's yes counts
// only if the message is then found to be the request's.
func (d Decider) beside(ctx context.Context, client string, r Case) func(io.Writer) error {
	return func(tee io.Writer) error {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		message, pipe := io.Pipe()
		defer context.AfterFunc(ctx, func() { _ = pipe.CloseWithError(ctx.Err()) })()
		answer := make(chan error, 1)
		go func() {
			err := errDeciderPanicked
			defer func() {
				_ = recover() // its value could hold anything
				_ = message.Close()
				answer <- err
			}()
			err = d(ctx, client, r.Request, message)
		}()
		err := r.Read(io.MultiWriter(tee, optional{pipe}))
		if _ = pipe.CloseWithError(err); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case err = <-answer:
		}
		if err != nil {
			// Only the text: its kind must not pass for one of the policy's own.
			return fault.Refused(errors.New(textfile.Visible(fmt.Sprintf("%.*s", maxReason, err.Error()))))
		}
		return nil
	}
}

// optional feeds a reader that need not take all it is given.
type optional struct{ to io.Writer }

func (o optional) Write(p []byte) (int, error) {
	_, _ = o.to.Write(p)
	return len(p), nil
}
