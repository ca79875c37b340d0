//go:build linux

package e2e

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/group/grouptest"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/feed"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/commonpb"
	"github.com/quorate/quorate/internal/transport/rpc/coordpb"
	"github.com/quorate/quorate/internal/transport/rpc/nodepb"
)

// start sends the first message of a Sign call, and then answers each read with
// chunk, or with nothing if it is nil. It returns how the call ended.
func start(ctx context.Context, conn grpc.ClientConnInterface, first *nodepb.SignRequest_Start, chunk []byte) error {
	stream, err := nodepb.NewSigningClient(conn).Sign(ctx)
	if err != nil {
		return err
	}
	_ = stream.Send(&nodepb.SignRequest{Step: &nodepb.SignRequest_Start_{Start: first}})
	for {
		reply, err := stream.Recv()
		if err != nil || reply.GetSigned() != nil {
			return err
		}
		if chunk != nil {
			_ = stream.Send(&nodepb.SignRequest{Step: &nodepb.SignRequest_Chunk{Chunk: &commonpb.Chunk{Data: chunk}}})
		}
	}
}

// offer returns a signer's decision on a request.
func offer(ctx context.Context, conn grpc.ClientConnInterface, req, message []byte) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := coordpb.NewSignerClient(conn).Contribute(ctx)
	if err != nil {
		return err
	}
	_ = stream.Send(&coordpb.ContributeRequest{Step: &coordpb.ContributeRequest_Offer_{Offer: &coordpb.ContributeRequest_Offer{Request: req, Message: message}}})
	_, err = stream.Recv()
	return err
}

func TestUnknownAndRevokedClients(t *testing.T) {
	g := keygen(t, 2, 2)
	other := newClients(t, g, 1)[0]
	c := g.Start().Client()
	err := start(t.Context(), dialAs(t, g, grouptest.Identity(t), coordinator), nil, nil)
	wantError(t, err, transport.ErrUnknownToPeer)
	mustSign(t, c)

	// A signer's own revocation holds although the coordinator would go on.
	daemontest.MustRun(t, "client", "revoke", "--home", g.Home(signer(1)), "client")
	daemontest.Eventually(t, func() error {
		_, err := sign(t.Context(), c, nil)
		if err == nil {
			return errors.New("a revoked client got a signature")
		}
		wantError(t, err, party.ErrNoQuorum, "signer-1: the client is revoked")
		return nil
	})

	// At the coordinator it also cuts a call under way, long before that would time out.
	long := newRequest(t, g, make([]byte, feed.ChunkSize+1))
	stream, err := nodepb.NewSigningClient(c.Session().Dial(coordinator)).Sign(t.Context())
	must(t, err)
	must(t, stream.Send(&nodepb.SignRequest{Step: &nodepb.SignRequest_Start_{Start: &nodepb.SignRequest_Start{Request: long.Marshal()}}}))
	_, err = stream.Recv()
	must(t, err)
	daemontest.MustRun(t, "client", "revoke", "--home", g.Home(coordinator), "client")
	_, err = stream.Recv()
	wantError(t, err, transport.ErrUnavailable)

	out := daemontest.Run(t, "sign", "--home", g.Home(group.Client), daemontest.File(t, nil))
	if wantText(t, out.Stderr, "coordinator", "revoked"); out.Status != 1 {
		t.Fatalf("exit status %d", out.Status)
	}
	mustSign(t, other)
}

func TestWrongRoleOrEpoch(t *testing.T) {
	g := keygen(t, 2, 2).Start()
	req := newRequest(t, g, nil).Marshal()
	must(t, offer(t.Context(), dialAs(t, g, g.Identity(coordinator), signer(1)), req, nil))
	for _, p := range []group.Party{group.Client, signer(2)} {
		wantError(t, offer(t.Context(), dialAs(t, g, g.Identity(p), signer(1)), req, nil), fault.ErrRefused, "the role of "+p.String()+" may not call")
	}
	first := &nodepb.SignRequest_Start{Request: req}
	wantError(t, start(t.Context(), dialAs(t, g, g.Identity(signer(1)), coordinator), first, nil), fault.ErrRefused, "the role of signer-1 may not call")
	wantError(t, start(t.Context(), dialAs(t, g, g.Identity(group.Client), signer(1)), first, nil), fault.ErrRefused, "wrong profile or role")

	behind := transport.TCP{}.Dialer(g.Identity(coordinator), digest.Of("another manifest"))
	defer behind.Close()
	conn := behind.Dial(transport.Target{Address: g.Address(signer(1)), Identity: g.Manifest.Identity(signer(1))})
	wantError(t, offer(t.Context(), conn, req, nil), transport.ErrWrongEpoch, "in epoch 1")

	foreign, err := request.New(t.Context(), grouptest.Deal(t, group.ProfileCoordinator, 2, 2).Manifest, g.Identity(group.Client), request.Input{Message: request.Bytes(nil)}, time.Minute)
	must(t, err)
	wantError(t, offer(t.Context(), dialAs(t, g, g.Identity(coordinator), signer(1)), foreign.Marshal(), nil), fault.ErrRefused, request.ErrOtherManifest.Error())

	for reason, want := range map[string]float64{"role": 2, "epoch": 1, "method": 1} {
		if got := g.Daemon(signer(1)).Metric(`quorate_peers_refused_total{reason="` + reason + `"}`); got != want {
			t.Errorf("%v refusals for %s, want %v", got, reason, want)
		}
	}
}

