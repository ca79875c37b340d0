// Package fault sorts errors into the two kinds that callers and scripts tell
// apart: input that cannot be used, and work that was refused or failed.
package fault

import (
	"errors"
	"io/fs"
)

// ErrInput matches, with errors.Is, every error marked by Input.
var ErrInput = errors.New("bad usage or unreadable input")

// ErrRefused matches, with errors.Is, every error marked by Refused.
var ErrRefused = errors.New("invalid, refused or no quorum")

// ErrNoQuorum means that fewer than T signers were named, present or willing.
var ErrNoQuorum = errors.New("no quorum")

// ErrDenied matches a request that so many parties turned down that it would have
// failed with all the others up. It may match ErrNoQuorum too.
var ErrDenied = errors.New("denied")

type marked struct{ err, kind error }

func (m *marked) Error() string        { return m.err.Error() }
func (m *marked) Unwrap() error        { return m.err }
func (m *marked) Is(target error) bool { return target == m.kind }

func mark(err, kind error) error {
	if err == nil {
		return nil
	}
	return &marked{err, kind}
}

// Input marks err as bad usage or unreadable input, and keeps its text. Nil stays nil.
func Input(err error) error { return mark(err, ErrInput) }

// Refused marks err as a refusal, whatever it wraps, and keeps its text. Nil stays nil.
func Refused(err error) error { return mark(err, ErrRefused) }

// ExitStatus is 0 for nil, 2 for unusable input and 1 for all else. The outermost
// mark decides. Without one, a missing or forbidden file is unusable input.
func ExitStatus(err error) int {
	if err == nil {
		return 0
	}
	input := errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission)
	if m, ok := errors.AsType[*marked](err); ok {
		input = errors.Is(m.kind, ErrInput)
	}
	if input {
		return 2
	}
	return 1
}
