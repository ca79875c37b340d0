// Package memlimit finds how much memory this process may use.
package memlimit

import (
	"io/fs"
	"math"
	"os"
	"path"
	"strconv"
	"strings"
	"sync"
)

// None is the limit where there is none, or the system is not Linux.
const None = math.MaxInt64

// Bytes returns the least of the machine's memory, the limits of the process's
// cgroups and its resource limits, as they were at the first call.
var Bytes = sync.OnceValue(func() int64 { return read(os.DirFS("/")) })

func read(root fs.FS) int64 {
	// number returns what follows label in a file. "max" and "unlimited" are None.
	number := func(file, label string, unit int64) int64 {
		text, _ := fs.ReadFile(root, file)
		_, rest, _ := strings.Cut(string(text), label)
		n, err := strconv.ParseInt(append(strings.Fields(rest), "")[0], 10, 64)
		if err != nil {
			return None
		}
		return n * unit
	}
	limit := min(number("proc/meminfo", "MemTotal:", 1024), number("proc/self/limits", "Max data size", 1))
	// The runtime reserves much address space that it never fills.
	space, reserved := number("proc/self/limits", "Max address space", 1), number("proc/self/status", "VmSize:", 1024)
	if space != None && reserved != None {
		limit = min(limit, space-reserved)
	}

	// Each line is ID:CONTROLLERS:PATH, with no controllers in version 2. See cgroups(7).
	groups, _ := fs.ReadFile(root, "proc/self/cgroup")
	for line := range strings.Lines(string(groups)) {
		_, line, _ = strings.Cut(strings.TrimSpace(line), ":")
		controllers, group, _ := strings.Cut(line, ":")
		files := map[string][]string{"": {"memory.max", "memory.high"}, "memory": {"memory.limit_in_bytes"}}[controllers]
		// A parent's limit binds too, and a container sees its own group as the root.
		for group, last := path.Join("/", group), ""; group != last; group, last = path.Dir(group), group {
			for _, file := range files {
				limit = min(limit, number(path.Join("sys/fs/cgroup", controllers, group, file), "", 1))
			}
		}
	}
	return limit
}
