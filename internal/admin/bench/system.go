package bench

import (
	"fmt"
	"os"
	"strconv"
	"strings"
)

// systemInfo returns a field of one of Linux's "name: value" files, or "".
func systemInfo(path, field string) string {
	text, _ := os.ReadFile(path) // absent on other systems
	for line := range strings.Lines(string(text)) {
		if name, value, _ := strings.Cut(line, ":"); strings.TrimSpace(name) == field {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

// DefaultMemoryLimit is half of the memory available to this process, or 4 GiB
// where the system does not tell.
func DefaultMemoryLimit() int64 {
	var kib int64
	if _, err := fmt.Sscanf(systemInfo("/proc/meminfo", "MemAvailable"), "%d kB", &kib); err != nil {
		return 4 << 30
	}
	available := kib << 10
	text, _ := os.ReadFile("/sys/fs/cgroup/memory.max") // absent outside a container
	if limit, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64); err == nil {
		available = min(available, limit)
	}
	return available / 2
}
