package asyncsvc_test

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/asyncclient"
	"github.com/quorate/quorate/internal/transport/rpc/asyncpb"
)

// files lists what a server's home holds of the request while it is open.
func (f filing) files(server int) (paths []string) {
	_ = filepath.WalkDir(f.disk(server).Home.Dir(), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && strings.Contains(path, f.id.String()) && filepath.Base(filepath.Dir(path)) != "closed" && !entry.IsDir() {
			paths = append(paths, path)
		}
		return nil
	})
	return paths
}

// path names one of the files of an open request.
func (f filing) path(server int, name string) string {
	return f.disk(server).Home.Path("requests/" + f.id.String() + "/" + name)
}

func (f filing) erased() {
	f.t.Helper()
	eventually(f.t, "both servers have erased the request", func() bool { return len(f.files(0))+len(f.files(1)) == 0 })
}

func TestKeyIsEncryptedAndThenOverwritten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		f := g.file("a release")
		f.approve(1)
		f.stalled()
		p := g.puppet()
		g.start(0)
		key := p.Key(f.id)
		encoded := key.Marshal()
		seed := encoded[bytes.Index(encoded, key.Offer())-4-32:][:32]

		// A file that stays open shows what becomes of its blocks once it is unlinked.
		var held []*os.File
		for _, path := range f.files(0) {
			file, err := os.Open(path)
			check(t, err)
			defer func() { _ = file.Close() }()
			held = append(held, file)
			if data, _ := io.ReadAll(file); bytes.Contains(data, seed) {
				t.Errorf("%s holds the one-time key in the clear", path)
			}
		}
		if len(held) != 5 {
			t.Fatalf("want the key, request, message, offer and approval, got %q", f.files(0))
		}

		check(t, g.client.Cancel(t.Context(), f.id))
		if left := append(f.files(0), f.files(1)...); len(left) > 0 {
			t.Errorf("left after cancelling: %q", left)
		}
		for _, file := range held {
			if data, _ := io.ReadAll(io.NewSectionReader(file, 0, 1<<20)); len(bytes.Trim(data, "\x00")) > 0 {
				t.Errorf("%s was unlinked but not overwritten", file.Name())
			}
		}
		p.End(f.id, &asyncpb.Ending{Outcome: asyncpb.Ending_OUTCOME_CANCELLED})
		if bytes.Contains(key.Marshal(), seed) {
			t.Error("the one-time key is still in memory")
		}
	})
}

func TestEitherServerTakesAnApprovalForBoth(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		f := g.file("a release")
		g.stop(1)
		f.approve(1)
		g.stop(0)
		g.start(1)
		f.approve(3)
		g.restart(1)
		g.start(0)
		signature := f.signed().Signature
		f.erased()

		g.restart(0)
		g.restart(1)
		if !bytes.Equal(f.state().Signature, signature) {
			t.Error("the signature did not survive a restart")
		}
		refused(t, g.client.File(t.Context(), f.request, request.Bytes(f.message)), request.ErrSigned)
	})
}

func TestTwoApprovalsOfOneSignerReachDifferentServers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		f := g.file("a release")
		g.stop(1)
		f.approve(1)
		g.stop(0)
		g.start(1)
		f.approve(1)
		g.start(0)
		if p := f.stalled().Progress; !slices.Equal(p.Approved, []int{1}) || len(p.SetAside) > 0 {
			t.Errorf("progress is %s", p)
		}
	})
}

func TestEndingReachesAServerThatWasDown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		f := g.file("a release")
		g.stop(1)
		refused(t, g.client.Cancel(t.Context(), f.id), asyncclient.ErrHalfCancelled)
		g.start(1)
		f.erased()
		check(t, g.client.Cancel(t.Context(), f.id))
	})
}

