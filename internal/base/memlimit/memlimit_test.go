package memlimit

import (
	"testing"
	"testing/fstest"
)

func TestTheLeastLimitCounts(t *testing.T) {
	for want, files := range map[int64]map[string]string{
		None: {"proc/self/cgroup": "0::/\n", "sys/fs/cgroup/memory.max": "max\n"},
		2048: {"proc/meminfo": "MemTotal:   2 kB\nMemFree: 1 kB\n"},
		600:  {"proc/self/cgroup": "0::/a/b\n", "sys/fs/cgroup/a/b/memory.max": "700\n", "sys/fs/cgroup/a/memory.max": "600\n"},
		500:  {"proc/self/cgroup": "0::/\n", "sys/fs/cgroup/memory.max": "600\n", "sys/fs/cgroup/memory.high": "500\n"},
		400:  {"proc/self/cgroup": "5:cpu:/x\n4:memory:/docker/x\n", "sys/fs/cgroup/memory/memory.limit_in_bytes": "400\n"},
		300:  {"proc/self/limits": "Max data size   300   unlimited  bytes\nMax address space  unlimited  unlimited  bytes\n"},
		200:  {"proc/self/limits": "Max data size  unlimited  unlimited  bytes\nMax address space  1224  1224  bytes\n", "proc/self/status": "VmSize:\t 1 kB\n"},
	} {
		root := fstest.MapFS{}
		for name, text := range files {
			root[name] = &fstest.MapFile{Data: []byte(text)}
		}
		if got := read(root); got != want {
			t.Errorf("got %d, want %d", got, want)
		}
	}
}
