//go:build unix

package policy

import (
	"io/fs"
	"os"
	"syscall"
)

// restoreOwner gives a file that root has replaced back to its former owner.
func restoreOwner(path string, former fs.FileInfo) error {
	stat, ok := former.Sys().(*syscall.Stat_t)
	if !ok || os.Geteuid() != 0 {
		return nil
	}
	return os.Chown(path, int(stat.Uid), int(stat.Gid))
}
