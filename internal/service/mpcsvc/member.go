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

// A member is the host's call to another signer, for one request.
type member struct {
	signer int
	conn   grpc.ClientConnInterface
	stream mpcpb.MPC_AdmitClient
	call   context.Context // it is the stream's lifetime
	cancel context.CancelCauseFunc
}

// newMember returns a call that outlasts ctx, so that it can be ended politely.
func newMember(ctx context.Context, signer int, conn grpc.ClientConnInterface) *member {
	m := &member{signer: signer, conn: conn}
	m.call, m.cancel = context.WithCancelCause(context.WithoutCancel(ctx))
	return m
}

// await runs one exchange. It ends the call if ctx ends or, unless patience is
// 0, if the signer answers no ping for that long.
func (m *member) await(ctx context.Context, patience time.Duration, exchange func() error) error {
	defer context.AfterFunc(ctx, func() { m.cancel(context.Cause(ctx)) })()
	if patience > 0 {
		watch, stop := context.WithCancel(ctx)
		defer stop()
		party.Watch(watch, m.conn, patience, m.cancel)
	}
	err := exchange()
	switch {
	case err != nil && m.call.Err() != nil:
		return context.Cause(m.call)
	case errors.Is(err, io.EOF) && !errors.Is(err, feed.ErrSource):
		return transport.Unavailable("it hung up")
	}
	return err
}

// send ignores io.EOF, which means that the signer has ended the call and that
// Recv tells why.
func (m *member) send(step *mpcpb.AdmitRequest) error {
	if err := m.stream.Send(step); !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

// offer passes the request on, and waits for the signer's decision.
func (m *member) offer(req *request.Request, message *request.Message) (err error) {
	offer := &mpcpb.AdmitRequest_Offer{Request: req.Marshal()}
	if req.Size <= feed.ChunkSize {
		if offer.Message, err = io.ReadAll(message.Open()); err != nil {
			return errors.Join(feed.ErrSource, err)
		}
	}
	if m.stream, err = mpcpb.NewMPCClient(m.conn).Admit(m.call); err != nil {
		return err
	}
	if err := m.send(&mpcpb.AdmitRequest{Step: &mpcpb.AdmitRequest_Offer_{Offer: offer}}); err != nil {
		return err
	}
	if req.Size > feed.ChunkSize {
		err := feed.Send(message, func(chunk *commonpb.Chunk) error {
			return m.stream.Send(&mpcpb.AdmitRequest{Step: &mpcpb.AdmitRequest_Chunk{Chunk: chunk}})
		})
		if errors.Is(err, feed.ErrSource) || err != nil && !errors.Is(err, io.EOF) {
			return err
		}
	}
	reply, err := m.stream.Recv()
	if err == nil && reply.GetAdmitted() == nil {
		return errNonsense
	}
	return err
}

// lead has the signer lead a set's job. If the run fails, the error is of type
// complaints, and the call goes on.
func (m *member) lead(signers set, keepPool bool, slow func(rejected int)) ([]byte, error) {
	lead := &mpcpb.AdmitRequest_Lead{Signers: signers.wire(), KeepPool: keepPool}
	if err := m.send(&mpcpb.AdmitRequest{Step: &mpcpb.AdmitRequest_Lead_{Lead: lead}}); err != nil {
		return nil, err
	}
	for {
		reply, err := m.stream.Recv()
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
		for _, c := range heard {
			why = append(why, parseComplaint(c, signers, m.signer))
		}
		return nil, why
	}
}

// dismiss ends the call, and gives the signer a moment to record its result.
func (m *member) dismiss() {
	defer m.cancel(nil)
	defer time.AfterFunc(transport.Patience, func() { m.cancel(nil) }).Stop()
	if m.stream.CloseSend() == nil {
		_, _ = m.stream.Recv() // only its end matters
	}
}