func TestOtherProfilesRefuseACoordinatorRequest(t *testing.T) {
	for _, profile := range []group.Profile{group.ProfileMPC, group.ProfileAsync} {
		g := daemontest.Keygen(t, profile, 2, 2).Start(signer(2))
		for _, p := range []group.Party{signer(1), group.Client} {
			err := offer(t.Context(), dialAs(t, g, g.Identity(p), signer(2)), newRequest(t, g, nil).Marshal(), nil)
			wantError(t, err, fault.ErrRefused, "of profile "+string(profile), "wrong profile")
		}
	}
}

// Each signer checks these itself, whatever the coordinator passes on.
func TestSignerChecksTheRequestItself(t *testing.T) {
	g := keygen(t, 2, 2).Start(signer(1))
	conn, message := dialAs(t, g, g.Identity(coordinator), signer(1)), []byte("pay 10")
	req := newRequest(t, g, message)
	wantError(t, offer(t.Context(), conn, req.Marshal(), []byte("pay 99")), fault.ErrRefused, request.ErrOtherMessage.Error())
	if got := events(g, signer(1), req.ID); !slices.Equal(got, []audit.Event{audit.Refused}) {
		t.Fatalf("the audit log has %v", got)
	}
	altered := *req
	altered.Deadline = req.Deadline.Add(time.Hour)
	wantError(t, offer(t.Context(), conn, altered.Marshal(), message), fault.ErrRefused, "altered or forged")

	own, err := request.New(t.Context(), g.Manifest, g.Identity(coordinator), request.Input{Message: request.Bytes(message)}, time.Minute)
	must(t, err)
	wantError(t, offer(t.Context(), conn, own.Marshal(), message), fault.ErrRefused, "not in this party's policy")

	expired, err := request.New(t.Context(), g.Manifest, g.Identity(group.Client), request.Input{Message: request.Bytes(message)}, time.Nanosecond)
	must(t, err)
	wantError(t, offer(t.Context(), conn, expired.Marshal(), message), fault.ErrRefused, "deadline has passed")
}

func TestMalformedAndOversizedRequests(t *testing.T) {
	g := keygen(t, 2, 3)
	other := newClients(t, g, 1)[0]
	c := g.Start().Client()
	conn := c.Session().Dial(coordinator)
	short, long := newRequest(t, g, nil).Marshal(), newRequest(t, g, make([]byte, feed.ChunkSize+1)).Marshal()
	for name, bad := range map[string]struct {
		first *nodepb.SignRequest_Start
		chunk []byte
		text  string
	}{
		"empty":           {nil, nil, "cannot read the request"},
		"cut":             {&nodepb.SignRequest_Start{Request: short[:len(short)-1]}, nil, "cannot read the request"},
		"oversized":       {&nodepb.SignRequest_Start{Request: short, Message: make([]byte, transport.MaxClientMessage)}, nil, "too large"},
		"unknown signer":  {&nodepb.SignRequest_Start{Request: short, With: []uint32{1, 1<<32 - 1}}, nil, "signer"},
		"repeated signer": {&nodepb.SignRequest_Start{Request: short, With: []uint32{1, 1}}, nil, "signer"},
		"many signers":    {&nodepb.SignRequest_Start{Request: short, With: make([]uint32, 10000)}, nil, "names 10000 signers"},
		"tiny chunks":     {&nodepb.SignRequest_Start{Request: long}, []byte{0}, "a chunk of the message has 1 bytes"},
	} {
		t.Run(name, func(t *testing.T) {
			wantError(t, start(t.Context(), conn, bad.first, bad.chunk), fault.ErrInput, bad.text)
		})
	}
	stolen := start(t.Context(), other.Session().Dial(coordinator), &nodepb.SignRequest_Start{Request: short}, nil)
	wantError(t, stolen, fault.ErrRefused, "made by another client")

	notProtobuf := new(emptypb.Empty)
	notProtobuf.ProtoReflect().SetUnknown([]byte{0x0a, 0xff})
	wantError(t, conn.Invoke(t.Context(), nodepb.Signing_Sign_FullMethodName, notProtobuf, new(emptypb.Empty)), nil, "unmarshal")

	rng := rand.New(rand.NewPCG(1, 2))
	for range 50 {
		mangled := bytes.Clone(short)
		mangled[rng.IntN(len(mangled))] ^= 1 << rng.IntN(8)
		if err := start(t.Context(), conn, &nodepb.SignRequest_Start{Request: mangled}, nil); !errors.Is(err, fault.ErrInput) && !errors.Is(err, fault.ErrRefused) {
			t.Fatalf("a mangled request got %v", err)
		}
	}
	mustSign(t, c)
}

