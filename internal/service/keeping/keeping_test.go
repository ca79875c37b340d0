package keeping_test

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/frontdoor/signer"
	"github.com/quorate/quorate/internal/home/kept"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/pki/ca"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/feed"
	"github.com/quorate/quorate/internal/service/keeping"
	"github.com/quorate/quorate/internal/service/servicetest"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/keptpb"
)

func must(t testing.TB, err error) {
	if t.Helper(); err != nil {
		t.Fatal(err)
	}
}

type world struct {
	*servicetest.Group
	t    *testing.T
	root *x509.Certificate
}

func run(t *testing.T, profile group.Profile, signers int, test func(*world, *ca.Record)) {
	o := servicetest.Plan(profile, 2, signers)
	o.AutoApprove = profile == group.ProfileAsync
	servicetest.Run(t, o, func(t *testing.T, g *servicetest.Group) {
		w := &world{Group: g.Start(), t: t}
		record := w.newRecord()
		d, err := ca.DraftRoot(record.Key, ca.Order{Subject: "CN=Root", Days: 100}, time.Now())
		must(t, err)
		w.root = d.Certificate
		test(w, record)
	})
}

func (w *world) newRecord() *ca.Record {
	return &ca.Record{Path: filepath.Join(w.t.TempDir(), ca.RecordFile), Key: w.Manifest().Key.Std()}
}

func (w *world) authority(ctx context.Context, record *ca.Record, with ...int) *ca.Authority {
	return &ca.Authority{Signer: &signer.Signer{Client: w.Client().Client, Context: ctx, Options: client.Options{With: with, Timeout: 10 * time.Second}}, Record: record}
}

func (w *world) revoke(record *ca.Record, n int) {
	_, err := record.Revoke([]ca.Revocation{{Serial: ca.Serial{18: byte(n >> 8), 19: byte(n)}, At: time.Now()}}, true)
	must(w.t, err)
}

func (w *world) crl(record *ca.Record, with ...int) (*ca.CRL, error) {
	defer time.Sleep(time.Second) // in which the signers end their part
	return w.authority(w.t.Context(), record, with...).CRL(w.root, 1, 0, time.Now())
}

func (w *world) recovered() (*ca.Record, ca.Recovered) {
	r := &ca.Recovery{Record: w.newRecord(), Threshold: 2}
	for i := range w.Manifest().Signers() {
		must(w.t, keeping.Export(w.t.Context(), w.Client().Session().Dial(group.Signer(i+1)), r.Witness()))
	}
	found, err := r.Finish(false)
	must(w.t, err)
	return r.Record, found
}

func TestSignersHoldALostRecordsCRLInEveryProfile(t *testing.T) {
	for _, profile := range []group.Profile{group.ProfileCoordinator, group.ProfileMPC, group.ProfileAsync} {
		t.Run(string(profile), func(t *testing.T) {
			run(t, profile, 3, func(w *world, record *ca.Record) {
				w.revoke(record, 1)
				_, err := w.crl(record)
				must(w.t, err)
				second := w.newRecord()
				w.revoke(second, 2)
				if _, err := w.crl(second); err == nil || !strings.Contains(w.Signer(1).Log()+err.Error(), "drops the serial 1 ") {
					w.t.Errorf("got %v", err)
				}
				if _, found := w.recovered(); found.Revocations != 1 || found.CRLNumber != 1 {
					w.t.Errorf("recovered %+v", found)
				}
			})
		})
	}
}

func TestACRLThatFoundNoQuorumJamsNothing(t *testing.T) {
	for _, profile := range []group.Profile{group.ProfileCoordinator, group.ProfileMPC} {
		t.Run(string(profile), func(t *testing.T) {
			run(t, profile, 2, func(w *world, record *ca.Record) {
				bad := w.newRecord()
				w.revoke(bad, 666)
				w.Signer(2).EditPolicy(`max_size = "unlimited"`, `max_size = "4 B"`)
				if _, err := w.crl(bad); err == nil {
					w.t.Fatal("it was signed")
				}
				w.Signer(2).EditPolicy(`max_size = "4 B"`, `max_size = "unlimited"`)
				w.revoke(record, 1)
				_, err := w.crl(record)
				must(w.t, err)
			})
		})
	}
}

// No signed copy reaches a signer of async that is away.
func TestASignerOfAsyncKeepsOnlyTheLastCRL(t *testing.T) {
	run(t, group.ProfileAsync, 2, func(w *world, record *ca.Record) {
		for n := range 2 {
			w.revoke(record, n+1)
			_, err := w.crl(record)
			must(w.t, err)
		}
		lists := 0
		must(w.t, w.Signer(1).Env().Kept().Each(w.t.Context(), func(_, _ []byte) error { lists++; return nil }))
		if lists != 1 {
			w.t.Errorf("it keeps %d lists", lists)
		}
	})
}

func TestAClientThatStopsReadingKeepsNoEpochAlive(t *testing.T) {
	run(t, group.ProfileCoordinator, 2, func(w *world, _ *ca.Record) {
		ctx := w.t.Context()
		must(w.t, w.Signer(1).Env().Kept().AdmitCertificate(ctx, digest.Digest{}, make([]byte, 160*feed.ChunkSize)))
		stream, err := keptpb.NewKeptClient(w.Client().Session().Dial(group.Signer(1))).Export(ctx, &keptpb.KeptExport{})
		must(w.t, err)
		time.Sleep(time.Second)
		must(w.t, w.Signer(1).Refresh())
		time.Sleep(5 * time.Second)
		for err == nil {
			_, err = stream.Recv()
		}
		if !errors.Is(err, transport.ErrUnavailable) {
			w.t.Errorf("the call outlived its epoch, and ended with %v", err)
		}
	})
}

