//go:build install && linux

package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/layout"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/validate"

	"github.com/quorate/quorate/internal/dev/vectors"
)

func TestTheImageIsReproducibleAndRunsTheDemo(t *testing.T) {
	out, builder := t.TempDir(), filepath.Join(t.TempDir(), "dist")
	run(t, vectors.Root(t), nil, "go", "build", "-trimpath", "-o", builder, "./internal/dev/dist")
	first := run(t, vectors.Root(t), nil, builder, "-image", "-out", out, "-version", testVersion)
	again := run(t, copyCheckout(t), []string{"TZ=Asia/Tokyo"}, builder, "-image", "-out", t.TempDir(), "-version", testVersion)
	if strings.Fields(first)[0] != strings.Fields(again)[0] {
		t.Errorf("two builds gave %s and %s", first, again)
	}

	top, err := layout.ImageIndexFromPath(filepath.Join(out, "image"))
	must(t, err)
	digest, err := v1.NewHash(strings.Fields(first)[0])
	must(t, err)
	index, err := top.ImageIndex(digest)
	must(t, err)
	must(t, validate.Index(index))
	manifest, err := index.IndexManifest()
	must(t, err)
	var architectures []string
	for _, entry := range manifest.Manifests {
		if architectures = append(architectures, entry.Platform.Architecture); entry.Platform.Architecture == runtime.GOARCH {
			image, err := index.Image(entry.Digest)
			must(t, err)
			runDemoIn(t, image)
		}
	}
	if !slices.Equal(architectures, []string{"amd64", "arm64"}) {
		t.Errorf("the image is for %v", architectures)
	}
}

// runDemoIn runs the image's entry point as its user, with its files as the only ones.
func runDemoIn(t *testing.T, image v1.Image) {
	if os.Geteuid() != 0 {
		vectors.Missing(t, "root, to enter the image's files as its user")
	}
	config, err := image.ConfigFile()
	must(t, err)
	if config.Config.User != "65532:65532" {
		t.Fatalf("the user is %q", config.Config.User)
	}
	root, files := t.TempDir(), mutate.Extract(image)
	unpack := exec.CommandContext(t.Context(), "tar", "-xp", "--numeric-owner", "-C", root)
	unpack.Stdin = files
	must(t, unpack.Run())
	must(t, os.Chmod(root, 0o755))
	for _, args := range []string{"demo --out demo /LICENSE", "verify --pub demo/public.pem --sig demo/LICENSE.sig /LICENSE"} {
		cmd := &exec.Cmd{
			Path: config.Config.Entrypoint[0], Args: append([]string{"quorate"}, strings.Fields(args)...), Env: config.Config.Env, Dir: config.Config.WorkingDir,
			SysProcAttr: &syscall.SysProcAttr{Chroot: root, Credential: &syscall.Credential{Uid: imageUser, Gid: imageUser}},
		}
		if output, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", args, err, output)
		}
	}
}
