package mpcsvc_test

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/service/servicetest"
	"github.com/quorate/quorate/internal/transport/rpc/mpcpb"
	"github.com/quorate/quorate/internal/transport/rpc/nodepb"
)

func isPing(m *servicetest.Message) bool { return m.Method == nodepb.Node_Ping_FullMethodName }

func isAdmitted(m *servicetest.Message) bool {
	reply, ok := m.Body.(*mpcpb.AdmitResponse)
	return ok && reply.GetAdmitted() != nil
}

// faults are what a signer that stays up can do to the messages that it sends.
var faults = map[string]func(*servicetest.Message){
	"its policy hangs": func(m *servicetest.Message) {
		_, offers := m.Body.(*mpcpb.AdmitRequest)
		if offers || isAdmitted(m) || m.Method == nodepb.Signing_Sign_FullMethodName {
			<-m.Done()
		}
	},
	"it admits and says nothing": func(m *servicetest.Message) {
		if !isPing(m) && !isAdmitted(m) {
			<-m.Done()
		}
	},
	"it stalls in the run": func(m *servicetest.Message) {
		if m.Frame != nil {
			<-m.Done()
		}
	},
	"its calls hang": func(m *servicetest.Message) {
		if !m.Reply {
			<-m.Done()
		}
	},
	"its calls fail, so that it finds no quorum": func(m *servicetest.Message) {
		if !m.Reply {
			m.Break()
		}
	},
	"it passes on a wrong signature": func(m *servicetest.Message) {
		if reply, ok := m.Body.(*nodepb.SignResponse); ok && reply.GetSigned() != nil {
			reply.GetSigned().Signature[0] ^= 1
		} else if reply, ok := m.Body.(*mpcpb.AdmitResponse); ok && reply.GetSignature() != nil {
			reply.GetSignature()[0] ^= 1
		}
	},
}

// The first signer is the host and the leader, and the second a follower. The
// times are the fake clock's, on which computing is free.
func TestOneFaultySignerCostsARequestAShortWait(t *testing.T) {
	for name, fault := range faults {
		for _, c := range []struct{ signers, faulty int }{{4, 1}, {4, 2}, {3, 1}, {3, 2}} {
			if c.signers == 3 && os.Getenv("QUORATE_LONG") != "1" {
				continue // each takes a pairwise run
			}
			t.Run(fmt.Sprintf("signer %d of %d, %s", c.faulty, c.signers, name), func(t *testing.T) {
				servicetest.Run(t, withPool(2, c.signers, 0), func(t *testing.T, g *servicetest.Group) {
					g.Start().Client().MustSign("while all is well")
					g.Tap(g.Signer(c.faulty), nil, fault)
					began := time.Now()
					result := g.Client().MustSign("past the faulty one")
					if took := time.Since(began); took > 2*time.Second {
						t.Errorf("signers %v took %v", result.Signers, took)
					}
				})
			})
		}
	}
}

// Before the first run has started, nothing shows the leader who is at fault.
func TestAFaultFromTheStartCostsAShortWaitToo(t *testing.T) {
	for _, c := range []struct {
		faulty int
		fault  string
		limit  time.Duration
	}{{1, "its calls hang", 2 * time.Second}, {2, "it admits and says nothing", 1500 * time.Millisecond}} {
		servicetest.Run(t, withPool(2, 3, 0), func(t *testing.T, g *servicetest.Group) {
			g.Tap(g.Signer(c.faulty), nil, faults[c.fault])
			client, began := g.Start().Client(), time.Now()
			client.MustSign("past the faulty one")
			if took := time.Since(began); took > c.limit {
				t.Errorf("signer %d, %s: it took %v", c.faulty, c.fault, took)
			}
		})
	}
}

