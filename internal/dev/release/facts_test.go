package release

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
)

func TestMain(m *testing.M) { daemontest.Main(m) }

// facts are what one version offers, a line each. A later one may only add to them.
type facts map[string]bool

func (f facts) add(format string, args ...any) { f[fmt.Sprintf(format, args...)] = true }

// lostIn returns an error that lists the facts that today lacks.
func (f facts) lostIn(today facts) error {
	var lost []string
	for _, fact := range slices.Sorted(maps.Keys(f)) {
		if !today[fact] {
			lost = append(lost, fact)
		}
	}
	if lost == nil {
		return nil
	}
	return fmt.Errorf("released, and now gone or changed:\n\t%s", strings.Join(lost, "\n\t"))
}

// requireKept requires all of old in today. The samples must be among them,
// which shows that whatever collected the facts has found each kind.
func requireKept(t *testing.T, old, today facts, samples ...string) {
	t.Helper()
	if len(old) == 0 {
		t.Fatal("found nothing to compare")
	}
	for _, sample := range samples {
		if !old[sample] {
			t.Errorf("did not find %q in the release, only:\n%s", sample, strings.Join(slices.Sorted(maps.Keys(old)), "\n"))
		}
	}
	if err := old.lostIn(today); err != nil {
		t.Error(err)
	}
}

// requireNoticed requires that each edit of text, from one string to another,
// loses a fact, and that the addition loses none.
func requireNoticed(t *testing.T, read func(text string) facts, text string, addition [2]string, breaks ...[2]string) {
	t.Helper()
	before := read(text)
	lostBy := func(edit [2]string) error {
		if !strings.Contains(text, edit[0]) {
			t.Fatalf("there is no %q to replace", edit[0])
		}
		return before.lostIn(read(strings.ReplaceAll(text, edit[0], edit[1])))
	}
	if err := lostBy(addition); err != nil {
		t.Errorf("%q is no break: %v", addition, err)
	}
	for _, edit := range breaks {
		if lostBy(edit) == nil {
			t.Errorf("%q went unnoticed", edit)
		}
	}
}

// jsonLeaves yields the path and value of every leaf in a series of JSON texts.
func jsonLeaves(t *testing.T, text string, yield func(path string, value any)) {
	t.Helper()
	var walk func(path string, value any)
	walk = func(path string, value any) {
		switch value := value.(type) {
		case map[string]any:
			for key, v := range value {
				walk(path+"."+key, v)
			}
		case []any:
			for i, v := range value {
				walk(fmt.Sprintf("%s[%d]", path, i), v)
			}
		default:
			yield(path, value)
		}
	}
	for i, d := 0, json.NewDecoder(strings.NewReader(text)); d.More(); i++ {
		var value any
		if err := d.Decode(&value); err != nil {
			t.Fatalf("%v in %s", err, text)
		}
		walk(fmt.Sprint(i), value)
	}
}

func (f facts) addJSON(t *testing.T, label, text string) facts {
	t.Helper()
	jsonLeaves(t, text, func(path string, value any) { f.add("%s: %s = %#v", label, path, value) })
	return f
}

func TestChangedOutputIsNoticed(t *testing.T) {
	requireNoticed(t, func(text string) facts { return facts{}.addJSON(t, "list", text) },
		`{"seq":1} {"seq":2,"revoked":[{"serial":"0A"}]}`,
		[2]string{`"seq":1`, `"seq":1,"new":true`},
		[2]string{`{"seq":1}`, ``}, [2]string{`2`, `"2"`}, [2]string{`0A`, `0B`}, [2]string{`{"serial":"0A"}`, ``})
}

func readFile(t *testing.T, path ...string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(path...))
	must(t, err)
	return string(text)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
