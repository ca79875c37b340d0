package audit

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/quorate/quorate/internal/base/boltfile"
)

func sample(n int) Entry {
	return Entry{
		Event: Allowed, Operation: "sign", Request: fmt.Sprintf("%032x", n), Epoch: 1, Client: "ci", ClientKey: strings.Repeat("ab", 32),
		Mode: "pure", Context: Hex("release"), Size: new(int64(n)), SHA256: make(Hex, 32), Mu: make(Hex, 64), Reason: "a \"reason\"\n",
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t testing.TB, path string) *Log {
	t.Helper()
	l, err := Open(path)
	must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l
}

// filled returns the path of a closed log of n entries.
func filled(t testing.TB, n int) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "audit.db")
	l := open(t, path)
	for i := range n {
		if i%1000 == 999 {
			must(t, l.Append(t.Context(), sample(i)))
		} else {
			l.Note(sample(i))
		}
	}
	must(t, l.Close())
	return path
}

func wantLength(t *testing.T, records Records, n uint64) Head {
	t.Helper()
	head, err := Verify(records)
	if err != nil || head.Seq != n {
		t.Fatalf("got %d entries and %v, want %d entries", head.Seq, err, n)
	}
	return head
}

func edit(t *testing.T, path string, fn func(*bolt.Bucket) error) {
	t.Helper()
	db, err := bolt.Open(path, 0o600, nil)
	must(t, err)
	must(t, db.Update(func(tx *bolt.Tx) error { return fn(tx.Bucket(entriesBucket)) }))
	must(t, db.Close())
}

func TestAppendIsOnDiskWhenItReturns(t *testing.T) {
	path := filepath.Join(t.TempDir(), "audit.db")
	l := open(t, path)
	must(t, l.Append(t.Context(), sample(7)))
	// A copy taken now is what a crash would leave.
	image, err := os.ReadFile(path)
	must(t, err)
	must(t, os.WriteFile(path+".copy", image, 0o600))
	wantLength(t, Read(path+".copy"), 1)
	for r, err := range Read(path + ".copy") {
		must(t, err)
		if r.Reason != sample(7).Reason || *r.Size != 7 || string(r.Context) != "release" || r.Time.IsZero() {
			t.Errorf("read back %+v", r.Entry)
		}
	}
}

func TestConcurrentAppendsShareASync(t *testing.T) {
	path := filepath.Join(t.TempDir(), "audit.db")
	l := open(t, path)
	held, err := boltfile.Open(path, false) // a slow disk: everything queues behind it
	must(t, err)
	var batches []*batch
	for i := range 64 {
		b, err := l.enqueue(sample(i), maxQueued)
		must(t, err)
		signal(l.urgent)
		batches = append(batches, b)
	}
	must(t, held.Close())
	for _, b := range batches {
		<-b.done
		must(t, b.err)
	}
	must(t, l.Close())
	if l.commits > 2 {
		t.Errorf("64 entries took %d syncs", l.commits)
	}
	wantLength(t, Read(path), 64)
}

func TestReadersAndWritersTakeTurns(t *testing.T) {
	path := filepath.Join(t.TempDir(), "audit.db")
	daemon := open(t, path)
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var wg sync.WaitGroup
	written := uint64(0)
	must(t, daemon.Append(ctx, sample(0)))
	wg.Go(func() {
		for ctx.Err() == nil {
			if err := daemon.Append(t.Context(), sample(1)); err != nil {
				t.Error(err)
			}
			written++
		}
	})
	early, err := Verify(Read(path))
	must(t, err)
	operator := open(t, path)
	must(t, operator.Append(ctx, sample(2)))
	must(t, operator.Close())
	stop()
	wg.Wait()
	wantLength(t, Read(path), written+2)
	_, err = Verify(Read(path), early)
	must(t, err)
}

func TestFailsClosed(t *testing.T) {
	for name, spoil := range map[string]func(path string, older []byte) error{
		"removed":     func(path string, _ []byte) error { return os.Remove(path) },
		"emptied":     func(path string, _ []byte) error { return os.Truncate(path, 0) },
		"cut short":   func(path string, _ []byte) error { return os.Truncate(path, int64(2*os.Getpagesize())) },
		"rolled back": func(path string, older []byte) error { return os.WriteFile(path, older, 0o600) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			path := filled(t, 1)
			older, err := os.ReadFile(path)
			must(t, err)
			first := open(t, path)
			must(t, first.Append(t.Context(), sample(1)))
			must(t, first.Close())
			l := open(t, path)
			must(t, spoil(path, older))
			for range 2 {
				if err := l.Append(t.Context(), sample(2)); err == nil || l.Err() == nil {
					t.Fatalf("Append returned %v, and Err %v", err, l.Err())
				}
			}
		})
	}
}

