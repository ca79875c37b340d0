package policy

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/quorate/quorate/internal/base/textfile"
)

// maxReason bounds what a command can tell the client.
const maxReason = 300

var errSlowCommand = errors.New("it did not answer in time")

// consult runs the rules' command in dir, while read copies the message to it.
// The command's yes counts only if read then finds the message to be the
// request's, so a command never approves other bytes than those signed.
func (r *Rules) consult(ctx context.Context, dir string, description []byte, read func(io.Writer) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	cmd := exec.CommandContext(ctx, r.Command[0], r.Command[1:]...)
	var output firstBytes
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.WaitDelay = dir, &output, &output, time.Second
	// Our own variables can hold a passphrase or a token.
	cmd.Env = slices.DeleteFunc(cmd.Environ(), func(v string) bool { return strings.HasPrefix(strings.ToUpper(v), "QUORATE_") })
	cmd.Env = append(cmd.Env, "QUORATE_REQUEST="+string(description))
	stdin, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return fmt.Errorf("%w: it cannot be run: %w", ErrCommand, err)
	}
	// Killing the command does not unblock a write if a child of its holds the pipe.
	defer context.AfterFunc(ctx, func() { _ = stdin.Close() })()

	in := &commandInput{pipe: stdin, patience: r.CommandTimeout, giveUp: func() { cancel(errSlowCommand) }}
	readErr := read(in)
	if readErr != nil {
		cancel(readErr)
	} else {
		_ = stdin.Close()
	}
	in.timed(func() { err = cmd.Wait() })
	switch {
	case readErr != nil:
		return readErr
	case ctx.Err() != nil:
		return fmt.Errorf("%w: %w", ErrCommand, context.Cause(ctx))
	case err != nil:
		if reason, _, _ := bytes.Cut(bytes.TrimSpace(output), []byte("\n")); len(reason) > 0 {
			return fmt.Errorf("%w: %s", ErrCommand, textfile.Visible(string(bytes.TrimSpace(reason))))
		}
		return fmt.Errorf("%w: %w", ErrCommand, err)
	}
	return nil
}

// commandInput feeds a command that need not read all it is given. Only time
// spent waiting for the command counts against it, and not the network's.
type commandInput struct {
	pipe     io.Writer
	patience time.Duration
	giveUp   func()
	closed   bool
}

func (in *commandInput) Write(p []byte) (int, error) {
	if !in.closed {
		in.timed(func() {
			_, err := in.pipe.Write(p)
			in.closed = err != nil
		})
	}
	return len(p), nil
}

func (in *commandInput) timed(wait func()) {
	start, timer := time.Now(), time.AfterFunc(in.patience, in.giveUp)
	wait()
	timer.Stop()
	in.patience -= time.Since(start)
}

// firstBytes keeps the start of what is written to it.
type firstBytes []byte

func (b *firstBytes) Write(p []byte) (int, error) {
	*b = append(*b, p[:min(len(p), maxReason-len(*b))]...)
	return len(p), nil
}
