package review

import (
	"encoding/json"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Text is a string that someone else chose. It prints, and encodes as JSON,
// only in a form where nothing can hide, or move the characters around it.
type Text string

// The brackets around a mark. Where they occur in the text itself they are
// marked too, so a mark cannot be imitated.
const markOpen, markClose = '⟦', '⟧'

// maxCombining is how many combining characters may stand on one base. Taller
// stacks can cover the lines above and below.
const maxCombining = 3

// String returns t on one line. A hidden character becomes a mark such as
// ⟦U+202E⟧, and a byte that is not UTF-8 one such as ⟦0xFF⟧.
func (t Text) String() string {
	var b strings.Builder
	stacked := 0
	for s := string(t); s != ""; {
		r, size := utf8.DecodeRuneInString(s)
		if stacked++; !unicode.Is(unicode.M, r) {
			stacked = 0
		}
		switch {
		case r == utf8.RuneError && size == 1:
			fmt.Fprintf(&b, "%c0x%02X%c", markOpen, s[0], markClose)
		case hidden(r) || stacked > maxCombining:
			fmt.Fprintf(&b, "%c%U%c", markOpen, r, markClose)
		default:
			b.WriteRune(r)
		}
		s = s[size:]
	}
	return b.String()
}

// hidden reports whether r has no visible shape of its own: controls, format
// characters (the bidirectional ones among them), every space but U+0020,
// unassigned code points, and the letters and symbols that render blank.
func hidden(r rune) bool {
	const brailleBlank = '\u2800'
	return !unicode.IsPrint(r) || r == markOpen || r == markClose || r == brailleBlank ||
		unicode.In(r, unicode.Other_Default_Ignorable_Code_Point, unicode.Variation_Selector)
}

// MarshalJSON encodes t as the string that [Text.String] returns.
func (t Text) MarshalJSON() ([]byte, error) { return json.Marshal(t.String()) }
