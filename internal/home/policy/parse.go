package policy

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/pelletier/go-toml/v2"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/pki/attestation"
)

const (
	version     = 1
	maxFileSize = 1 << 20
	maxContext  = 255
)

// document is the file as written. A nil pointer is a key left out.
type document struct {
	Version    int                    `toml:"version"`
	Sign       rulesTable             `toml:"sign"`
	Clients    map[string]clientTable `toml:"clients"`
	Ceremonies struct {
		AutoRefresh bool `toml:"auto_refresh"`
	} `toml:"ceremonies"`
	Attestation *attestationTable `toml:"attestation"`
}

type rulesTable struct {
	Contexts       *[]string          `toml:"contexts"`
	MaxSize        *Size              `toml:"max_size"`
	Rate           *Rate              `toml:"rate"`
	ExternalMu     *bool              `toml:"external_mu"`
	Command        *[]string          `toml:"command"`
	CommandTimeout *timeout           `toml:"command_timeout"`
	AutoApprove    *bool              `toml:"auto_approve"`
	Approval       *approval          `toml:"approval"`
	Kinds          *map[string]string `toml:"kinds"`
}

type clientTable struct {
	Fingerprint *digest.Digest `toml:"fingerprint"`
	Revoked     bool           `toml:"revoked"`
	rulesTable
}

type attestationTable struct {
	Measurements []attestation.Measurement `toml:"measurements"`
	Roots        string                    `toml:"roots"`
	MinFirmware  attestation.Firmware      `toml:"min_firmware"`
}

// Load reads the policy file at path.
func Load(path string) (*Policy, error) {
	text, err := textfile.Read(path, maxFileSize)
	if err != nil {
		return nil, err
	}
	return parse(path, text)
}

// parse reads the text of the policy file at path.
func parse(path string, text []byte) (*Policy, error) {
	p, err := decode(filepath.Dir(path), text)
	if err == nil {
		return p, nil
	}
	where, problem := path, err.Error()
	if e, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := e.Position()
		where, problem = fmt.Sprintf("%s, line %d", path, line), describe(err, e)
	} else if e, ok := errors.AsType[*keyError](err); ok {
		if found := locate(text, e.key...); found.line > 0 {
			where = fmt.Sprintf("%s, line %d", path, found.line)
		}
	} else if line := firstBadLine(text); line > 0 {
		where = fmt.Sprintf("%s, line %d", path, line)
	}
	return nil, fault.Input(fmt.Errorf("%s: %s; see docs/policy.md", where, textfile.Visible(problem)))
}

// describe words a decoding error without the names of Go types.
func describe(err error, e *toml.DecodeError) string {
	key, message := strings.Join(e.Key(), "."), strings.TrimPrefix(e.Error(), "toml: ")
	if _, unknown := errors.AsType[*toml.StrictMissingError](err); unknown {
		return fmt.Sprintf("unknown key %q", key)
	}
	if strings.HasPrefix(message, "cannot decode") || strings.HasPrefix(message, "cannot store") {
		return strings.TrimSpace(key + " has the wrong type of value")
	}
	return message
}

// keyError is a well-formed value that makes no sense.
type keyError struct {
	key     []string
	problem string
}

func (e *keyError) Error() string { return e.problem }

func decode(dir string, text []byte) (*Policy, error) {
	var d document
	err := toml.NewDecoder(bytes.NewReader(text)).DisallowUnknownFields().Decode(&d)
	if d.Version > version {
		return nil, &keyError{[]string{"version"}, "a newer quorate wrote this file"}
	}
	if err != nil {
		return nil, err
	}
	if d.Version != version {
		return nil, &keyError{[]string{"version"}, fmt.Sprintf("the file must begin with version = %d", version)}
	}
	if err := checkCase(text); err != nil {
		return nil, err
	}
	shared, err := d.Sign.over(Rules{MaxSize: Size{math.MaxUint64}, CommandTimeout: 10 * time.Second}, "sign")
	if err != nil {
		return nil, err
	}
	p := &Policy{AutoRefresh: d.Ceremonies.AutoRefresh, shared: shared, byFingerprint: make(map[digest.Digest]*Client)}
	for _, name := range slices.Sorted(maps.Keys(d.Clients)) {
		if err := p.addClient(name, d.Clients[name]); err != nil {
			return nil, err
		}
	}
	if d.Attestation != nil {
		p.Attestation, err = d.Attestation.requirement(dir)
	}
	return p, err
}

func (p *Policy) addClient(name string, t clientTable) error {
	key := []string{"clients", name}
	if err := CheckName(name); err != nil {
		return &keyError{key, err.Error()}
	}
	if t.Fingerprint == nil {
		return &keyError{key, "client " + name + " has no fingerprint"}
	}
	if other := p.byFingerprint[*t.Fingerprint]; other != nil {
		return &keyError{key, "clients " + other.Name + " and " + name + " have the same fingerprint"}
	}
	rules, err := t.over(p.shared, key...)
	if err != nil {
		return err
	}
	c := &Client{Name: name, Fingerprint: *t.Fingerprint, Revoked: t.Revoked, Rules: rules}
	p.Clients, p.byFingerprint[c.Fingerprint] = append(p.Clients, c), c
	return nil
}

// over returns r with the keys of the table t put in place of its own.
func (t rulesTable) over(r Rules, table ...string) (Rules, error) {
	replace(&r.MaxSize, t.MaxSize)
	replace(&r.Rate, t.Rate)
	replace(&r.ExternalMu, t.ExternalMu)
	replace(&r.Command, t.Command)
	replace(&r.AutoApprove, t.AutoApprove)
	if t.CommandTimeout != nil {
		r.CommandTimeout = t.CommandTimeout.value
	}
	if t.Approval != nil {
		r.Person = t.Approval.person
	}
	if t.Kinds != nil {
		var err error
		if r.Kinds, err = kindsOf(*t.Kinds); err != nil {
			return r, &keyError{append(table, "kinds"), err.Error()}
		}
	}
	if t.Contexts != nil {
		r.Contexts = append([]string{}, *t.Contexts...)
	}
	switch {
	case slices.ContainsFunc(r.Contexts, func(c string) bool { return len(c) > maxContext }):
		return r, &keyError{append(table, "contexts"), "a context has at most 255 bytes"}
	case r.ExternalMu && r.Contexts != nil:
		return r, &keyError{table, "external μ hides a request's context, so external_mu = true cannot go with a list of contexts"}
	case len(r.Command) > 0 && r.Command[0] == "":
		return r, &keyError{append(table, "command"), "the command must begin with a program"}
	}
	return r, nil
}

func replace[T any](value, with *T) {
	if with != nil {
		*value = *with
	}
}

func (t *attestationTable) requirement(dir string) (*attestation.Requirement, error) {
	if len(t.Measurements) == 0 {
		return nil, &keyError{[]string{"attestation"}, "attestation needs at least one measurement"}
	}
	r := &attestation.Requirement{Measurements: t.Measurements, MinFirmware: t.MinFirmware}
	if t.Roots == "" {
		return r, nil
	}
	path := t.Roots
	if !filepath.IsAbs(path) {
		path = filepath.Join(dir, path)
	}
	var err error
	if r.Roots, err = textfile.Read(path, attestation.MaxEvidence); err == nil {
		err = r.CheckRoots()
	}
	if err != nil {
		return nil, &keyError{[]string{"attestation", "roots"}, err.Error()}
	}
	return r, nil
}