func TestHostChecksTheLeadersSignature(t *testing.T) {
	servicetest.Run(t, withPool(2, 4, 0), func(t *testing.T, g *servicetest.Group) {
		g.Start().Cut(g.Client().Machine, g.Signer(1)) // so that signer 2 is the host
		g.Tap(g.Signer(1), nil, faults["it passes on a wrong signature"])
		result := g.Client().MustSign("release 1.0")
		if !slices.Equal(result.Signers, []int{2, 3, 4}) || g.Signer(2).Metric(`quorate_requests_total{result="signed"}`) != 1 {
			t.Errorf("signed by %v, and not at the first host that answered", result.Signers)
		}
	})
}

// Signer 1 leads for another host, and reports progress while its run stands still.
func TestEndlessProgressIsNotBelieved(t *testing.T) {
	servicetest.Run(t, withPool(2, 4, 0), func(t *testing.T, g *servicetest.Group) {
		g.Start().Tap(g.Signer(1), nil, func(m *servicetest.Message) {
			if reply, ok := m.Body.(*mpcpb.AdmitResponse); ok && reply.GetProgress() != nil {
				reply.GetProgress().Stalled = nil
			} else if m.Frame != nil {
				<-m.Done()
			}
		})
		g.Tap(g.Client().Machine, g.Signer(1), func(m *servicetest.Message) {
			if !isPing(m) {
				<-m.Done()
			}
		})
		began := time.Now()
		g.Client().MustSign("release 1.0")
		if took := time.Since(began); took < 10*time.Second || took > 20*time.Second {
			t.Errorf("it took %v", took)
		}
	})
}

// A stall only has the host look for other signers. Where there are none, as on a
// machine that is very busy, the run still signs.
func TestASlowRunIsNotGivenUp(t *testing.T) {
	servicetest.Run(t, withPool(2, 2, 0), func(t *testing.T, g *servicetest.Group) {
		var frames atomic.Int64
		g.Start().Tap(g.Signer(2), nil, func(m *servicetest.Message) {
			if m.Frame != nil && slices.Contains([]int64{1, 60}, frames.Add(1)) {
				m.Wait(12 * time.Second)
			}
		})
		g.Client().MustSign("release 1.0")
		if log := g.Signer(1).Log(); strings.Contains(log, "run ended") {
			t.Error(log)
		}
	})
}

func TestWhereAllAreSlowToAdmitNoneIsLate(t *testing.T) {
	servicetest.Run(t, withPool(2, 3, 0), func(t *testing.T, g *servicetest.Group) {
		for i, wait := range []time.Duration{10 * time.Second, 9 * time.Second, 11 * time.Second} {
			g.Tap(g.Signer(i+1), nil, func(m *servicetest.Message) {
				if isAdmitted(m) {
					m.Wait(wait)
				}
			})
		}
		if result := g.Start().Client().MustSign("release 1.0"); len(result.Signers) != 3 {
			t.Errorf("signed by %v", result.Signers)
		}
	})
}

// Each run in which a check fails was a guess at the MAC key.
func TestACheaterGetsFreshRunsLessAndLessOften(t *testing.T) {
	servicetest.Run(t, withPool(2, 2, 0), func(t *testing.T, g *servicetest.Group) {
		g.Start().Tap(g.Signer(1), nil, func(m *servicetest.Message) {
			if m.Frame != nil {
				m.Frame = []byte("garbage")
			}
		})
		var errs error
		for began := time.Now(); time.Since(began) < 2*time.Minute; time.Sleep(6 * time.Second) {
			g.Signer(1).Restart() // a cheater keeps no limit of its own
			_, err := g.Client().TrySign("release 1.0")
			errs = errors.Join(errs, err)
		}
		if n := g.Signer(2).Metric(failedChecks); n < 3 || n > 8 {
			t.Errorf("signer 2 took part in %v failing runs in two minutes", n)
		}
		if text := fmt.Sprint(errs); !strings.Contains(text, "since signer-2 reports that signer-1 failed a check") || strings.Contains(text, "party") {
			t.Errorf("got %s", text)
		}
	})
}
