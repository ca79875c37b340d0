package bench

import (
	"math"
	"strconv"
)

// FormatNumber gives three significant digits, and commas between thousands.
func FormatNumber(x float64) string {
	if x == 0 {
		return "0"
	}
	x, _ = strconv.ParseFloat(strconv.FormatFloat(x, 'e', 2, 64), 64) // what FormatFloat writes parses
	text := strconv.FormatFloat(x, 'f', max(0, 2-int(math.Floor(math.Log10(x)))), 64)
	if x >= 1000 {
		for i := len(text) - 3; i > 0; i -= 3 {
			text = text[:i] + "," + text[i:]
		}
	}
	return text
}

// FormatMillis writes a time given in milliseconds.
func FormatMillis(t float64) string {
	switch s := t / 1000; {
	case s >= 7200:
		return FormatNumber(s/3600) + " h"
	case s >= 120:
		return FormatNumber(s/60) + " min"
	case t >= 999.5:
		return FormatNumber(s) + " s"
	default:
		return FormatNumber(t) + " ms"
	}
}

// FormatBytes writes a size in decimal units. It spells out bytes, since B is
// the unit of time.
func FormatBytes(n float64) string {
	units := []string{"bytes", "kB", "MB", "GB", "TB"}
	for len(units) > 1 && n >= 999.5 {
		n, units = n/1000, units[1:]
	}
	return FormatNumber(n) + " " + units[0]
}