func TestMovedDuringALeaseAndPutBack(t *testing.T) {
	path := filepath.Join(t.TempDir(), "audit.db")
	l := open(t, path)
	must(t, l.Append(t.Context(), sample(0)))
	if err := os.Rename(path, path+".away"); err != nil {
		t.Skip("this system does not move open files")
	}
	if l.Append(t.Context(), sample(1)) == nil {
		t.Fatal("an entry was acknowledged in a file without its name")
	}
	must(t, os.Rename(path+".away", path))
	must(t, l.Append(t.Context(), sample(2)))
	must(t, l.Close())
	_, err := Verify(Read(path))
	must(t, err)
	if !errors.Is(l.Append(t.Context(), sample(3)), errClosed) {
		t.Error("a closed log took an entry")
	}
}

func TestAppendKeepsItsDeadline(t *testing.T) {
	path := filled(t, 0)
	l := open(t, path)
	held, err := boltfile.Open(path, false)
	must(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := l.Append(ctx, sample(0)); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	must(t, held.Close())
}

func TestVerifyFindsTampering(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*bolt.Bucket) error
		want   string
	}{
		"altered": {func(b *bolt.Bucket) error {
			return b.Put(entryKey(3), bytes.Replace(b.Get(entryKey(3)), []byte(`"ci"`), []byte(`"cd"`), 1))
		}, "entry 3 was altered or removed"},
		"removed":       {func(b *bolt.Bucket) error { return b.Delete(entryKey(2)) }, "entry 2 was altered or removed"},
		"first removed": {func(b *bolt.Bucket) error { return b.Delete(entryKey(1)) }, "entry 1 was altered or removed"},
		"last removed":  {func(b *bolt.Bucket) error { return b.Delete(entryKey(5)) }, "ends at entry 4"},
	} {
		path := filled(t, 5)
		head := wantLength(t, Read(path), 5)
		edit(t, path, c.change)
		if _, err := Verify(Read(path), head); !errors.Is(err, ErrBroken) || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
	anchor, err := ParseHead(wantLength(t, Read(filled(t, 3)), 3).String())
	must(t, err)
	if _, err := Verify(Read(filled(t, 5)), anchor); !errors.Is(err, ErrBroken) {
		t.Errorf("a rewritten log: got %v", err)
	}
}

func TestExport(t *testing.T) {
	const n = 20_000 // more than one chunk
	path := filled(t, n)
	var export strings.Builder
	must(t, Export(&export, Read(path)))
	if wantLength(t, ReadExport(strings.NewReader(export.String())), n) != wantLength(t, Read(path), n) {
		t.Error("the export has another head")
	}
	for _, change := range [][2]string{{`"ci"`, `"cd"`}, {`{"entry":`, `{"entry":{"seq":1},"entry":`}} {
		altered := strings.Replace(export.String(), change[0], change[1], 1)
		if _, err := Verify(ReadExport(strings.NewReader(altered))); !errors.Is(err, ErrBroken) {
			t.Errorf("%q: got %v", change, err)
		}
	}
}

func TestLongFieldsAreClipped(t *testing.T) {
	path := filled(t, 0)
	long := strings.Repeat("\x00", 1<<20)
	must(t, open(t, path).Append(t.Context(), Entry{Event: Refused, Reason: long, Detail: long, Context: Hex(long)}))
	wantLength(t, Read(path), 1)
}

func TestVersion1Fixtures(t *testing.T) {
	export, err := os.ReadFile("testdata/v1.jsonl")
	must(t, err)
	if wantLength(t, Read("testdata/v1.db"), 2) != wantLength(t, ReadExport(bytes.NewReader(export)), 2) {
		t.Error("the fixtures differ")
	}
}

func FuzzReadExport(f *testing.F) {
	export, err := os.ReadFile("testdata/v1.jsonl")
	must(f, err)
	f.Add(export)
	f.Fuzz(func(t *testing.T, data []byte) {
		var again bytes.Buffer
		if Export(&again, ReadExport(bytes.NewReader(data))) == nil {
			_, err := Verify(ReadExport(&again))
			must(t, err)
		}
	})
}

// BenchmarkAppend writes a decision and a result for each of 64 clients.
func BenchmarkAppend(b *testing.B) {
	l := open(b, filled(b, 0))
	b.SetParallelism(32)
	b.RunParallel(func(pb *testing.PB) {
		for e := sample(1); pb.Next(); {
			if err := l.Append(b.Context(), e); err != nil {
				b.Error(err)
			}
			l.Note(e.Result(nil))
		}
	})
}