func TestRestartAfterDamage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		disk := g.disk(0)
		halfFiled, halfClosed, lostKey, lostAll, badApproval := g.file("1"), g.file("2"), g.file("3"), g.file("4"), g.file("5")
		badApproval.approve(1)
		badApproval.stalled()
		g.stop(0)
		g.stop(1)

		check(t, os.Remove(halfFiled.path(0, "request")))
		check(t, disk.PutClosed(halfClosed.id, &asyncpb.Closed{
			FormatVersion: 1, Request: halfClosed.request.Marshal(),
			Standing: &asyncpb.Standing{Ending: &asyncpb.Ending{Outcome: asyncpb.Ending_OUTCOME_CANCELLED}},
		}))
		check(t, disk.Home.EraseSealed("one-time-"+lostKey.id.String()))
		check(t, disk.Erase(lostAll.id))
		for _, path := range badApproval.files(0) {
			if strings.Contains(path, "decision-") {
				check(t, os.Truncate(path, 1000))
			}
		}
		g.start(0)
		g.start(1)

		for _, f := range []filing{halfFiled, halfClosed, lostKey, lostAll} {
			f.erased()
		}
		refused(t, halfClosed.state().Err(), request.ErrCancelled)
		refused(t, lostKey.state().Err(), errors.New("server-1 cannot restore it"))
		refused(t, lostAll.state().Err(), errors.New("server-1 has lost it"))
		if p := badApproval.stalled().Progress; !slices.Equal(p.Approved, []int{1}) {
			t.Errorf("the other server's copy did not mend the approval: %s", p)
		}
	})
}

func TestNewEpochEndsOpenRequests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		f := g.file("a release")
		g.Start()
		check(t, g.Signer(1).Refresh())
		f.erased()
		state, err := g.approver(1).Client().State(t.Context(), f.id)
		check(t, err)
		refused(t, state.Err(), errors.New("new epoch"))
	})
}

func TestApprovalIsNotAcknowledgedUnlessStored(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		f := g.file("a release")
		e := f.approval(1)
		call, err := f.papers().Verify(g.manifest)
		check(t, err)
		decision, err := call.Verify(e.Decision)
		check(t, err)
		// A directory in the file's place makes the write fail, for root too.
		obstruct := func(do func(string) error) {
			for i := range servers {
				check(t, do(f.path(i, "decision-"+decision.Hash.String())))
			}
		}
		obstruct(func(path string) error { return os.Mkdir(path, 0o700) })
		refused(t, f.deliver(e), errors.New("cannot store the decision"))
		if p := f.stalled().Progress; len(p.Approved) > 0 {
			t.Errorf("progress is %s", p)
		}
		obstruct(os.Remove)
		check(t, f.deliver(e))
	})
}

func TestSweep(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		f := g.fileFor("a release", request.MaxWindow)
		check(t, g.client.Cancel(t.Context(), f.id))
		disk := g.disk(0)
		// The file system keeps the real time.
		check(t, os.Chtimes(disk.Home.Path("closed/"+f.id.String()), time.Now(), time.Now()))
		for _, c := range []struct {
			after time.Duration
			kept  bool
		}{{filed.KeepEnded - time.Second, true}, {filed.KeepEnded, false}} {
			check(t, disk.Sweep(f.request.Deadline.Add(c.after)))
			if _, err := disk.Closed(f.id); (err == nil) != c.kept {
				t.Errorf("%v after the deadline: %v", c.after, err)
			}
		}
	})
}

// The other server keeps running, and believes that this one has the approval.
func TestOneServerLosesAnApproval(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		for server := range servers {
			f := g.file("a release")
			f.approve(1)
			f.stalled()
			g.stop(server)
			for _, path := range f.files(server) {
				if strings.Contains(path, "decision-") {
					check(t, os.Truncate(path, 1000))
				}
			}
			g.start(server)
			f.approve(2)
			f.signed()
		}
	})
}

// To a clock that is 40 days behind, a stored request looks like this one.
func TestClockThatStartsBehindLosesNoRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		r := *g.request(request.Input{Message: request.Bytes(nil)}, time.Hour)
		r.Created, r.Deadline = r.Created.AddDate(0, 0, 40), r.Deadline.AddDate(0, 0, 40)
		g.resign(&r)
		check(t, g.disk(0).PutRequest(&r, g.newKey(&r)))

		g.restart(0)
		check(t, filing{testGroup: g, id: r.Hash()}.state().Err())
	})
}
