package doctest

import (
	"errors"
	"fmt"
	"strings"
)

// block is a fenced code block.
type block struct {
	line      int // of the opening fence
	language  string
	directive string
	body      string
}

const preamble = `set -Eeuo pipefail
trap 'echo "doctest: the block at line $doctest_line failed at: $BASH_COMMAND"' ERR
`

// parse returns the script that a page describes, and the output that it shows.
func parse(page string) (script string, expected []block, err error) {
	var out strings.Builder
	commands := 0
	for _, b := range blocks(page) {
		verb, name, _ := strings.Cut(b.directive, " ")
		switch {
		case verb == "" && b.language == "sh":
			commands++
			fmt.Fprintf(&out, "doctest_line=%d\n%s", b.line, b.body)
		case verb == "file" && name != "":
			fmt.Fprintf(&out, "cat > '%s' <<'DOCTEST_END'\n%sDOCTEST_END\n", name, b.body)
		case verb == "output":
			expected = append(expected, b)
			fmt.Fprintf(&out, "echo '%s'\n", checkpoint)
		case verb != "" && verb != "skip":
			return "", nil, fmt.Errorf("line %d: unknown directive %q", b.line, b.directive)
		}
	}
	if commands == 0 {
		return "", nil, errors.New("the page has no sh block to run")
	}
	return preamble + out.String(), expected, nil
}

// blocks finds a page's fenced blocks, those indented under a list item too.
func blocks(page string) []block {
	var all []block
	var open *block
	var directive, indent string
	for i, line := range strings.Split(page, "\n") {
		text := strings.TrimSpace(line)
		switch {
		case open != nil && text == "```":
			all, open = append(all, *open), nil
		case open != nil:
			open.body += strings.TrimPrefix(line, indent) + "\n"
		case strings.HasPrefix(text, "```"):
			open = &block{line: i + 1, language: text[3:], directive: directive}
			directive, indent = "", line[:strings.Index(line, "`")]
		case strings.HasPrefix(text, "<!-- doctest:"):
			directive = strings.TrimSpace(strings.TrimSuffix(strings.TrimPrefix(text, "<!-- doctest:"), "-->"))
		case text != "":
			directive = ""
		}
	}
	return all
}
