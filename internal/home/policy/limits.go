package policy

import (
	"bytes"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"
)

// limitsTable is the part of a client's rules that one party may suggest to
// another. It leaves out what would run a program there, or approve for a person.
type limitsTable struct {
	Contexts   *[]string          `toml:"contexts,omitempty"`
	MaxSize    string             `toml:"max_size,omitempty"`
	Rate       string             `toml:"rate,omitempty"`
	ExternalMu *bool              `toml:"external_mu,omitempty"`
	Approval   string             `toml:"approval,omitempty"`
	Kinds      *map[string]string `toml:"kinds,inline,omitempty"`
}

// limits has only what narrows the default policy of a key.
func (c *Client) limits(externalMu bool) (t limitsTable) {
	if c.Contexts != nil {
		t.Contexts = &c.Contexts
	}
	if c.MaxSize.bytes != math.MaxUint64 {
		t.MaxSize = fmt.Sprint(c.MaxSize.bytes, " B")
	}
	if c.Rate != (Rate{}) {
		t.Rate = c.Rate.String()
	}
	if externalMu && !c.ExternalMu {
		t.ExternalMu = new(false)
	}
	if c.Person {
		t.Approval = "person"
	}
	if c.Kinds != nil {
		kinds := map[string]string{}
		for k, person := range c.Kinds {
			if kinds[string(k)] = "allow"; person {
				kinds[string(k)] = "person"
			}
		}
		t.Kinds = &kinds
	}
	return t
}

// DescribeLimits says in one line what WithLimits carries over for the client.
func (c *Client) DescribeLimits(externalMu bool) string {
	t, parts := c.limits(externalMu), []string{"any context"}
	if t.Contexts != nil {
		parts[0] = fmt.Sprintf("only the contexts %q", c.Contexts)
	}
	if t.MaxSize != "" {
		parts = append(parts, "at most "+t.MaxSize)
	}
	if t.Rate != "" {
		parts = append(parts, t.Rate)
	}
	if externalMu && c.ExternalMu {
		parts = append(parts, "external μ")
	}
	if c.Kinds != nil {
		var kinds []string
		for _, k := range slices.Sorted(maps.Keys(c.Kinds)) {
			if c.Kinds[k] {
				k += " (with a person)"
			}
			kinds = append(kinds, string(k))
		}
		parts = append(parts, fmt.Sprint("only the kinds ", kinds))
	}
	if c.Person {
		parts = append(parts, "only with a person's approval")
	}
	return strings.Join(parts, ", ")
}

// WithLimits returns the text of a policy with more clients, each with its
// contexts, size, rate, kinds and rules on external μ and on approval. externalMu
// is the key's own rule.
func WithLimits(text []byte, externalMu bool, clients ...*Client) ([]byte, error) {
	text = slices.Clone(text)
	for _, c := range clients {
		table, err := toml.Marshal(c.limits(externalMu))
		if err != nil {
			return nil, err
		}
		text = append(appendClient(text, c.Name, c.Fingerprint), bytes.TrimLeft(table, "\n")...)
	}
	return text, nil
}

// Parse reads text as if it were the policy file at path.
func Parse(path string, text []byte) (*Policy, error) { return parse(path, text) }
