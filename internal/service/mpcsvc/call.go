package mpcsvc

import (
	"context"
	"errors"
	"io"
	"time"

	"google.golang.org/grpc"

	"github.com/quorate/quorate/internal/key/quorum"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/feed"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/commonpb"
	"github.com/quorate/quorate/internal/transport/rpc/mpcpb"
)

var errNonsense = errors.New("its reply makes no sense")

// A peerCall is the host's call to another signer, for one request.
type peerCall struct {
	signer int
	conn   grpc.ClientConnInterface
	stream mpcpb.MPC_AdmitClient
	ctx    context.Context // it is the stream's lifetime
	cancel context.CancelCauseFunc
}

// newPeerCall returns a call that outlasts ctx, so that it can be ended politely.
func newPeerCall(ctx context.Context, signer int, conn grpc.ClientConnInterface) *peerCall {
	c := &peerCall{signer: signer, conn: conn}
	c.ctx, c.cancel = context.WithCancelCause(context.WithoutCancel(ctx))
	return c
}

// await runs one exchange. It ends the call if ctx ends or, unless patience is
// 0, if the signer answers no ping for that long.
func (c *peerCall) await(ctx context.Context, patience time.Duration, exchange func() error) error {
	defer context.AfterFunc(ctx, func() { c.cancel(context.Cause(ctx)) })()
	if patience > 0 {
		watch, stop := context.WithCancel(ctx)
		defer stop()
		party.Watch(watch, c.conn, patience, c.cancel)
	}
	err := exchange()
	switch {
	case err != nil && c.ctx.Err() != nil:
		return context.Cause(c.ctx)
	case errors.Is(err, io.EOF) && !errors.Is(err, feed.ErrSource):
		return transport.Unavailable("it hung up")
	}
	return err
}

// send ignores io.EOF, which means that the signer has ended the call and that
// Recv tells why.
func (c *peerCall) send(step *mpcpb.AdmitRequest) error {
	if err := c.stream.Send(step); !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

// offer passes the request on, and waits for the signer's decision.
func (c *peerCall) offer(req *request.Request, message *request.Message) (err error) {
	offer := &mpcpb.AdmitRequest_Offer{Request: req.Marshal()}
	if req.Size <= feed.ChunkSize {
		if offer.Message, err = io.ReadAll(message.Open()); err != nil {
			return errors.Join(feed.ErrSource, err)
		}
	}
	if c.stream, err = mpcpb.NewMPCClient(c.conn).Admit(c.ctx); err != nil {
		return err
	}
	if err := c.send(&mpcpb.AdmitRequest{Step: &mpcpb.AdmitRequest_Offer_{Offer: offer}}); err != nil {
		return err
	}
	if req.Size > feed.ChunkSize {
		err := feed.Send(message, func(chunk *commonpb.Chunk) error {
			return c.stream.Send(&mpcpb.AdmitRequest{Step: &mpcpb.AdmitRequest_Chunk{Chunk: chunk}})
		})
		if errors.Is(err, feed.ErrSource) || err != nil && !errors.Is(err, io.EOF) {
			return err
		}
	}
	reply, err := c.stream.Recv()
	if err == nil && reply.GetAdmitted() == nil {
		return errNonsense
	}
	return err
}

// lead has the signer lead a set's job. If the run fails, the error is of type
// complaints, and the call goes on.
func (c *peerCall) lead(signers quorum.Set, keepPool bool, slow func(rejected int)) ([]byte, error) {
	lead := &mpcpb.AdmitRequest_Lead{Signers: wireSet(signers), KeepPool: keepPool}
	if err := c.send(&mpcpb.AdmitRequest{Step: &mpcpb.AdmitRequest_Lead_{Lead: lead}}); err != nil {
		return nil, err
	}
	for {
		reply, err := c.stream.Recv()
		if err != nil {
			return nil, err
		}
		if p := reply.GetProgress(); p != nil {
			slow(int(p.GetRejected()))
			continue
		}
		if signature := reply.GetSignature(); signature != nil {
			return signature, nil
		}
		heard := reply.GetFailed().GetComplaints()
		if len(heard) == 0 || len(heard) > len(signers) {
			return nil, errNonsense
		}
		var why complaints
		for _, one := range heard {
			why = append(why, parseComplaint(one, signers, c.signer))
		}
		return nil, why
	}
}

// dismiss ends the call, and gives the signer a moment to record its result.
func (c *peerCall) dismiss() {
	defer c.cancel(nil)
	defer time.AfterFunc(transport.Patience, func() { c.cancel(nil) }).Stop()
	if c.stream.CloseSend() == nil {
		_, _ = c.stream.Recv() // only its end matters
	}
}
