package quorate_test

import (
	"bytes"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

// productLines counts the Go that people wrote for the product under dir.
func productLines(t *testing.T, dir string) (lines int) {
	t.Helper()
	err := filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if entry.IsDir() && (strings.HasSuffix(path, "test") || entry.Name() == "testdata") {
			return filepath.SkipDir
		}
		if !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
			return nil
		}
		text, err := os.ReadFile(path)
		if !bytes.HasPrefix(text, []byte("// Code generated")) {
			lines += bytes.Count(text, []byte("\n"))
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return lines
}

func TestTheArchitecturePageCountsWhatThereIsToAudit(t *testing.T) {
	page, err := os.ReadFile("docs/architecture.md")
	if err != nil {
		t.Fatal(err)
	}
	rows := regexp.MustCompile("(?m)\\| (`[a-z/` ]+`) \\| ([0-9,]+) \\|$").FindAllStringSubmatch(string(page), -1)
	if len(rows) == 0 {
		t.Fatal("the page has no table of folders and lines")
	}
	for _, row := range rows {
		counted := 0
		for dir := range strings.FieldsSeq(strings.ReplaceAll(row[1], "`", "")) {
			counted += productLines(t, filepath.Join("internal", dir))
		}
		stated, _ := strconv.Atoi(strings.ReplaceAll(row[2], ",", ""))
		if 20*max(stated-counted, counted-stated) > counted {
			t.Errorf("the page gives %s lines for %s, and there are %d", row[2], row[1], counted)
		}
	}
}
