package store

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strings"
	"time"
)

// CheckSealed decrypts every sealed secret, and changes nothing.
func (h *Home) CheckSealed() error {
	files, err := h.fs.List(sealedDir)
	if err != nil {
		return err
	}
	for _, file := range files {
		name, ok := strings.CutSuffix(file, sealedSuffix)
		if !ok || !sealedName.MatchString(name) {
			continue
		}
		secret, err := h.Unseal(name)
		if errors.Is(err, ErrDamaged) {
			time.Sleep(250 * time.Millisecond) // a daemon may be overwriting it, to erase it
			secret, err = h.Unseal(name)
		}
		clear(secret)
		if errors.Is(err, ErrDamaged) {
			return fmt.Errorf("%s is %w; it serves one request or ceremony, which a restart will fail and which must then be begun again; check the disk",
				h.Path(path.Join(sealedDir, file)), ErrDamaged)
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}
