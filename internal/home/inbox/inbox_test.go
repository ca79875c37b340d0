package inbox

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// fixture returns a copy of an inbox in the first format, with its one request,
// which has ended and has a statement of every act.
func fixture(t testing.TB) (*Box, *Record) {
	t.Helper()
	dir := t.TempDir()
	check(t, os.CopyFS(dir, os.DirFS("testdata/v1")))
	b := &Box{files: store.Dir(dir)}
	ended, err := b.Ended()
	if check(t, err); len(ended) != 1 {
		t.Fatalf("%d requests have ended", len(ended))
	}
	return b, ended[0]
}

func TestVersion1Opens(t *testing.T) {
	_, r := fixture(t)
	m, err := group.ReadManifest("testdata/v1/group.json")
	check(t, errors.Join(err, r.Verify(m, r.Created)))
	for _, s := range r.Statements {
		check(t, s.Verify(m, r.Request))
	}
	if r.Ending != request.Signed || r.Ended.IsZero() || len(r.Statements) != 5 || r.Find(request.Denial, 3).Reason != "no" {
		t.Errorf("it is %s, with %v", r.Ending, r.Slots())
	}
}

func TestARequestIsKeptOnceAndWhole(t *testing.T) {
	b, ended := fixture(t)
	file := func(failure error) (bool, error) {
		return b.File(ended.Filing, func(w io.Writer) (*request.Statement, error) {
			_, err := w.Write([]byte("message"))
			return nil, errors.Join(err, failure)
		})
	}
	if isNew, err := file(nil); isNew || err != nil {
		t.Fatalf("an ended request is filed again: %v", err)
	}
	check(t, b.Forget(ended))
	if _, err := file(request.ErrOtherMessage); !errors.Is(err, request.ErrOtherMessage) {
		t.Fatal(err)
	}
	if _, err := b.Get(ended.Digest); !errors.Is(err, ErrUnknown) {
		t.Fatalf("a refused request is kept: %v", err)
	}
	_, err := file(nil)
	check(t, err)
	r, err := b.Get(ended.Digest)
	check(t, errors.Join(err, b.Add(r, ended.Find(request.Denial, 3))))
	if err := b.Add(r, &request.Statement{Act: request.Approval, Signer: 3}); !errors.Is(err, fs.ErrExist) {
		t.Errorf("an approval replaces a denial: %v", err)
	}

	// One damaged request hides no other.
	check(t, b.files.Write(openDir+"/"+digest.Digest{}.String()+"/"+filingFile, r.Marshal()))
	if open, err := b.Open(); len(open) != 1 || err == nil {
		t.Errorf("%d are open: %v", len(open), err)
	}

	check(t, errors.Join(b.Close(r, request.Cancelled), b.Add(r, ended.Find(request.Completion, 0))))
	if r, err = b.Get(r.Digest); err != nil || r.Ending != request.Signed {
		t.Fatalf("a signature that came late is lost: %v", err)
	}
	if _, err := b.Message(r); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the message outlasts the request: %v", err)
	}
}

func FuzzParse(f *testing.F) {
	files, _ := filepath.Glob("testdata/v1/inbox/ended/*/*")
	for _, file := range files {
		data, err := os.ReadFile(file)
		check(f, err)
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if s, err := request.ParseStatement(data); err == nil && !bytes.Equal(s.Marshal(), data) {
			t.Error("a statement has two encodings")
		}
		if filing, err := request.ParseFiling(data); err == nil && !bytes.Equal(filing.Marshal(), data) {
			t.Error("a filing has two encodings")
		}
		_ = new(Record).take(endingFile, data)
	})
}
