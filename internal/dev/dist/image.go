package main

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/layout"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
	"github.com/google/go-containerregistry/pkg/v1/types"
)

const (
	imageUser   = 65532 // and its group
	imageBinary = "usr/local/bin/quorate"
	imageWork   = "data"
)

// writeImage writes an OCI layout to dir, whose one entry is the index of an
// image for each architecture, and prints that index's digest.
func writeImage(dir, version string) error {
	platforms := mutate.IndexMediaType(empty.Index, types.OCIImageIndex)
	for _, arch := range []string{"amd64", "arm64"} {
		image, err := target{"linux", arch}.image(version)
		if err != nil {
			return fmt.Errorf("linux/%s: %w", arch, err)
		}
		platforms = mutate.AppendManifests(platforms, mutate.IndexAddendum{
			Add: image, Descriptor: v1.Descriptor{Platform: &v1.Platform{OS: "linux", Architecture: arch}},
		})
	}
	if err := os.RemoveAll(filepath.Join(dir, "blobs", "sha256")); err != nil { // those of an earlier build
		return err
	}
	top := mutate.AppendManifests(empty.Index, mutate.IndexAddendum{
		Add: platforms, Descriptor: v1.Descriptor{Annotations: map[string]string{"org.opencontainers.image.ref.name": version}},
	})
	if _, err := layout.Write(dir, top); err != nil {
		return err
	}
	digest, err := platforms.Digest()
	fmt.Printf("%s  %s:%s\n", digest, dir, version)
	return err
}

// image holds the command and the licences, and no shell.
func (t target) image(version string) (v1.Image, error) {
	binary, err := t.build(version)
	if err != nil {
		return nil, err
	}
	notices, err := t.notices()
	if err != nil {
		return nil, err
	}
	licence, err := os.ReadFile("LICENSE")
	if err != nil {
		return nil, err
	}
	files, err := packLayer([]member{{imageBinary, 0o755, binary.data}, {"LICENSE", 0o644, licence}, notices})
	if err != nil {
		return nil, err
	}
	layer, err := tarball.LayerFromOpener(func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(files)), nil },
		tarball.WithMediaType(types.OCILayer), tarball.WithCompressedCaching)
	if err != nil {
		return nil, err
	}
	base, err := mutate.ConfigFile(mutate.ConfigMediaType(mutate.MediaType(empty.Image, types.OCIManifestSchema1), types.OCIConfigJSON), &v1.ConfigFile{
		OS: t.system, Architecture: t.arch, Created: v1.Time{Time: stamp}, RootFS: v1.RootFS{Type: "layers"},
		Config: v1.Config{
			Entrypoint: []string{"/" + imageBinary}, Env: []string{"PATH=/usr/local/bin"},
			User: fmt.Sprintf("%d:%[1]d", imageUser), WorkingDir: "/" + imageWork,
			Labels: map[string]string{"org.opencontainers.image.version": version, "org.opencontainers.image.licenses": "Apache-2.0"},
		},
	})
	if err != nil {
		return nil, err
	}
	return mutate.AppendLayers(base, layer)
}

// packLayer leaves the image's user only its working directory and /tmp to write in.
func packLayer(members []member) ([]byte, error) {
	var out bytes.Buffer
	w := tar.NewWriter(&out)
	for _, dir := range []tar.Header{
		{Name: "usr/", Mode: 0o755}, {Name: "usr/local/", Mode: 0o755}, {Name: "usr/local/bin/", Mode: 0o755},
		{Name: "tmp/", Mode: 0o1777}, {Name: imageWork + "/", Mode: 0o700, Uid: imageUser, Gid: imageUser},
	} {
		dir.Typeflag, dir.ModTime = tar.TypeDir, stamp
		if err := w.WriteHeader(&dir); err != nil {
			return nil, err
		}
	}
	err := errors.Join(writeMembers(w, "", members), w.Close())
	return out.Bytes(), err
}
