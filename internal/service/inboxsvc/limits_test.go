package inboxsvc_test

import (
	"fmt"
	"io"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/servicetest"
	"github.com/quorate/quorate/internal/transport/rpc/inboxpb"
)

// alone runs a group of which only signer-1 is up.
func alone(t *testing.T, test func(*testing.T, testGroup)) {
	servicetest.Run(t, servicetest.Plan(group.ProfileCoordinator, 2, 2), func(t *testing.T, g *servicetest.Group) {
		g.Signer(1).Start()
		test(t, testGroup{g, t})
	})
}

func (g testGroup) filing(c *servicetest.Client, size int64) *request.Filing {
	g.t.Helper()
	s := c.Session()
	r, err := s.Request(g.t.Context(), input(message), client.Options{Timeout: time.Hour})
	check(g.t, err)
	r.Size = size
	r, err = r.Renew(s.Identity, time.Hour)
	check(g.t, err)
	f, err := request.NewFiling(r, s.Identity, nil)
	check(g.t, err)
	return f
}

// begin starts to file a message of the given size with signer-1, and never sends
// it. It returns the refusal, if there is one at once.
func (g testGroup) begin(c *servicetest.Client, size int64) error {
	stream, err := inboxpb.NewInboxClient(c.Session().Dial(group.Signer(1))).Keep(g.t.Context())
	check(g.t, err)
	check(g.t, stream.Send(&inboxpb.KeepRequest{Step: &inboxpb.KeepRequest_Filing{Filing: g.filing(c, size).Marshal()}}))
	answer := make(chan error, 1)
	go func() { answer <- stream.RecvMsg(new(inboxpb.KeepResponse)) }()
	synctest.Wait()
	select {
	case err = <-answer:
	default:
	}
	return err
}

func TestOneClientCannotTakeAllTheRoom(t *testing.T) {
	alone(t, func(t *testing.T, g testGroup) {
		clients := []*servicetest.Client{g.Client()}
		for i := range 4 {
			clients = append(clients, g.AddClient(fmt.Sprint("client", i)))
		}
		for _, size := range []int64{filed.MaxShort, filed.MaxHeldLong / 16} {
			for _, c := range clients[:2] {
				for range 8 {
					check(t, g.begin(c, size))
				}
				refused(t, g.begin(c, size), "this client's open requests would exceed")
			}
			refused(t, g.begin(clients[2], size), "of the open requests would exceed")
		}
		time.Sleep(time.Minute) // those who send nothing lose their room
		if left, err := os.ReadDir(g.Signer(1).Home.Path("inbox/arriving")); err != nil || len(left) > 0 {
			t.Errorf("%d half-filed requests are left: %v", len(left), err)
		}

		for _, c := range clients[:4] {
			for range filed.MaxOpenPerClient {
				check(t, g.begin(c, 1))
			}
			refused(t, g.begin(c, 1), "this client has 64 open requests")
		}
		refused(t, g.begin(clients[4], 1), "there are 256 open requests")
	})
}

func TestStoredRequestsCountAfterARestart(t *testing.T) {
	alone(t, func(t *testing.T, g testGroup) {
		_, err := g.Signer(1).Env().Inbox().File(g.filing(g.Client(), filed.MaxHeldLong/2), func(io.Writer) (*request.Statement, error) { return nil, nil })
		check(t, err)
		g.Signer(1).Restart()
		refused(t, g.begin(g.Client(), filed.MaxShort+1), "this client's open requests would exceed")
	})
}

func TestOneClientsEndedRequestsAreBounded(t *testing.T) {
	alone(t, func(t *testing.T, g testGroup) {
		m, other := g.Signer(1), g.AddClient("other")
		m.Stop()
		for i := range filed.MaxEndedPerClient + 3 {
			f := g.filing(map[bool]*servicetest.Client{true: other, false: g.Client()}[i == 0], 0)
			dir := m.Home.Path("inbox/ended/" + f.Hash().String())
			check(t, os.MkdirAll(dir, 0o700))
			check(t, os.WriteFile(dir+"/filing", f.Marshal(), 0o600))
		}
		m.Start()
		time.Sleep(time.Second)
		if ended, err := m.Env().Inbox().Ended(); err != nil || len(ended) != filed.MaxEndedPerClient+1 {
			t.Errorf("%d are kept: %v", len(ended), err)
		}
	})
}
