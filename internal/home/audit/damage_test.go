package audit

import (
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/quorate/quorate/internal/base/boltfile/boltfiletest"
)

func TestDamageIsReportedOrHarmless(t *testing.T) {
	for _, release := range []string{"this", "first"} {
		t.Run(release, func(t *testing.T) {
			path := filled(t, 9) // a branch and two leaves
			if release == "first" {
				edit(t, path, func(b *bolt.Bucket) error { return b.SetSequence(0) })
			}
			want := wantLength(t, Read(path), 9)
			for damage, path := range boltfiletest.Damaged(t, path) {
				head, damaged := Verify(Read(path))
				if damaged == nil && head != want {
					t.Fatalf("%s: the log ends at %v", damage, head)
				}
				l, err := Open(path)
				if err == nil {
					l.Note(sample(9))
					err = l.Close()
				}
				if err == nil && l.head.Seq != 10 {
					t.Fatalf("%s: wrote entry %d", damage, l.head.Seq)
				}
				if damaged != nil {
					continue
				}
				if _, after := Verify(Read(path), want); err != nil || after != nil {
					t.Fatalf("%s: it verified, but then writing gave %v and reading %v", damage, err, after)
				}
			}
		})
	}
}
