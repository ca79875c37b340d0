package asyncsvc

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"testing"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/asyncclient"
)

// TestVersion1 reads the two formats that are the store's own.
func TestVersion1(t *testing.T) {
	home, err := store.Create(store.Dir(t.TempDir()), nil)
	if err != nil {
		t.Fatal(err)
	}
	data, err := os.ReadFile("testdata/closed-v1")
	if err != nil {
		t.Fatal(err)
	}
	if err := home.WriteFile(closedFile(digest.Digest{}), data); err != nil {
		t.Fatal(err)
	}
	closed, err := diskStore{home}.closed(digest.Digest{})
	if err != nil {
		t.Fatal(err)
	}
	r, err := request.Parse(closed.GetRequest())
	if err != nil {
		t.Fatal(err)
	}
	if r.Reason != "because" || !errors.Is(asyncclient.EndingError(closed.GetStanding()), request.ErrCancelled) || !slices.Equal(closed.GetStanding().GetApproved(), []uint32{1}) {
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
