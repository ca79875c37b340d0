package store

import (
	"os"
	"time"
)

// Began returns when the home took up a certified epoch. That is the time of a
// file, which a copy of the home must preserve.
func (h *Home) Began(n uint64) (time.Time, error) {
	info, err := os.Stat(h.Path(epochFile(n, certificateFile)))
	if err != nil {
		return time.Time{}, err
	}
	return info.ModTime(), nil
}