// One client stalls as many calls as it may, and strangers send noise or nothing.
// The other client signs meanwhile, and the stalled calls end at the stated limit.
func TestFloodsLeaveOtherClientsServed(t *testing.T) {
	const calls, strangers = 160, 300
	g := keygen(t, 2, 2)
	other := newClients(t, g, 1)[0]
	conn := g.Start().Client().Session().Dial(coordinator)

	message := make([]byte, feed.ChunkSize+1)
	first := &nodepb.SignRequest_Start{Request: newRequest(t, g, message).Marshal()}
	ctx, cancel := context.WithCancel(t.Context())
	var busy, slow atomic.Int64
	var wg sync.WaitGroup
	defer wg.Wait()
	defer cancel()
	for range calls {
		wg.Go(func() {
			switch err := start(ctx, conn, first, nil); {
			case errors.Is(err, transport.ErrBusy):
				busy.Add(1)
			case ctx.Err() == nil:
				slow.Add(1)
				if err == nil || !bytes.Contains([]byte(err.Error()), []byte("no whole message came within 10s")) {
					t.Errorf("a stalled call got %v", err)
				}
			}
		})
	}
	daemontest.Eventually(t, func() error {
		if busy.Load() != calls-128 {
			return errors.New("the calls over the limit were not refused")
		}
		return nil
	})
	noise, address := rand.NewChaCha8([32]byte{}), g.Address(coordinator)
	for i := range strangers {
		c, err := net.Dial("tcp", address)
		must(t, err)
		defer func() { _ = c.Close() }()
		if i%10 == 0 {
			garbage := make([]byte, 2000)
			_, _ = noise.Read(garbage)
			_, _ = c.Write(garbage)
		}
	}
	for _, m := range [][]byte{nil, message} {
		_, err := sign(t.Context(), other, m)
		must(t, err)
	}
	daemontest.Eventually(t, func() error {
		if slow.Load() == 0 {
			return errors.New("no stalled call was cut")
		}
		return nil
	})
	if log := g.Daemon(coordinator).Log(); len(log) > 32<<10 {
		t.Fatalf("the flood made %d bytes of log", len(log))
	}
}

func TestBrokenPolicyRefusesEveryClient(t *testing.T) {
	g := keygen(t, 2, 2)
	c := g.Start().Client()
	mustSign(t, c)
	g.Edit(signer(2), store.PolicyFile, "max_size", "max_sise")
	g.Daemon(signer(2)).AwaitLog("refusing all clients")
	_, err := sign(t.Context(), c, nil)
	wantError(t, err, party.ErrNoQuorum, "signer-2", "max_sise")

	g.Daemon(signer(2)).Stop()
	out := daemontest.Run(t, "serve", "--home", g.Home(signer(2)))
	if wantText(t, out.Stderr, "policy.toml, line ", "max_sise"); out.Status != 2 {
		t.Fatalf("exit status %d", out.Status)
	}
}

func TestFileThatChangesIsNotSigned(t *testing.T) {
	g := keygen(t, 2, 2)
	path := daemontest.File(t, make([]byte, 16<<20))
	var once sync.Once
	newTap(t, g, 1).onRequest(func(context.Context, *coordpb.ContributeRequest) error {
		once.Do(func() { _ = os.Truncate(path, 1) })
		return nil
	})
	g.Start()
	out := daemontest.Run(t, "sign", "--home", g.Home(group.Client), path)
	wantText(t, out.Stderr, "cannot read the message")
	if _, err := os.Stat(path + ".sig"); out.Status == 0 || err == nil {
		t.Fatalf("exit status %d, and the signature file gives %v", out.Status, err)
	}
}
