// Package releasetest builds the released commits from the repository's history.
// Only tests import it, and their TestMain must be [daemontest.Main].
package releasetest

import (
	"archive/zip"
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/dev/vectors"
)

// commits are the released ones, oldest first. Each release adds its own.
var commits = []string{
	"07d6b5089e92cbf913e210a2cd6cb03e316ebe6a",
}

// A Release is one version of Quorate: its source tree, and its command.
type Release struct {
	Source string
	daemontest.Program
}

// Today returns the checkout itself, to compare with a release.
func Today(t testing.TB) Release {
	t.Helper()
	return Release{vectors.Root(t), daemontest.Current(t)}
}

// Each runs test for every release, as a subtest. That skips if the checkout's
// history lacks the commit, as in a source archive or a shallow clone.
func Each(t *testing.T, test func(t *testing.T, old Release)) {
	t.Helper()
	for _, commit := range commits {
		t.Run(commit[:7], func(t *testing.T) { test(t, get(t, commit)) })
	}
}

var (
	mu    sync.Mutex
	built = map[string]Release{}
)

func get(t testing.TB, commit string) Release {
	t.Helper()
	mu.Lock()
	defer mu.Unlock()
	if r, ok := built[commit]; ok {
		return r
	}
	root := vectors.Root(t)
	if err := exec.Command("git", "-C", root, "cat-file", "-e", commit+"^{commit}").Run(); err != nil {
		t.Skipf("the released commit %.7s is not in this checkout's history (%v); use git and a full clone", commit, err)
	}
	dir := filepath.Join(daemontest.Scratch(t), commit)
	r := Release{Source: filepath.Join(dir, "source")}
	err := extract(root, commit, r.Source)
	if err == nil {
		r.Program, err = daemontest.Build(r.Source, dir)
	}
	if err != nil {
		t.Fatalf("building %.7s: %v", commit, err)
	}
	built[commit] = r
	return r
}

func extract(repository, commit, dir string) error {
	var stderr bytes.Buffer
	cmd := exec.Command("git", "-C", repository, "archive", "--format=zip", "-0", commit)
	cmd.Stderr = &stderr
	archive, err := cmd.Output()
	if err != nil {
		return fmt.Errorf("git archive: %w: %s", err, &stderr)
	}
	files, err := zip.NewReader(bytes.NewReader(archive), int64(len(archive)))
	if err != nil {
		return err
	}
	return os.CopyFS(dir, files)
}
