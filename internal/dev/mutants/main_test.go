package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestEveryTextOccursOnce(t *testing.T) {
	const root = "../../.."
	list, err := load(root)
	if err != nil || len(list) == 0 {
		t.Fatalf("%d entries, and %v", len(list), err)
	}
	for _, m := range list {
		if _, err := m.source(root); err != nil {
			t.Errorf("%s: %v", m.Name, err)
		}
	}
}

func TestOnlyATestThatBitesCatchesAMutant(t *testing.T) {
	if os.Getenv("QUORATE_LONG") == "" {
		t.Skip("it builds a module several times; set QUORATE_LONG=1")
	}
	root := t.TempDir()
	for name, text := range map[string]string{
		"go.mod": "module m\n",
		"m.go":   "package m\nconst tested, untested = 1, 2\n",
		"m_test.go": `package m
import "testing"
func TestOne(t *testing.T) { if tested != 1 { t.Fail() } }
func TestBroken(t *testing.T) { t.Fail() }`,
	} {
		if err := os.WriteFile(filepath.Join(root, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for _, c := range [][4]string{
		{"1", "3", "One", "TestOne"},
		{"2", "3", "One", "survived"},
		{"1", "(", "One", "no test ran"},
		{"1", "3", "Broken", "without it too"},
		{"tested", "x", "One", "occurs 2 times"},
	} {
		got, err := mutant{File: "m.go", Old: c[0], New: c[1], Package: ".", Run: c[2]}.try(root)
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, c[3]) {
			t.Errorf("%q: got %s", c, got)
		}
	}
}
