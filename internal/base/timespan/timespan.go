// Package timespan reads lengths of time as people write them, and waits them out.
package timespan

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

const (
	day     = 24 * time.Hour
	maxDays = 36600
)

// A Span is a positive time.Duration whose text may start with days, as in "3d"
// or "1d12h". The zero Span is one that was not given. *Span is a flag value.
type Span time.Duration

// Parse reads a Span's text, in any letter case.
func Parse(text string) (time.Duration, error) {
	rest := strings.ToLower(strings.ReplaceAll(text, " ", ""))
	var total time.Duration
	var err error
	if number, after, ok := strings.Cut(rest, "d"); ok {
		var days uint64
		days, err = strconv.ParseUint(number, 10, 16)
		total, rest = time.Duration(days)*day, after
	}
	var part time.Duration
	if err == nil && rest != "" {
		part, err = time.ParseDuration(rest)
	}
	if total += part; err != nil || part < 0 || total <= 0 || total > maxDays*day {
		return 0, fmt.Errorf("%q is no length of time up to 100 years; write it like 90s, 5m, 12h or 3d", text)
	}
	return total, nil
}

// Set implements flag.Value.
func (s *Span) Set(text string) error {
	d, err := Parse(text)
	*s = Span(d)
	return err
}

// Type names the value in a command's help.
func (*Span) Type() string { return "duration" }

func (s *Span) String() string {
	switch d := time.Duration(*s); {
	case d == 0:
		return "0"
	case d%day == 0:
		return fmt.Sprintf("%dd", d/day)
	default:
		return d.String()
	}
}
