package party

import (
	"github.com/quorate/quorate/internal/base/memlimit"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
)

// OtherMemory is what a daemon takes beside its pool, garbage included.
const OtherMemory = 128 << 20

// DefaultPoolMemory is the budget for a party's runs where config.toml gives
// none. It leaves a quarter of the process's limit free, since the collector's
// own limit is soft.
func DefaultPoolMemory() int64 {
	return max(1, min(mpcsign.DefaultMemory, memlimit.Bytes()/4*3-OtherMemory))
}
