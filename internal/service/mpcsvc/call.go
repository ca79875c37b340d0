package mpcsvc

import (
	"context"
	"errors"
	"io"
	"time"

	"google.golang.org/grpc"

	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/feed"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/commonpb"
	"github.com/quorate/quorate/internal/transport/rpc/mpcpb"
)

var errNonsense = errors.New("its reply makes no sense")

// A peerCall is the host's call to another signer, for one request. Nothing that
// the host does with it waits for that signer.
type peerCall struct {
	leads  chan *mpcpb.AdmitRequest_Lead // closed to end the call politely
	cancel context.CancelCauseFunc
	ended  chan struct{}
}

// A reply is what a signer has said, or else why its call has ended.
type reply struct {
	signer int
	*mpcpb.AdmitResponse
	err error
}

// call offers the request to a signer, and passes all that comes back to h.hear.
// The call outlasts ctx, so that it can be ended politely.
func (h *hostedRequest) call(ctx context.Context, signer int, conn grpc.ClientConnInterface) *peerCall {
	ctx, cancel := context.WithCancelCause(context.WithoutCancel(ctx))
	c := &peerCall{leads: make(chan *mpcpb.AdmitRequest_Lead, maxTries), cancel: cancel, ended: make(chan struct{})}
	if h.env.Daemon {
		party.Watch(ctx, conn, transport.Patience, cancel)
	}
	go func() {
		defer close(c.ended)
		defer cancel(nil)
		stream, err := offer(ctx, conn, h.job.Request, h.job.Message)
		if err == nil {
			go c.sendLeads(stream)
		}
		for err == nil {
			var m *mpcpb.AdmitResponse
			if m, err = stream.Recv(); err == nil {
				h.hear(reply{signer: signer, AdmitResponse: m})
			}
		}
		if ctx.Err() != nil {
			err = context.Cause(ctx)
		} else if errors.Is(err, io.EOF) && !errors.Is(err, feed.ErrSource) {
			err = transport.Unavailable("it hung up")
		}
		h.hear(reply{signer: signer, err: err})
	}()
	return c
}

// offer passes a request on. It ignores io.EOF, which means that the signer has
// ended the call and that Recv tells why.
func offer(ctx context.Context, conn grpc.ClientConnInterface, req *request.Request, message *request.Message) (stream mpcpb.MPC_AdmitClient, err error) {
	first := &mpcpb.AdmitRequest_Offer{Request: req.Marshal()}
	if req.Size <= feed.ChunkSize {
		if first.Message, err = io.ReadAll(message.Open()); err != nil {
			return nil, errors.Join(feed.ErrSource, err)
		}
	}
	if stream, err = mpcpb.NewMPCClient(conn).Admit(ctx); err != nil {
		return nil, err
	}
	err = stream.Send(&mpcpb.AdmitRequest{Step: &mpcpb.AdmitRequest_Offer_{Offer: first}})
	if err == nil && req.Size > feed.ChunkSize {
		err = feed.Send(message, func(chunk *commonpb.Chunk) error {
			return stream.Send(&mpcpb.AdmitRequest{Step: &mpcpb.AdmitRequest_Chunk{Chunk: chunk}})
		})
	}
	if errors.Is(err, io.EOF) && !errors.Is(err, feed.ErrSource) {
		err = nil
	}
	return stream, err
}

func (c *peerCall) sendLeads(stream mpcpb.MPC_AdmitClient) {
	for lead := range c.leads {
		if stream.Send(&mpcpb.AdmitRequest{Step: &mpcpb.AdmitRequest_Lead_{Lead: lead}}) != nil {
			return // Recv tells why
		}
	}
	_ = stream.CloseSend() // never fails
}

// dismiss ends the call. A signer that has admitted the request gets a moment to
// record its result.
func (c *peerCall) dismiss(admitted bool) {
	close(c.leads)
	if admitted {
		defer time.AfterFunc(transport.Patience, func() { c.cancel(nil) }).Stop()
		<-c.ended
	}
	c.cancel(nil)
}
