package quorate_test

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// Ideal stand-ins and fixed randomness live in packages whose names end in "test".
func TestTheProductImportsNoTestPackage(t *testing.T) {
	out, err := exec.CommandContext(t.Context(), "go", "list", "-deps", ".", "./cmd/quorate").Output()
	if err != nil {
		t.Fatal(err)
	}
	ours := 0
	for pkg := range strings.FieldsSeq(string(out)) {
		if name, ok := strings.CutPrefix(pkg, "github.com/quorate/quorate/internal/"); ok {
			ours++
			if strings.HasSuffix(name, "test") {
				t.Errorf("the product imports %s", pkg)
			}
		}
	}
	if ours == 0 {
		t.Error("go list named none of our packages")
	}
}

func TestLinksInTheDocsLeadSomewhere(t *testing.T) {
	pages := []string{"README.md"}
	err := filepath.WalkDir("docs", func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, ".md") {
			pages = append(pages, path)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	link := regexp.MustCompile(`\]\(([\w./-]+)(#[\w-]+)?\)`)
	for _, page := range pages {
		text, err := os.ReadFile(page)
		if err != nil {
			t.Fatal(err)
		}
		for _, match := range link.FindAllStringSubmatch(string(text), -1) {
			if _, err := os.Stat(filepath.Join(filepath.Dir(page), match[1])); err != nil {
				t.Errorf("%s links to %s, which is missing", page, match[1])
			}
		}
	}
}
