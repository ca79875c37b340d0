package bench

import (
	"time"

	"golang.org/x/sys/windows"
)

// cpuTime is the user and system time of this process so far.
func cpuTime() time.Duration {
	var created, exited, system, user windows.Filetime
	_ = windows.GetProcessTimes(windows.CurrentProcess(), &created, &exited, &system, &user) // fails only for a bad handle
	ticks := func(t windows.Filetime) int64 { return int64(t.HighDateTime)<<32 | int64(t.LowDateTime) }
	return 100 * time.Duration(ticks(system)+ticks(user))
}
