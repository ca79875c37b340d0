// Package inspect says what one of Quorate's files or directories is, and checks
// that a home is intact. A Report never holds a secret.
package inspect

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
)

// A Report describes one file or directory. Its text is untrusted.
type Report struct {
	Path   string   `json:"path"`
	Kind   string   `json:"kind"`
	Group  *Summary `json:"group,omitempty"`
	Fields []Field  `json:"fields,omitempty"`
}

// A Field is one named fact.
type Field struct {
	Name  string `json:"name"`
	Value string `json:"value"`
}

// A Summary is a manifest without its keys and hashes.
type Summary struct {
	Key         digest.Digest `json:"key"`
	Params      string        `json:"params"`
	Profile     group.Profile `json:"profile"`
	Threshold   int           `json:"threshold"`
	Signers     int           `json:"signers"`
	Epoch       uint64        `json:"epoch"`
	Manifest    digest.Digest `json:"manifest"`
	KeyWasWhole bool          `json:"key_was_whole"`
	ExternalMu  bool          `json:"external_mu"`
}

// Summarize returns the Summary of m.
func Summarize(m *group.Manifest) *Summary {
	return &Summary{m.KeyID(), m.Params().Name, m.Profile, m.Threshold, m.Signers(), m.Epoch, m.Hash(), m.KeyWasWhole, m.ExternalMu}
}

// Lines returns the summary and the fields, for people to read.
func (r *Report) Lines() []Field {
	s := r.Group
	if s == nil {
		return r.Fields
	}
	return slices.Concat([]Field{
		{"key", s.Key.String()},
		{"group", fmt.Sprintf("%d-of-%d %s, profile %s", s.Threshold, s.Signers, s.Params, s.Profile)},
		{"epoch", fmt.Sprint(s.Epoch)},
		{"manifest", s.Manifest.String()},
		{"key was ever whole", yesNo(s.KeyWasWhole)},
		{"external μ", yesNo(s.ExternalMu)},
	}, r.Fields)
}

func yesNo(b bool) string {
	if b {
		return "yes"
	}
	return "no"
}

func (r *Report) add(name, value string) *Report {
	if value != "" {
		r.Fields = append(r.Fields, Field{name, value})
	}
	return r
}

func (r *Report) addLines(name, text string) *Report {
	for line := range strings.Lines(text) {
		r.add(name, strings.TrimRight(line, "\n"))
		name = ""
	}
	return r
}

func (r *Report) addKey(key *mldsa.VerifyingKey) *Report {
	return r.add("parameters", key.Params().Name).add("key", group.KeyID(key).String())
}

// Path describes a file, a home or a key directory. It needs no passphrase,
// changes nothing, and verifies no signature.
func Path(path string) (*Report, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, textfile.Unreadable(path, err)
	}
	describe := file
	if info.IsDir() {
		describe = directory
	}
	r, err := describe(path)
	if err != nil {
		return nil, err
	}
	r.Path = path
	return r, nil
}
