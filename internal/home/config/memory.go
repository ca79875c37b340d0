package config

import "github.com/quorate/quorate/internal/base/fault"

// ParseMemory reads an amount of memory, as config.toml writes one.
func ParseMemory(text string) (int64, error) {
	var m memory
	err := m.UnmarshalText([]byte(text))
	return int64(min(m.bytes, 1<<62)), fault.Input(err)
}
