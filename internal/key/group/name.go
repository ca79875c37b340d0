package group

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/quorate/quorate/internal/base/fault"
)

// MaxMemberName bounds, in bytes, the name that an operator gives its member.
const MaxMemberName = 48

// CheckMemberName requires a name that stays text between quotes, wherever it is
// shown. The empty one stands for none.
func CheckMemberName(name string) error {
	unfit := func(r rune) bool { return !unicode.IsPrint(r) || r == '"' || r == '\\' }
	if len(name) > MaxMemberName || !utf8.ValidString(name) || strings.ContainsFunc(name, unfit) || name != strings.TrimSpace(name) {
		return fault.Input(fmt.Errorf("%.80q cannot name a member; use up to %d bytes of visible text, with no double quote or backslash", name, MaxMemberName))
	}
	return nil
}

// Called returns the party with its name, if it has one: signer-2 "Ada".
func (p Party) Called(name string) string {
	if name == "" {
		return p.String()
	}
	return fmt.Sprintf("%s %q", p, name)
}

// Names are what members call themselves. Nothing makes a name true or unique,
// so it is only ever shown beside its party.
type Names map[Party]string

// Of returns a party with its name.
func (n Names) Of(p Party) string { return p.Called(n[p]) }
