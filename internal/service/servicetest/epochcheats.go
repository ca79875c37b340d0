package servicetest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/catchup"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/epochpb"
)

// This file has the ways in which a member can cheat in ceremonies. Its daemon
// is an honest one, and the network plays the cheat around it.

// Keep has the machine withhold its signature in the ceremony of p, so that the
// epoch stays pending at every seat, its own included. Call it before p is
// carried, and kept afterwards: that returns the certificate which only the cheat
// has, or nil if some seat did not sign.
func (m *Machine) Keep(p *ceremony.Proposal) (kept func() *ceremony.Certificate) {
	const header = 1 + digest.Size
	var mu sync.Mutex
	c, encoded := &ceremony.Certificate{Proposal: p}, p.Marshal()
	signatures := map[*Machine][]byte{}
	undo := m.group.Tap(nil, nil, func(message *Message) {
		mu.Lock()
		defer mu.Unlock()
		if start, ok := message.Body.(*epochpb.StartRequest); ok && c.Consents == nil && bytes.Equal(start.GetProposal(), encoded) {
			for _, consent := range start.GetConsents() {
				c.Consents = append(c.Consents, ceremony.Consent{Signer: int(consent.GetSigner()), Signature: consent.GetSignature()})
			}
		}
		frame := message.Frame
		if len(frame) == header+group.SignatureSize && ceremony.Step(frame[0]) == ceremony.StepSign && (message.From == m || message.To == m) {
			c.Transcript, signatures[message.From] = digest.Digest(frame[1:header]), bytes.Clone(frame[header:])
			message.Lose()
		}
	})
	// Once the homes move on they no longer have the identities that name the seats.
	seats := make([]*Machine, len(p.Seats))
	for _, other := range m.group.Machines() {
		if id, err := other.Home.Identity(); err == nil {
			if seat, ok := p.Find(id.Public().Fingerprint()); ok {
				seats[seat] = other
			}
		}
	}
	return sync.OnceValue(func() *ceremony.Certificate {
		undo()
		mu.Lock()
		defer mu.Unlock()
		for _, seat := range seats {
			c.Signatures = append(c.Signatures, signatures[seat])
		}
		e, err := m.Home.Epoch(p.Epoch)
		if err != nil {
			return nil
		}
		if c.Manifest = e.Manifest; c.Verify() != nil {
			return nil
		}
		return c
	})
}

// KeepRefresh has the machine propose a refresh, carry it and keep it. Without a
// certificate, the error says why.
func (m *Machine) KeepRefresh() (*ceremony.Certificate, error) {
	if err := m.AllowRefresh(); err != nil {
		return nil, err
	}
	p, err := m.ProposeRefresh()
	if err != nil {
		return nil, err
	}
	kept := m.Keep(p)
	_, err = m.Carry(p)
	if c := kept(); c != nil {
		return c, nil
	}
	return nil, fmt.Errorf("%s has not kept epoch %d: %w", m, p.Epoch, err)
}

// shown marks the calls of Show: it is a field 15, which a daemon ignores.
var shown = []byte{15 << 3, 1}

// Show hands a certificate to chosen machines, as a stranger. One with no daemon
// takes it as it would from catch-up. The error has their refusals.
func (m *Machine) Show(c *ceremony.Certificate, to ...*Machine) error {
	id, err := group.NewIdentity()
	if err != nil {
		return err
	}
	dialer := m.Network().Dialer(id, digest.Digest{})
	defer dialer.Close()
	request := &epochpb.DeliverRequest{Certificate: c.Marshal()}
	request.ProtoReflect().SetUnknown(shown)
	errs := make([]error, len(to))
	for i, other := range to {
		if other.Node() == nil {
			_, errs[i] = catchup.Accept(ceremony.NewLedger(other.Home), c)
			continue
		}
		peer := epochpb.NewEpochsClient(dialer.Dial(transport.Target{Address: other.Address(), AsStranger: true}))
		ctx, cancel := context.WithTimeout(m.group.life, transport.Patience)
		_, errs[i] = peer.Deliver(ctx, request)
		cancel()
	}
	return errors.Join(errs...)
}

// ShowClient is Show for a client, which then begins anew from its home. None of
// its calls may be under way.
func (m *Machine) ShowClient(c *ceremony.Certificate, to *Client) error {
	if err := m.Show(c, to.Machine); err != nil {
		return err
	}
	next, err := client.Open(to.Machine.Home, to.Machine.Network())
	if err != nil {
		return err
	}
	err, to.Client = to.Close(), next
	return err
}

// Hush has the machine's daemon pass no certificate on. Show still works.
func (m *Machine) Hush() (undo func()) {
	return m.group.Tap(m, nil, func(message *Message) {
		switch body := message.Body.(type) {
		case *epochpb.NextResponse:
			body.Reset()
		case *epochpb.DeliverRequest:
			if !bytes.Equal(body.ProtoReflect().GetUnknown(), shown) {
				message.Break()
			}
		}
	})
}

// AskConsents asks signers for their consents to p, once, and returns those that
// it gets. The error has the others' refusals.
func (m *Machine) AskConsents(p *ceremony.Proposal, signers ...*Machine) (consents []*epochpb.SignerConsent, err error) {
	for _, signer := range signers {
		e, refusal := signer.Home.Current()
		var reply *epochpb.ProposeResponse
		if refusal == nil {
			ctx, cancel := context.WithTimeout(m.group.life, transport.Patience)
			reply, refusal = epochpb.NewEpochsClient(m.Dial(signer)).Propose(ctx, &epochpb.ProposeRequest{Proposal: p.Marshal()})
			cancel()
		}
		if err = errors.Join(err, refusal); len(reply.GetConsent()) > 0 {
			consents = append(consents, &epochpb.SignerConsent{Signer: uint32(e.Party.Index), Signature: reply.GetConsent()})
		}
	}
	return consents, err
}

// A Squat is a call of Start that a cheat holds open.
type Squat struct {
	// HangUp ends the call.
	HangUp func()
	// Wait returns how the call has ended.
	Wait func() error
}

// StartAt has one participant take its seat in p, and leaves the others be.
func (m *Machine) StartAt(at *Machine, p *ceremony.Proposal, consents []*epochpb.SignerConsent) Squat {
	ctx, hangUp := context.WithCancel(m.group.life)
	stream, err := epochpb.NewEpochsClient(m.Dial(at)).Start(ctx, &epochpb.StartRequest{Proposal: p.Marshal(), Consents: consents})
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		for err == nil {
			_, err = stream.Recv()
		}
	}()
	return Squat{HangUp: hangUp, Wait: func() error {
		if <-ended; errors.Is(err, io.EOF) {
			return nil
		}
		return err
	}}
}

// AllowRefresh is the operator letting one refresh past a signer's hold.
func (m *Machine) AllowRefresh() error {
	_, err := ceremony.NewLedger(m.Home).AllowRefresh()
	return err
}

// Epochs returns where the machine's home stands: its epoch, those that are
// pending, and its alarms.
func (m *Machine) Epochs() *ceremony.State {
	m.group.t.Helper()
	state, err := ceremony.NewLedger(m.Home).State()
	m.group.check(err)
	return state
}
