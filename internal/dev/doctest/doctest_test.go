package doctest

import (
	"strings"
	"testing"
)

func TestFollow(t *testing.T) {
	for name, c := range map[string]struct{ page, want string }{
		"shared shell":    {"~sh\nx=HOST\n~\n1. Then:\n   ~sh\n   test $x = local\n   ~\n", ""},
		"file and output": {"<!-- doctest: file a -->\n~toml\nv = $1\nw\n~\n~sh\ncat a\n~\n<!-- doctest: output -->\n~\nv …1\nw\n~\n", ""},
		"skipped":         {"<!-- doctest: skip -->\n~sh\nfalse\n~\n~sh\nsleep 600 &\n~\n", ""},
		"failure":         {"~sh\ntrue\n~\n~sh\nfalse | cat\ntrue\n~\n", "block at line 4 failed"},
		"wrong output":    {"~sh\necho a\n~\n<!-- doctest: output -->\n~\nb\n~\n", "line 5 shows output"},
		"early exit":      {"~sh\nexit\n~\n<!-- doctest: output -->\n~\nb\n~\n", "ended before line 5"},
		"no commands":     {"~go\nx\n~\n", "no sh block"},
		"misspelt":        {"<!-- doctest: skp -->\n~sh\ntrue\n~\n", "unknown directive"},
	} {
		output, err := follow(t, c.page, Options{Replace: []string{"~", "```", "HOST", "local"}})
		if (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error()+output, c.want) {
			t.Errorf("%s: got %v and %q, want %q", name, err, output, c.want)
		}
	}
}
