package main

import (
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

const command = "./cmd/quorate"

type target struct{ system, arch string }

// archive returns the name and the bytes of the target's release archive.
func (t target) archive(version string) (string, []byte, error) {
	binary, err := t.build(version)
	if err != nil {
		return "", nil, err
	}
	notices, err := t.notices()
	if err != nil {
		return "", nil, err
	}
	members, err := documents("LICENSE", "README.md", "docs", "deploy")
	if err != nil {
		return "", nil, err
	}
	members = append(members, binary, notices)
	if t.system == "linux" {
		module, err := t.module()
		if err != nil {
			return "", nil, err
		}
		members = append(members, module)
	}
	top := fmt.Sprintf("quorate-%s-%s-%s", version, t.system, t.arch)
	if t.system == "windows" {
		data, err := packZip(top, members)
		return top + ".zip", data, err
	}
	data, err := packTar(top, members)
	return top + ".tar.gz", data, err
}

// goTool runs the go command with every setting that shapes a binary fixed.
func (t target) goTool(args ...string) (string, error) {
	cmd := exec.Command("go", args...)
	cmd.Stderr = os.Stderr
	cmd.Env = append(cmd.Environ(), "GOOS="+t.system, "GOARCH="+t.arch, "CGO_ENABLED=0",
		"GOFLAGS=-mod=readonly -trimpath -buildvcs=false", "GOWORK=off", "GOEXPERIMENT=", "GOFIPS140=off", "GOAMD64=v1", "GOARM64=v8.0")
	out, err := cmd.Output()
	return strings.TrimSpace(string(out)), err
}

func (t target) build(version string) (m member, err error) {
	m = member{name: "quorate", mode: 0o755}
	if t.system == "windows" {
		m.name += ".exe"
	}
	m.data, err = produce(m.name, func(path string) error {
		_, err := t.goTool("build", "-ldflags=-s -w -buildid= -X main.release="+version, "-o", path, command)
		return err
	})
	return m, err
}

var compilers = map[string]string{"amd64": "x86_64-linux-gnu-gcc", "arm64": "aarch64-linux-gnu-gcc"}

// module builds the PKCS #11 module, with no setting from the environment.
func (t target) module() (member, error) {
	m := member{name: "libquorate-pkcs11.so", mode: 0o644}
	compiler, err := exec.LookPath(compilers[t.arch])
	if err != nil {
		return m, fmt.Errorf("the PKCS #11 module needs a C compiler: %w; on Debian install gcc, gcc-aarch64-linux-gnu and libc6-dev-arm64-cross", err)
	}
	m.data, err = produce(m.name, func(path string) error {
		cmd := exec.Command("make", "-s", "-C", "pkcs11", "OUT="+path, "CC="+compiler)
		cmd.Env, cmd.Stderr = []string{"PATH=" + os.Getenv("PATH")}, os.Stderr
		return cmd.Run()
	})
	return m, err
}

// produce returns the file that write makes at a temporary path.
func produce(name string, write func(path string) error) ([]byte, error) {
	dir, err := os.MkdirTemp("", "quorate-dist-")
	if err != nil {
		return nil, err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	if err := write(filepath.Join(dir, name)); err != nil {
		return nil, err
	}
	return os.ReadFile(filepath.Join(dir, name))
}

var licenceName = regexp.MustCompile(`(?i)^(licen[sc]e|copying|notice|patents)(\.(txt|md))?$`)

// notices gathers the licences of Go and of the modules in the binary, which
// ask to be passed on with it.
func (t target) notices() (member, error) {
	m := member{name: "THIRD-PARTY-NOTICES.txt", mode: 0o644}
	list, err := t.goTool("list", "-deps", "-f",
		"{{if .Standard}}Go\t{{.Root}}{{else if not .Module.Main}}{{.Module.Path}}\t{{.Module.Dir}}{{end}}", command)
	if err != nil {
		return m, err
	}
	for _, line := range slices.Compact(slices.Sorted(strings.SplitSeq(list, "\n"))) {
		name, dir, _ := strings.Cut(line, "\t")
		entries, err := os.ReadDir(dir)
		if err != nil {
			return m, fmt.Errorf("the licence of %s: %w", name, err)
		}
		for _, e := range entries {
			if !licenceName.MatchString(e.Name()) {
				continue
			}
			text, err := os.ReadFile(filepath.Join(dir, e.Name()))
			if err != nil {
				return m, err
			}
			m.data = fmt.Appendf(m.data, "==== %s: %s ====\n\n%s\n\n", name, e.Name(), bytes.TrimSpace(text))
		}
	}
	return m, nil
}

// documents reads the files at and under roots, in a fixed order, without hidden ones.
func documents(roots ...string) (members []member, err error) {
	for _, root := range roots {
		err := filepath.WalkDir(root, func(path string, e fs.DirEntry, err error) error {
			if err != nil || !e.Type().IsRegular() || strings.HasPrefix(e.Name(), ".") {
				return err
			}
			data, err := os.ReadFile(path)
			members = append(members, member{filepath.ToSlash(path), 0o644, data})
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	return members, nil
}
