// Command mutants shows that the tests bite. Each entry of testdata/AREA.toml
// takes one guard out of the code, and names the tests that must then fail.
// The change is made through go test's overlay, so the tree stays as it is.
//
// Run it from the module's root, with no argument for every entry, or with
// AREA or AREA/NAME for some.
package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"
)

const listDir = "internal/dev/mutants/testdata"

var errSurvived = errors.New("it survived: no test failed")

type mutant struct {
	Name    string `toml:"name"`
	File    string `toml:"file"`
	Old     string `toml:"old"` // occurs exactly once in File
	New     string `toml:"new"`
	Package string `toml:"package"`
	Run     string `toml:"run"` // as for go test -run
}

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "mutants:", err)
		os.Exit(1)
	}
}

func run(only []string) error {
	list, err := load(".")
	if err != nil {
		return err
	}
	for _, name := range only {
		if !slices.ContainsFunc(list, func(m mutant) bool { return m.is(name) }) {
			return fmt.Errorf("%s has no area or entry %q", listDir, name)
		}
	}
	failed := 0
	for _, m := range list {
		if len(only) > 0 && !slices.ContainsFunc(only, m.is) {
			continue
		}
		if test, err := m.try("."); err != nil {
			failed++
			fmt.Printf("FAIL %s: %v\n", m.Name, err)
		} else {
			fmt.Printf("ok   %s: caught by %s\n", m.Name, test)
		}
	}
	if failed > 0 {
		return fmt.Errorf("%d were not caught", failed)
	}
	return nil
}

func (m mutant) is(name string) bool { return m.Name == name || strings.HasPrefix(m.Name, name+"/") }

// load reads every list, and names each entry AREA/NAME.
func load(root string) ([]mutant, error) {
	paths, err := filepath.Glob(filepath.Join(root, listDir, "*.toml"))
	if err != nil {
		return nil, err
	}
	var list []mutant
	for _, path := range paths {
		data, err := os.ReadFile(path)
		if err != nil {
			return nil, err
		}
		var area struct {
			Mutants []mutant `toml:"mutant"`
		}
		if err := toml.NewDecoder(bytes.NewReader(data)).DisallowUnknownFields().Decode(&area); err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		for _, m := range area.Mutants {
			if slices.Contains([]string{m.Name, m.File, m.Old, m.Package, m.Run}, "") || m.Old == m.New {
				return nil, fmt.Errorf("%s: %q needs name, file, old, a different new, package and run", path, m.Name)
			}
			m.Name = strings.TrimSuffix(filepath.Base(path), ".toml") + "/" + m.Name
			if slices.ContainsFunc(list, func(other mutant) bool { return other.Name == m.Name }) {
				return nil, fmt.Errorf("%s is listed twice", m.Name)
			}
			list = append(list, m)
		}
	}
	return list, nil
}

// source returns the changed text of m's file.
func (m mutant) source(root string) ([]byte, error) {
	text, err := os.ReadFile(filepath.Join(root, m.File))
	if err != nil {
		return nil, err
	}
	if n := bytes.Count(text, []byte(m.Old)); n != 1 {
		return nil, fmt.Errorf("its text occurs %d times in %s, and must occur once", n, m.File)
	}
	return bytes.Replace(text, []byte(m.Old), []byte(m.New), 1), nil
}

// try returns the test that catches m. Tests that fail without m catch nothing.
func (m mutant) try(root string) (string, error) {
	text, err := m.source(root)
	if err != nil {
		return "", err
	}
	dir, err := os.MkdirTemp("", "mutant")
	if err != nil {
		return "", err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	changed, overlay := filepath.Join(dir, filepath.Base(m.File)), filepath.Join(dir, "overlay.json")
	index, err := json.Marshal(map[string]map[string]string{"Replace": {m.File: changed}})
	if err := errors.Join(err, os.WriteFile(changed, text, 0o600), os.WriteFile(overlay, index, 0o600)); err != nil {
		return "", err
	}
	caught, err := m.test(root, "-overlay="+overlay)
	if err != nil {
		return "", err
	}
	if caught == "" {
		return "", errSurvived
	}
	if broken, err := m.test(root); err != nil || broken != "" {
		return "", errors.Join(fmt.Errorf("%s fails without it too", broken), err)
	}
	return caught, nil
}

// test runs m's tests, and returns one that failed or crashed, if any did.
func (m mutant) test(root string, flags ...string) (string, error) {
	args := append([]string{"test", "-trimpath", "-vet=off", "-v", "-failfast", "-timeout=5m", "-run=" + m.Run}, flags...)
	cmd := exec.Command("go", append(args, m.Package)...)
	cmd.Dir = root
	out, err := cmd.CombinedOutput()
	if err == nil {
		return "", nil
	}
	for _, mark := range []string{"--- FAIL: ", "=== RUN   "} {
		if i := bytes.LastIndex(out, []byte(mark)); i >= 0 {
			return string(bytes.Fields(out[i+len(mark):])[0]), nil
		}
	}
	return "", fmt.Errorf("no test ran: %w\n%s", err, out)
}