func TestALongCRLReachesASignerThatTookNoPart(t *testing.T) {
	run(t, group.ProfileCoordinator, 4, func(w *world, record *ca.Record) {
		many := make([]ca.Revocation, 10_000)
		for i := range many {
			many[i] = ca.Revocation{Serial: ca.Serial{1, byte(i >> 8), byte(i)}, At: time.Now()}
		}
		_, err := record.Revoke(many, true)
		must(w.t, err)
		crl, err := w.crl(record, 1, 2)
		must(w.t, err)
		must(w.t, keeping.Confirm(w.t.Context(), w.Client().Session().Dial(group.Signer(3)), crl.DER))
		if err := keeping.Confirm(w.t.Context(), w.Stranger("stranger").Session().Dial(group.Signer(4)), crl.DER); err == nil {
			w.t.Error("a stranger was heard")
		}
		second := w.newRecord()
		w.revoke(second, 1)
		if _, err := w.crl(second, 3, 4); err == nil || !strings.Contains(err.Error(), kept.ErrBehind.Error()) {
			w.t.Errorf("got %v", err)
		}
		if _, found := w.recovered(); found.Revocations != len(many) {
			w.t.Errorf("recovered %d revocations", found.Revocations)
		}
	})
}

func TestASignerThatCannotKeepSignsNoCertificate(t *testing.T) {
	run(t, group.ProfileCoordinator, 2, func(w *world, record *ca.Record) {
		must(w.t, os.WriteFile(w.Signer(1).Home.Path(kept.File), nil, 0o600))
		if _, err := w.authority(w.t.Context(), record).Sign(&ca.Draft{Certificate: w.root}); err == nil || !strings.Contains(err.Error(), kept.File) {
			w.t.Errorf("got %v", err)
		}
		w.Client().MustSign("other work goes on")
	})
}

// killAt runs command, and kills the client when the group's step-th message is
// about to arrive. It returns the record as that left it, or nil if the command
// ended first, and whether a signature had set out for the client.
func (w *world) killAt(step int64, record *ca.Record, command func(*ca.Authority)) (left *ca.Record, signed bool) {
	ctx, kill := context.WithCancel(w.t.Context())
	defer kill()
	var steps atomic.Int64
	var sent, killed atomic.Bool
	left = w.newRecord()
	undo := w.Tap(nil, nil, func(m *servicetest.Message) {
		if strings.Contains(m.Method, ".Node/") || strings.Contains(m.Method, ".Epochs/") || strings.Contains(m.Method, ".Witness/") {
			return
		}
		if m.To == w.Client().Machine && strings.HasPrefix(fmt.Sprint(m.Body), "signed:") {
			sent.Store(true)
		}
		if steps.Add(1) == step {
			image, err := os.ReadFile(record.Path)
			if err := errors.Join(err, os.WriteFile(left.Path, image, 0o600)); err != nil {
				w.t.Error(err)
			}
			killed.Store(true)
			kill()
		}
	})
	command(w.authority(ctx, record))
	time.Sleep(2 * time.Second)
	if undo(); !killed.Load() {
		return nil, sent.Load()
	}
	return left, sent.Load()
}

func (w *world) lists(record *ca.Record, serial ca.Serial) bool {
	entries, err := record.List(time.Now())
	must(w.t, err)
	return slices.ContainsFunc(entries, func(e ca.Entry) bool { return e.Serial == serial })
}

// eachStep goes on until a kill comes too late for three signatures. The number
// of messages before a signature is random.
func eachStep(t *testing.T, try func(step int) (signed bool)) {
	for step, late := 1, 0; late < 3; step++ {
		if try(step) {
			late++
		} else if step > 200 {
			t.Fatal("nothing is signed")
		}
	}
}

func TestAClientKilledAtEveryStepLosesNoCertificate(t *testing.T) {
	run(t, group.ProfileCoordinator, 3, func(w *world, record *ca.Record) {
		eachStep(w.t, func(step int) bool {
			d, err := ca.DraftRoot(record.Key, ca.Order{Subject: "CN=Root", Days: 1}, time.Now())
			must(w.t, err)
			serial := ca.Describe(d.Certificate, time.Now()).Serial
			left, signed := w.killAt(int64(step), record, func(a *ca.Authority) { _, _ = a.Sign(d) })
			if left != nil && !w.lists(left, serial) {
				w.t.Errorf("step %d: it is not in the record", step)
			}
			if signed {
				if rebuilt, _ := w.recovered(); !w.lists(rebuilt, serial) {
					w.t.Errorf("step %d: it is signed, and is not recovered", step)
				}
			}
			return signed
		})
	})
}

func TestAClientKilledAtEveryStepForgetsNoRevocation(t *testing.T) {
	run(t, group.ProfileCoordinator, 3, func(w *world, record *ca.Record) {
		eachStep(w.t, func(step int) bool {
			w.revoke(record, step)
			left, signed := w.killAt(int64(step), record, func(a *ca.Authority) { _, _ = a.CRL(w.root, 1, 0, time.Now()) })
			want := step - 1
			if signed {
				want = step
			}
			if _, found := w.recovered(); found.Revocations < want {
				w.t.Errorf("step %d: recovered %+v", step, found)
			}
			if left != nil {
				record = left
			}
			if crl, err := w.crl(record); err != nil || crl.Entries != step || crl.Number != uint64(2*step) {
				w.t.Fatalf("step %d: the next CRL is %+v, %v", step, crl, err)
			}
			return signed
		})
	})
}
