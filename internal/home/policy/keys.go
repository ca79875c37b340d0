package policy

import (
	"bytes"
	"fmt"
	"iter"
	"slices"
	"sort"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
)

// place is where a table or a key stands in a file.
type place struct {
	key    []string // in full, from the top of the file
	offset int      // of the key's last part
	line   int
}

// places lists the tables and keys of well-formed TOML.
func places(text []byte) iter.Seq[place] {
	return func(yield func(place) bool) {
		var parser unstable.Parser
		var table []string
		line, counted := 1, 0
		for parser.Reset(text); parser.NextExpression(); {
			node := parser.Expression()
			var p place
			if node.Kind == unstable.KeyValue {
				p.key = slices.Clone(table)
			}
			for parts := node.Key(); parts.Next(); {
				p.key, p.offset = append(p.key, string(parts.Node().Data)), int(parts.Node().Raw.Offset)
			}
			if node.Kind != unstable.KeyValue {
				table = p.key
			}
			line, counted = line+bytes.Count(text[counted:p.offset], []byte("\n")), p.offset
			if p.line = line; !yield(p) {
				return
			}
		}
	}
}

// locate finds the first place at or under key. Its line is 0 if there is none.
func locate(text []byte, key ...string) place {
	for p := range places(text) {
		if len(p.key) >= len(key) && slices.Equal(p.key[:len(key)], key) {
			return p
		}
	}
	return place{}
}

// firstBadLine finds a value that the decoder refused without saying where, as
// it does for a number in place of text: the file decodes up to that line.
func firstBadLine(text []byte) int {
	all := slices.Collect(places(text))
	if len(all) == 0 {
		return 0
	}
	i := sort.Search(len(all)-1, func(i int) bool {
		end := bytes.LastIndexByte(text[:all[i+1].offset], '\n') + 1
		return toml.Unmarshal(text[:end], new(document)) != nil
	})
	return all[i].line
}

// checkCase refuses keys in upper case. The decoder would take Rate for rate,
// and let one silently replace the other.
func checkCase(text []byte) error {
	for p := range places(text) {
		for i, part := range p.key {
			isName := i == 1 && p.key[0] == "clients"
			if lower := strings.ToLower(part); lower != part && !isName {
				return &keyError{p.key, fmt.Sprintf("unknown key %q: write it as %q", part, lower)}
			}
		}
	}
	return nil
}
