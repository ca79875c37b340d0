//go:build install

package deploy

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/dev/vectors"
	"github.com/quorate/quorate/internal/key/group"
)

// TestAClientSignsFromTheSecretVolume lays out the items of transit.yaml as a
// kubelet does: in a hidden directory, behind symbolic links.
func TestAClientSignsFromTheSecretVolume(t *testing.T) {
	manifest, err := os.ReadFile(filepath.Join(vectors.Root(t), "deploy", "kubernetes", "transit.yaml"))
	must(t, err)
	g, volume := daemontest.Keygen(t, group.ProfileCoordinator, 2, 2).Start(), t.TempDir()
	must(t, os.Symlink("..2030_01_01", filepath.Join(volume, "..data")))
	for _, item := range regexp.MustCompile(`key: \S+, path: (\S+)}`).FindAllStringSubmatch(string(manifest), -1) {
		data, err := os.ReadFile(filepath.Join(g.Dir, "client", item[1]))
		must(t, err)
		path := filepath.Join(volume, "..2030_01_01", item[1])
		must(t, os.MkdirAll(filepath.Dir(path), 0o755))
		must(t, os.WriteFile(path, data, 0o440))
		top, _, _ := strings.Cut(item[1], "/")
		if err := os.Symlink(fmt.Sprint("..data/", top), filepath.Join(volume, top)); !os.IsExist(err) {
			must(t, err)
		}
	}
	file := daemontest.File(t, []byte("a release"))
	daemontest.MustRun(t, "sign", "--home", volume, file)
	daemontest.MustRun(t, "verify", "--pub", filepath.Join(g.Dir, "public.pem"), file)
}
