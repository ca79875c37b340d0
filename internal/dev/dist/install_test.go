//go:build install

// These tests install the product outside the checkout, in each way that
// docs/install.md gives. Run them with "make test-install".
package main

import (
	"archive/zip"
	"bytes"
	"debug/buildinfo"
	"debug/elf"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/dev/doctest"
	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/dev/vectors"
)

const (
	module      = "github.com/quorate/quorate"
	testVersion = "v0.0.1-test"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func run(t *testing.T, dir string, env []string, program string, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Dir = dir
	cmd.Env = append(cmd.Environ(), env...)
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %s: %v\n%s%s", program, strings.Join(args, " "), err, out, &stderr)
	}
	return strings.TrimSpace(string(out))
}

// copyCheckout copies the files that git does not ignore, as they are now.
func copyCheckout(t *testing.T) string {
	t.Helper()
	root, dir := vectors.Root(t), t.TempDir()
	for name := range strings.SplitSeq(strings.TrimRight(run(t, root, nil, "git", "ls-files", "-z", "-co", "--exclude-standard"), "\x00"), "\x00") {
		data, err := os.ReadFile(filepath.Join(root, name))
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		must(t, err)
		must(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o700))
		must(t, os.WriteFile(filepath.Join(dir, name), data, 0o600))
	}
	return dir
}

func runDemo(t *testing.T, binary string) {
	t.Helper()
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, "file"), []byte("installed"), 0o600))
	if got := run(t, dir, nil, binary, "version"); !strings.Contains(got, testVersion) {
		t.Errorf("the version is %q", got)
	}
	run(t, dir, nil, binary, "demo", "--out", "demo", "file")
	run(t, dir, nil, binary, "verify", "--pub", "demo/public.pem", "--sig", "demo/file.sig", "file")
}

func TestReleaseArchives(t *testing.T) {
	out, host := t.TempDir(), runtime.GOOS+"/"+runtime.GOARCH
	long, targets := os.Getenv("QUORATE_LONG") == "1", allTargets
	if !long { // each target compiles every dependency anew
		targets = strings.Replace(targets, "darwin/amd64,", "", 1)
	}
	sums := run(t, vectors.Root(t), nil, "go", "run", "-trimpath", "./internal/dev/dist", "-out", out, "-version", testVersion, "-targets", targets)
	run(t, out, nil, "sha256sum", "-c", "SHA256SUMS")

	for name := range strings.SplitSeq(targets, ",") {
		top := "quorate-" + testVersion + "-" + strings.ReplaceAll(name, "/", "-")
		binary := filepath.Join(out, top, "quorate")
		if strings.HasPrefix(name, "windows") {
			archive, err := zip.OpenReader(filepath.Join(out, top+".zip"))
			must(t, err)
			must(t, errors.Join(os.CopyFS(out, archive), archive.Close()))
			binary += ".exe"
		} else {
			run(t, out, nil, "tar", "-xzf", top+".tar.gz")
		}
		info, err := buildinfo.ReadFile(binary)
		must(t, err)
		system, arch, _ := strings.Cut(name, "/")
		for _, setting := range []string{"CGO_ENABLED=0", "GOOS=" + system, "GOARCH=" + arch} {
			if !strings.Contains(info.String(), setting) {
				t.Errorf("%s was not built with %s", name, setting)
			}
		}
		if system == "linux" {
			file, err := elf.Open(binary)
			must(t, err)
			if slices.ContainsFunc(file.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP || p.Type == elf.PT_DYNAMIC }) {
				t.Errorf("%s is not static", name)
			}
			module, err := elf.Open(filepath.Join(out, top, "libquorate-pkcs11.so"))
			must(t, err)
			symbols, err := module.DynamicSymbols()
			if module.Machine != file.Machine || !slices.ContainsFunc(symbols, func(s elf.Symbol) bool { return s.Name == "C_GetFunctionList" }) {
				t.Errorf("%s has no PKCS #11 module for its processor: %v", name, err)
			}
			must(t, errors.Join(file.Close(), module.Close()))
		}
		if name == host {
			runDemo(t, binary)
		}
	}

	// Again from another path, with other file times, modes and settings. The
	// long form also starts from an empty build cache.
	env := []string{"TZ=Asia/Tokyo", "GOAMD64=v2", "GOFLAGS=-tags=other"}
	if long {
		env = append(env, "GOCACHE="+t.TempDir())
	}
	builder := filepath.Join(t.TempDir(), "dist")
	run(t, vectors.Root(t), nil, "go", "build", "-trimpath", "-o", builder, "./internal/dev/dist")
	again := run(t, copyCheckout(t), env, builder, "-out", t.TempDir(), "-version", testVersion, "-targets", "linux/amd64,windows/amd64")
	for line := range strings.SplitSeq(again, "\n") {
		if !slices.Contains(strings.Split(sums, "\n"), line) {
			t.Errorf("a second build gave %s, and the first:\n%s", line, sums)
		}
	}
}

// published commits the checkout to a new repository, and returns the settings
// under which the go command fetches the module from its file URL. Dependencies
// come from the module cache, so nothing here can reach a network.
func published(t *testing.T) []string {
	t.Helper()
	repository, root := copyCheckout(t), vectors.Root(t)
	env := []string{
		"GIT_CONFIG_GLOBAL=" + os.DevNull, "GIT_CONFIG_NOSYSTEM=1", "GIT_ALLOW_PROTOCOL=file",
		"GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=url.file://" + repository + ".insteadOf", "GIT_CONFIG_VALUE_0=https://" + module,
	}
	for _, args := range []string{"init -q", "add -A", "-c user.name=test -c user.email=test@example.com commit -qm test", "tag " + testVersion} {
		run(t, repository, env, "git", strings.Fields(args)...)
	}
	run(t, root, nil, "go", "mod", "download")
	return append(env,
		"GOPROXY=file://"+filepath.Join(run(t, root, nil, "go", "env", "GOMODCACHE"), "cache", "download"),
		"GONOPROXY="+module, "GOSUMDB=off", "GOMODCACHE="+t.TempDir(), "GOFLAGS=-modcacherw -trimpath", "GOTOOLCHAIN=local", "CGO_ENABLED=0")
}

func TestFromGit(t *testing.T) {
	env, bin := published(t), t.TempDir()
	t.Run("go install", func(t *testing.T) {
		run(t, t.TempDir(), append(env, "GOBIN="+bin), "go", "install", module+"/cmd/quorate@"+testVersion)
		runDemo(t, filepath.Join(bin, "quorate"))
	})
	// The guide makes a module of its own, which imports the library and signs.
	t.Run("library", func(t *testing.T) {
		doctest.Run(t, "docs/guides/go-tls.md", doctest.Options{Path: []string{bin}, Env: env, Replace: []string{"@latest", "@" + testVersion}})
	})
	t.Run("embedded signers", func(t *testing.T) {
		replace := []string{"@latest", "@" + testVersion, "7400", strconv.Itoa(daemontest.FreePorts(t, 5))}
		doctest.Run(t, "docs/guides/go-signer.md", doctest.Options{Path: []string{bin}, Env: env, Replace: replace})
	})
}
