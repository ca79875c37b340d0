package policy

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/quorate/quorate/internal/home/policy/kind"
)

// ErrAwaitsPerson is no verdict on a request: the signer would take part once its
// operator has approved. Its text is part of the wire. See [AwaitsPerson].
var ErrAwaitsPerson = errors.New("it waits for its operator's approval")

// errAwaitsPerson adds the next step for a client too old to take it unasked.
var errAwaitsPerson = fmt.Errorf("%w, which a current `quorate sign` asks for", ErrAwaitsPerson)

// AwaitsPerson reports whether a signer's ErrAwaitsPerson is among the causes of
// err. It goes by the text, which leaders of every release pass on. A party that
// feigns it gains only that the request is filed.
func AwaitsPerson(err error) bool {
	return err != nil && strings.Contains(err.Error(), ErrAwaitsPerson.Error())
}

// NeedsPerson applies the rules on approval to a message of kind k. Like Allows,
// it is a preview.
func (r *Rules) NeedsPerson(k kind.Kind) (bool, error) {
	person, listed := r.Kinds[k]
	if r.Kinds != nil && !listed {
		return false, fmt.Errorf("%w: %s", ErrKind, k)
	}
	return r.Person || person, nil
}

// AsksForPerson reports whether any of the rules need the operator's approval.
func (p *Policy) AsksForPerson() bool {
	asks := func(r Rules) bool { return r.Person || slices.Contains(slices.Collect(maps.Values(r.Kinds)), true) }
	return asks(p.shared) || slices.ContainsFunc(p.Clients, func(c *Client) bool { return asks(c.Rules) })
}

// approval is the value of that key.
type approval struct{ person bool }

// UnmarshalText implements encoding.TextUnmarshaler.
func (a *approval) UnmarshalText(text []byte) error {
	value := strings.ToLower(strings.TrimSpace(string(text)))
	if a.person = value == "person"; !a.person && value != "automatic" {
		return errors.New(`approval is "person" or "automatic"`)
	}
	return nil
}

// kindsOf reads a table of kinds.
func kindsOf(table map[string]string) (map[kind.Kind]bool, error) {
	kinds := map[kind.Kind]bool{}
	for _, name := range slices.Sorted(maps.Keys(table)) {
		k, rule := kind.Kind(name), strings.ToLower(strings.TrimSpace(table[name]))
		switch {
		case !slices.Contains(kind.All, k):
			return nil, fmt.Errorf("%.80q is no kind; the kinds are %v", name, kind.All)
		case rule != "allow" && rule != "person":
			return nil, fmt.Errorf(`the rule for %s is "allow" or "person"; leave a kind out to refuse it`, k)
		case rule == "allow" && k == kind.Unknown:
			return nil, errors.New(`an unknown message could be of any kind, so its rule can only be "person"`)
		}
		kinds[k] = rule == "person"
	}
	return kinds, nil
}
