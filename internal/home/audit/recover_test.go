package audit

import (
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestALogThatCanBeWrittenAgainSaysSoByItself(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := filled(t, 1)
		l := open(t, path)
		must(t, os.Rename(path, path+".away"))
		for range 2 {
			if l.Append(t.Context(), sample(1)) == nil {
				t.Fatal("it wrote to no file")
			}
		}
		if time.Sleep(time.Second); l.Err() == nil {
			t.Fatal("it is well without its file")
		}
		synctest.Wait()
		must(t, os.Rename(path+".away", path))
		time.Sleep(time.Second)
		must(t, l.Err())
		wantLength(t, Read(path), 2)
		for r, err := range Read(path) {
			must(t, err)
			if r.Seq == 2 && (r.Event != Failed || !strings.Contains(r.Detail, "may lack 2 entries")) {
				t.Errorf("it recorded %+v", r.Entry)
			}
		}
	})
}
