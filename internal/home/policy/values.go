package policy

import (
	"errors"
	"math"
	"strconv"
	"strings"
	"time"
)

// Size is a number of bytes, written like "512 KiB", "4 GB" or "unlimited".
type Size struct{ bytes uint64 }

var sizeUnits = map[string]uint64{
	"": 1, "b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12,
	"kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "tib": 1 << 40,
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Size) UnmarshalText(text []byte) error {
	value := strings.ToLower(strings.TrimSpace(string(text)))
	if value == "unlimited" {
		s.bytes = math.MaxUint64
		return nil
	}
	rest := strings.TrimLeft(value, "0123456789_")
	n, err := strconv.ParseUint(strings.ReplaceAll(value[:len(value)-len(rest)], "_", ""), 10, 64)
	unit, ok := sizeUnits[strings.TrimSpace(rest)]
	if err != nil || !ok || n > math.MaxUint64/unit {
		return errors.New(`a size is a whole number and a unit, like "64 MiB", or "unlimited"`)
	}
	s.bytes = n * unit
	return nil
}

// Rate is a number of requests in a period, written like "100/minute". The
// zero Rate is "unlimited".
type Rate struct {
	count  int
	period time.Duration
}

var periods = map[string]time.Duration{"second": time.Second, "minute": time.Minute, "hour": time.Hour, "day": 24 * time.Hour}

// UnmarshalText implements encoding.TextUnmarshaler.
func (r *Rate) UnmarshalText(text []byte) error {
	value := strings.ToLower(strings.TrimSpace(string(text)))
	if value == "unlimited" {
		*r = Rate{}
		return nil
	}
	count, unit, _ := strings.Cut(value, "/")
	n, err := strconv.Atoi(strings.TrimSpace(count))
	period, ok := periods[strings.TrimSpace(unit)]
	if err != nil || !ok || n < 1 {
		return errors.New(`a rate is a number per second, minute, hour or day, like "100/minute", or "unlimited"`)
	}
	*r = Rate{n, period}
	return nil
}

func (r Rate) String() string {
	for name, period := range periods {
		if period == r.period {
			return strconv.Itoa(r.count) + "/" + name
		}
	}
	return "unlimited"
}

// timeout is a positive duration, written like "10s".
type timeout struct{ value time.Duration }

// UnmarshalText implements encoding.TextUnmarshaler.
func (t *timeout) UnmarshalText(text []byte) (err error) {
	if t.value, err = time.ParseDuration(string(text)); err != nil || t.value <= 0 {
		return errors.New(`a timeout is a number and a unit, like "10s"`)
	}
	return nil
}
