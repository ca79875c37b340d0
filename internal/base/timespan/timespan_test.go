package timespan

import (
	"testing"
	"time"
)

func TestParse(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"90s": 90 * time.Second, "3D": 3 * day, "1d 12h": 36 * time.Hour,
		"": 0, "5": 0, "0s": 0, "-1h": 0, "1d-1h": 0, "d": 0, "1.5d": 0, "65535d2562047h": 0,
	} {
		if got, err := Parse(text); got != want || (err == nil) != (want != 0) {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
}

func FuzzSpan(f *testing.F) {
	f.Add("2d3h")
	f.Fuzz(func(t *testing.T, text string) {
		var s, back Span
		if s.Set(text) == nil && (back.Set(s.String()) != nil || back != s) {
			t.Errorf("%q does not survive printing", text)
		}
	})
}
