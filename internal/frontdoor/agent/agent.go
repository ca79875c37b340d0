// Package agent serves keys on a Unix socket to the PKCS #11 module in pkcs11/.
// It decides what each token holds and what each call returns, so that the C
// stays thin. See docs/pkcs11.md.
package agent

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/frontdoor"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/request"
)

// A code is a CK_RV.
type code uint32

const (
	ckrOK               code = 0x000
	ckrArgumentsBad     code = 0x007
	ckrDataLenRange     code = 0x021
	ckrDeviceError      code = 0x030
	ckrDeviceMemory     code = 0x031
	ckrFunctionCanceled code = 0x050
	ckrKeyHandleInvalid code = 0x060
	ckrSignatureInvalid code = 0x0c0
	ckrFunctionRejected code = 0x200

	stillWorking code = 0xffffffff
)

var (
	errUnknownKey   = errors.New("the caller's token is not served any more; restart the caller")
	errBadSignature = errors.New("the signature does not verify")
	errCrowded      = fmt.Errorf("%d calls are open already", maxCalls)
)

func codeOf(err error) code {
	switch {
	case errors.Is(err, errUnknownKey):
		return ckrKeyHandleInvalid
	case errors.Is(err, errBadSignature):
		return ckrSignatureInvalid
	case errors.Is(err, errTooLong):
		return ckrDataLenRange
	case errors.Is(err, errCrowded):
		return ckrDeviceMemory
	}
	return map[frontdoor.Outcome]code{
		frontdoor.Signed: ckrOK, frontdoor.Invalid: ckrArgumentsBad, frontdoor.Refused: ckrFunctionRejected,
		frontdoor.NoQuorum: ckrDeviceError, frontdoor.TimedOut: ckrFunctionCanceled,
	}[frontdoor.OutcomeOf(err)]
}

const (
	maxCalls = 1024
	// A call must begin within callPatience. Its message may pause for messagePatience,
	// since it comes in the parts in which the caller reads it.
	callPatience    = 10 * time.Second
	messagePatience = 10 * time.Minute
	// heartbeat lets the module tell a slow signature from an agent that hangs.
	heartbeat = 5 * time.Second
)

// An Agent serves a door's keys, one token each.
type Agent struct {
	door    *frontdoor.Door
	tokens  []token
	objects []byte // the answer to a list
}

// New returns the agent of a door.
func New(door *frontdoor.Door) (*Agent, error) {
	a := &Agent{door: door}
	for slot, key := range door.Keys {
		t, err := newToken(key)
		if err != nil {
			return nil, err
		}
		a.tokens, a.objects = append(a.tokens, t), t.appendObjects(a.objects, slot)
	}
	return a, nil
}

// Serve serves until ctx ends, and then gives open calls some time to finish.
func (a *Agent) Serve(ctx context.Context, listener net.Listener) error {
	calls, endCalls := context.WithCancel(context.WithoutCancel(ctx))
	var wg sync.WaitGroup
	defer func() {
		defer endCalls()
		defer time.AfterFunc(frontdoor.Grace, endCalls).Stop()
		wg.Wait()
	}()
	defer context.AfterFunc(ctx, func() { _ = listener.Close() })()
	open := make(chan struct{}, maxCalls)
	for {
		conn, err := listener.Accept()
		switch {
		case err != nil && ctx.Err() != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return err
		case err != nil: // out of file descriptors, which passes
			a.door.Log.Error("cannot accept a call", "error", err)
			time.Sleep(time.Second)
			continue
		}
		select {
		case open <- struct{}{}:
			wg.Go(func() {
				defer func() { <-open }()
				defer context.AfterFunc(calls, func() { _ = conn.Close() })()
				result, err := a.serve(calls, conn)
				a.reply(conn, result, err)
			})
		default:
			a.reply(conn, nil, errCrowded)
		}
	}
}

func (a *Agent) reply(conn net.Conn, result []byte, err error) {
	defer func() { _ = conn.Close() }()
	if errors.Is(err, errNoCall) {
		return
	}
	c := codeOf(err)
	if err != nil {
		a.door.Failed("pkcs11", fmt.Sprintf("%#x", uint32(c)), err)
	}
	_ = conn.SetWriteDeadline(time.Now().Add(callPatience))
	_ = writeReply(conn, c, result) // fails only if the caller has gone
}

// A patientReader bounds each wait for a caller.
type patientReader struct {
	conn     net.Conn
	patience time.Duration
}

func (r *patientReader) Read(p []byte) (int, error) {
	_ = r.conn.SetReadDeadline(time.Now().Add(r.patience))
	return r.conn.Read(p)
}

func (a *Agent) serve(ctx context.Context, conn net.Conn) ([]byte, error) {
	patient := &patientReader{conn, callPatience}
	r := bufio.NewReader(patient)
	c, err := readCall(r)
	if err != nil {
		return nil, err
	}
	if c.operation == opList {
		return a.objects, nil
	}
	key := a.find(c)
	if key == nil {
		return nil, errUnknownKey
	}
	patient.patience = messagePatience
	if c.operation == opVerify {
		return nil, verify(key, c.context, r)
	}
	message, err := request.Spool(&messageReader{r: r})
	if err != nil {
		return nil, err
	}
	defer func() { _ = message.Close() }()
	ctx, stop := attend(ctx, conn)
	defer stop()
	signature, err := a.door.SignInTurn(ctx, key, request.Input{Message: message, Context: c.context})
	if err != nil {
		return nil, fmt.Errorf("key %s: %w", key.Name, err)
	}
	return signature, nil
}

// find goes by label and ID both, since the module may have listed an earlier agent's tokens.
func (a *Agent) find(c call) *frontdoor.Key {
	for _, t := range a.tokens {
		if t.Name == c.label && string(t.id) == c.id {
			return t.Key
		}
	}
	return nil
}

// attend sends heartbeats until stop, and ends its context if the caller has gone.
func attend(ctx context.Context, conn net.Conn) (_ context.Context, stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var wg sync.WaitGroup
	wg.Go(func() {
		defer cancel()
		for {
			select {
			case <-ctx.Done():
				return
			case <-time.After(heartbeat):
			}
			_ = conn.SetWriteDeadline(time.Now().Add(callPatience))
			if writeReply(conn, stillWorking, nil) != nil {
				return
			}
		}
	})
	return ctx, func() {
		cancel()
		wg.Wait()
	}
}

func verify(key *frontdoor.Key, context string, r io.Reader) error {
	hasher, err := key.Public.NewMu(mldsa.Pure, context)
	if err != nil {
		return err
	}
	if _, err := io.Copy(hasher, &messageReader{r: r}); err != nil {
		return err
	}
	signature, err := readSignature(r)
	if err != nil {
		return err
	}
	if key.Public.VerifyMu(new(hasher.Sum()), signature) != nil {
		return errBadSignature
	}
	return nil
}
