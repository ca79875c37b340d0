package transport

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/protoadapt"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/transport/rpc/nodepb"
)

// The kinds of failed call, for errors.Is. A handler's fault.Input and
// fault.Refused reach the caller as such. No error names the party that was
// called: the caller adds that.
var (
	// ErrUnavailable is a party that is down, cut off or shutting down, or with
	// which no connection could be made.
	ErrUnavailable = errors.New("unavailable")
	// ErrConnectionLost is a call that was under way. It matches ErrUnavailable.
	ErrConnectionLost = Unavailable("the connection was lost")
	// ErrBusy is a limit on rate or on open calls. A later call may pass.
	ErrBusy = errors.New("busy")
	// ErrWrongEpoch is a party that holds another manifest than the caller.
	ErrWrongEpoch = errors.New("wrong epoch")
	// ErrNoQuorum is a party that could not find enough signers.
	ErrNoQuorum = fault.ErrNoQuorum
	// ErrUnknownToPeer is a party that does not accept the caller's identity.
	ErrUnknownToPeer = errors.New("it does not accept this identity, which is unknown there, revoked, or of another epoch")
	// ErrWrongIdentity is a party that did not prove the pinned identity.
	ErrWrongIdentity = errors.New("it does not hold the identity that the manifest names: the address is wrong, or one side is in another epoch")
)

// Lasting reports whether a call would fail the same way if made again.
func Lasting(err error) bool {
	return slices.ContainsFunc([]error{fault.ErrRefused, fault.ErrInput, ErrWrongEpoch, ErrWrongIdentity},
		func(kind error) bool { return errors.Is(err, kind) })
}

// maxErrorText bounds what is kept of the text of a peer's error.
const maxErrorText = 16 << 10

// maxDetails bounds the refusals that one error carries.
const maxDetails = 64

func clipReason(text string) string {
	return textfile.Visible(strings.ToValidUTF8(text[:min(len(text), 512)], "?"))
}

// A callError is a failed call, with the status code that carries its kind.
type callError struct {
	code  codes.Code
	text  string
	cause error
	// denied marks a missing quorum as fault.ErrDenied too. It travels as a detail
	// of the status, which the first release ignores.
	denied bool
	// refusals travel likewise, and are the word of the party that was called.
	refusals []fault.Refusal
}

// Refusals is for fault.Refusals.
func (e *callError) Refusals() []fault.Refusal { return e.refusals }

// RefusalBy returns the refusal, if that is what a party's answer to a call was. A
// revoked client gets none in words, since its handshake fails.
func RefusalBy(p group.Party, answer error) []fault.Refusal {
	if errors.Is(answer, fault.ErrRefused) || errors.Is(answer, ErrUnknownToPeer) {
		return []fault.Refusal{{Party: p.String(), Reason: answer.Error()}}
	}
	return nil
}

func (e *callError) Error() string              { return e.text }
func (e *callError) Unwrap() error              { return e.cause }
func (e *callError) GRPCStatus() *status.Status { return status.New(e.code, e.text) }

var kinds = map[codes.Code]error{
	codes.Unavailable:        ErrUnavailable,
	codes.ResourceExhausted:  ErrBusy,
	codes.FailedPrecondition: ErrWrongEpoch,
	codes.NotFound:           ErrNoQuorum,
	codes.Unauthenticated:    ErrUnknownToPeer,
	codes.DeadlineExceeded:   context.DeadlineExceeded,
	codes.Canceled:           context.Canceled,
}

func (e *callError) Is(target error) bool {
	return kinds[e.code] == target || e.denied && target == fault.ErrDenied
}

func newCallError(code codes.Code, format string, args ...any) error {
	return &callError{code: code, text: fmt.Sprintf(format, args...)}
}

// Busy returns an error that matches ErrBusy at the caller.
func Busy(format string, args ...any) error {
	return newCallError(codes.ResourceExhausted, format, args...)
}

// Unavailable returns an error that matches ErrUnavailable at the caller.
func Unavailable(format string, args ...any) error {
	return newCallError(codes.Unavailable, format, args...)
}

// toStatus gives a handler's error the code of its kind. What a third party
// told the handler keeps its text, but does not pass for this party's state.
func toStatus(err error) error {
	if err == nil {
		return nil
	}
	if _, ok := err.(interface{ GRPCStatus() *status.Status }); ok { // only an unwrapped status is the handler's own
		return err
	}
	code := codes.Aborted
	switch {
	case errors.Is(err, fault.ErrInput) && fault.ExitStatus(err) == 2:
		code = codes.InvalidArgument
	case errors.Is(err, ErrNoQuorum):
		code = codes.NotFound
	case errors.Is(err, fault.ErrRefused):
		code = codes.PermissionDenied
	case errors.Is(err, context.DeadlineExceeded):
		code = codes.DeadlineExceeded
	}
	s := status.New(code, err.Error())
	if code != codes.NotFound {
		return s.Err()
	}
	var details []protoadapt.MessageV1
	if errors.Is(err, fault.ErrDenied) {
		details = append(details, wrapperspb.String(fault.ErrDenied.Error()))
	}
	for _, r := range fault.Refusals(err) {
		details = append(details, &nodepb.PeerState{Party: r.Party, Problem: clipReason(r.Reason)})
	}
	if detailed, err := s.WithDetails(details[:min(len(details), maxDetails)]...); err == nil && details != nil {
		s = detailed
	}
	return s.Err()
}

// fromStatus is the caller's side of toStatus. The peer chose the text, so
// it is cut short and made safe for a terminal.
func fromStatus(err error) error {
	s, ok := status.FromError(err)
	if err == nil || errors.Is(err, io.EOF) || !ok {
		return err
	}
	text := s.Message()
	if len(text) > maxErrorText {
		text = text[:maxErrorText] + "…"
	}
	e := &callError{code: s.Code(), text: textfile.Visible(text)}
	for _, detail := range s.Details() {
		if text, ok := detail.(*wrapperspb.StringValue); ok && text.GetValue() == fault.ErrDenied.Error() {
			e.denied = e.code == codes.NotFound
		}
		if peer, ok := detail.(*nodepb.PeerState); ok && len(e.refusals) < maxDetails {
			e.refusals = append(e.refusals, fault.Refusal{Party: clipReason(peer.GetParty()), Reason: clipReason(peer.GetProblem())})
		}
	}
	switch {
	case e.code == codes.ResourceExhausted && strings.HasPrefix(text, "grpc: "):
		e.code, e.text = codes.InvalidArgument, "message too large:"+strings.TrimPrefix(e.text, "grpc:")
		return fault.Input(e)
	case e.code == codes.InvalidArgument:
		return fault.Input(e)
	case e.code == codes.PermissionDenied, e.code == codes.Unauthenticated, e.code == codes.Unimplemented:
		return fault.Refused(e)
	}
	return e
}
