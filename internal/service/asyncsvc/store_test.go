package asyncsvc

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

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/service/asyncclient"
	"github.com/quorate/quorate/internal/transport/rpc/asyncpb"
)

// files lists what a server's home holds of the request while it is open.
func (f filed) files(server int) (paths []string) {
	_ = filepath.WalkDir(f.home(servers[server]).Dir(), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && strings.Contains(path, f.id.String()) && filepath.Base(filepath.Dir(path)) != closedDir && !entry.IsDir() {
			paths = append(paths, path)
		}
		return nil
	})
	return paths
}

func (f filed) erased() {
	f.t.Helper()
	eventually(f.t, "both servers have erased the request", func() bool { return len(f.files(0))+len(f.files(1)) == 0 })
}

func TestKeyIsEncryptedAndThenOverwritten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		f := g.file("a release")
		f.approve(1)
		d := g.servers[0].lookup(f.id)
		key := d.key.Marshal()
		seed := key[bytes.Index(key, d.key.Offer())-4-32:][:32]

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
		if bytes.Contains(d.key.Marshal(), seed) {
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
		refused(t, g.client.File(t.Context(), f.request, request.Bytes(f.message)), asyncclient.ErrSigned)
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
		home := g.home(servers[0])
		halfFiled, halfClosed, lostKey, lostAll, badApproval := g.file("1"), g.file("2"), g.file("3"), g.file("4"), g.file("5")
		badApproval.approve(1)
		badApproval.stalled()
		g.stop(0)
		g.stop(1)

		check(t, os.Remove(home.Path(openFile(halfFiled.id, requestFile))))
		check(t, diskStore{home}.putClosed(halfClosed.id, &asyncpb.Closed{
			FormatVersion: storeVersion, Request: halfClosed.request.Marshal(),
			Standing: &asyncpb.Standing{Ending: &asyncpb.Ending{Outcome: asyncpb.Ending_OUTCOME_CANCELLED}},
		}))
		check(t, home.EraseSealed(keyName(lostKey.id)))
		check(t, diskStore{home}.erase(lostAll.id))
		for _, path := range badApproval.files(0) {
			if strings.Contains(path, decisionPrefix) {
				check(t, os.Truncate(path, 1000))
			}
		}
		g.start(0)
		g.start(1)

		for _, f := range []filed{halfFiled, halfClosed, lostKey, lostAll} {
			f.erased()
		}
		refused(t, halfClosed.state().Err(), asyncclient.ErrCancelled)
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
		g.stop(0)
		g.stop(1)
		next := *g.manifest
		next.Epoch, next.Previous = 2, g.manifest.Hash()
		var err error
		g.manifest, err = group.NewManifest(next)
		check(t, err)
		g.client = g.clientOf(g.clients[0])
		g.start(0)
		g.start(1)
		f.erased()
		refused(t, f.state().Err(), errors.New("new epoch"))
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
			for _, p := range servers {
				check(t, do(g.home(p).Path(openFile(f.id, decisionPrefix+decision.Hash.String()))))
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
		disk := diskStore{g.home(servers[0])}
		// The file system keeps the real time.
		check(t, os.Chtimes(disk.home.Path(closedFile(f.id)), time.Now(), time.Now()))
		for _, c := range []struct {
			after time.Duration
			kept  bool
		}{{KeepClosed - time.Second, true}, {KeepClosed, false}} {
			check(t, disk.sweep(f.request.Deadline.Add(c.after)))
			if _, err := disk.closed(f.id); (err == nil) != c.kept {
				t.Errorf("%v after the deadline: %v", c.after, err)
			}
		}
	})
}

// TestVersion1 reads the two formats that are the store's own.
func TestVersion1(t *testing.T) {
	home, err := store.Create(store.Dir(t.TempDir()), nil)
	check(t, err)
	data, err := os.ReadFile("testdata/closed-v1")
	check(t, err)
	check(t, home.WriteFile(closedFile(digest.Digest{}), data))
	closed, err := diskStore{home}.closed(digest.Digest{})
	check(t, err)
	r, err := request.Parse(closed.GetRequest())
	check(t, err)
	if r.Reason != "because" || !errors.Is(asyncclient.EndingError(closed.GetStanding()), asyncclient.ErrCancelled) || !slices.Equal(closed.GetStanding().GetApproved(), []uint32{1}) {
		t.Errorf("read %v", closed.GetStanding())
	}

	sets, err := parseFailedSets([]byte(failedSetsV1))
	if err != nil || !slices.EqualFunc(sets, [][]int{{1, 2}, {2, 255}}, slices.Equal) {
		t.Errorf("read %v, %v", sets, err)
	}
}

const failedSetsV1 = "\x00\x00\x00\x13quorate-failed-sets\x01\x00\x00\x00\x02\x00\x00\x00\x02\x01\x02\x00\x00\x00\x02\x02\xff"

func FuzzRecords(f *testing.F) {
	f.Add([]byte(failedSetsV1))
	f.Add(jobName(digest.Digest{1}, []digest.Digest{{2}, {3}}))
	f.Fuzz(func(t *testing.T, data []byte) {
		if id, set, err := parseJobName(data); err == nil && !bytes.Equal(jobName(id, set), data) {
			t.Error("a job has two names")
		}
		if sets, err := parseFailedSets(data); err == nil && !bytes.Equal(marshalFailedSets(sets), data) {
			t.Error("the failed sets have two encodings")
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
				if strings.Contains(path, decisionPrefix) {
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
		var err error
		r.Signature, err = g.clients[0].Sign("request/sign", r.Hash())
		check(t, err)
		s := g.servers[0]
		d, err := s.newOpenRequest(&r)
		check(t, err)
		key, err := async.NewKey(d.subject, 1, s.env.Identity)
		check(t, err)
		check(t, s.store.putRequest(&r, key))

		g.restart(0)
		check(t, filed{testGroup: g, id: r.Hash()}.state().Err())
	})
}
