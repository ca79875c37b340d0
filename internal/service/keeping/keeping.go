// Package keeping is both ends of the calls about what a signer keeps: a client
// brings each signed certificate and CRL, and reads them all back to recover a record.
package keeping

import (
	"context"
	"errors"
	"io"
	"sync"

	"google.golang.org/grpc"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/kept"
	"github.com/quorate/quorate/internal/service/feed"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/keptpb"
)

// Serve adds a signer's methods. They name no share, so any epoch will do.
func Serve(routes *transport.Routes, book *kept.Book) {
	rule := transport.Rule{Allow: transport.Clients, AnyEpoch: true, Idle: transport.Patience}
	routes.Add(&keptpb.Kept_ServiceDesc, &server{book: book}, transport.Rules{
		keptpb.Kept_Confirm_FullMethodName: rule, keptpb.Kept_Export_FullMethodName: rule,
	})
}

type server struct {
	keptpb.UnimplementedKeptServer
	book  *kept.Book
	turns sync.Map // a client's fingerprint → chan struct{}
}

// inTurn runs one call of each client at a time, which bounds its memory.
func (s *server) inTurn(ctx context.Context, call func() error) error {
	entry, _ := s.turns.LoadOrStore(transport.PeerOf(ctx).Identity.Fingerprint(), make(chan struct{}, 1))
	turn, _ := entry.(chan struct{})
	select {
	case turn <- struct{}{}:
		defer func() { <-turn }()
		return call()
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *server) Confirm(stream keptpb.Kept_ConfirmServer) error {
	ctx := stream.Context()
	return s.inTurn(ctx, func() error {
		der, _, err := receive(stream.Recv)
		if err == nil {
			err = s.book.Confirm(ctx, transport.PeerOf(ctx).Identity.Fingerprint(), der)
		}
		if err != nil {
			return err
		}
		return stream.SendAndClose(&keptpb.KeptConfirmed{})
	})
}

func (s *server) Export(_ *keptpb.KeptExport, stream keptpb.Kept_ExportServer) error {
	// A send to a client that has stopped reading ends only when the handler returns.
	// That must not wait for it, or the share of a past epoch would stay in memory.
	ctx, done := stream.Context(), make(chan error, 1)
	go func() {
		done <- s.inTurn(ctx, func() error {
			return s.book.Each(ctx, func(body, signature []byte) error { return send(stream.Send, body, signature) })
		})
	}()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func send(to func(*keptpb.KeptPiece) error, data, signature []byte) error {
	for ; len(data) > feed.ChunkSize; data = data[feed.ChunkSize:] {
		if err := to(&keptpb.KeptPiece{Data: data[:feed.ChunkSize]}); err != nil {
			return err
		}
	}
	return to(&keptpb.KeptPiece{Data: data, End: true, Signature: signature})
}

func receive(from func() (*keptpb.KeptPiece, error)) (data, signature []byte, err error) {
	for {
		piece, err := from()
		if errors.Is(err, io.EOF) && data != nil {
			err = io.ErrUnexpectedEOF
		}
		if err != nil {
			return nil, nil, err
		}
		if data = append(data, piece.GetData()...); len(data) > kept.MaxSize || !piece.GetEnd() && len(piece.GetData()) != feed.ChunkSize {
			return nil, nil, fault.Refused(errors.New("an item is too long, or comes in pieces of the wrong size"))
		}
		if piece.GetEnd() {
			return data, piece.GetSignature(), nil
		}
	}
}

// Confirm brings a signer a signed certificate or CRL.
func Confirm(ctx context.Context, signer grpc.ClientConnInterface, der []byte) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := keptpb.NewKeptClient(signer).Confirm(ctx)
	if err != nil {
		return err
	}
	if err := send(stream.Send, der, nil); err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	_, err = stream.CloseAndRecv()
	return err
}

// Export passes all that a signer says it keeps to fn.
func Export(ctx context.Context, signer grpc.ClientConnInterface, fn func(body, signature []byte) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := keptpb.NewKeptClient(signer).Export(ctx, &keptpb.KeptExport{})
	for err == nil {
		var body, signature []byte
		if body, signature, err = receive(stream.Recv); errors.Is(err, io.EOF) {
			return nil
		} else if err == nil {
			err = fn(body, signature)
		}
	}
	return err
}
