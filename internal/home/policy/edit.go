package policy

import (
	"bytes"
	_ "embed" // for the default policy
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
)

//go:embed default.toml
var defaultText []byte

// Default returns the commented policy of a new home. It names clients, of
// which only the names and fingerprints count.
func Default(externalMu bool, clients ...Client) []byte {
	text := textfile.Clean(defaultText)
	if externalMu {
		text = bytes.Replace(text, []byte("\nexternal_mu = false"), []byte("\nexternal_mu = true"), 1)
	}
	for _, c := range clients {
		text = appendClient(text, c.Name, c.Fingerprint)
	}
	return text
}

func appendClient(text []byte, name string, fingerprint digest.Digest) []byte {
	return fmt.Appendf(bytes.TrimRight(text, "\n"), "\n\n[clients.%s]\nfingerprint = \"%s\"\n", name, fingerprint)
}

// Edit is a checked change to a policy file, not yet saved. It keeps the
// operator's comments.
type Edit struct {
	path          string
	before, after []byte
}

// AddClient prepares to add a client to the policy at path. Adding the same
// client again changes nothing.
func AddClient(path, name string, fingerprint digest.Digest) (*Edit, error) {
	if err := CheckName(name); err != nil {
		return nil, fault.Input(err)
	}
	e, p, err := beginEdit(path)
	if err != nil {
		return nil, err
	}
	for _, c := range p.Clients {
		switch {
		case c.Fingerprint == fingerprint && c.Revoked:
			return nil, fmt.Errorf("%s: this identity was revoked as %s; make a new one with `quorate client new`", path, c.Name)
		case c.Fingerprint == fingerprint && c.Name == name:
			return e, nil
		case c.Fingerprint == fingerprint:
			return nil, fmt.Errorf("%s: this identity is already the client %s", path, c.Name)
		case c.Name == name:
			return nil, fmt.Errorf("%s: another identity has the name %s; choose another name", path, name)
		}
	}
	e.after = appendClient(slices.Clone(e.before), name, fingerprint)
	return e.check(fingerprint, nil)
}

// RevokeClient prepares to revoke the client with the given name or fingerprint.
func RevokeClient(path, client string) (*Edit, error) {
	e, p, err := beginEdit(path)
	if err != nil {
		return nil, err
	}
	var fingerprint digest.Digest
	isFingerprint := fingerprint.UnmarshalText([]byte(client)) == nil
	i := slices.IndexFunc(p.Clients, func(c *Client) bool { return c.Name == client || isFingerprint && c.Fingerprint == fingerprint })
	if i < 0 {
		return nil, fault.Input(fmt.Errorf("%s has no client %q; `quorate client list` shows them", path, client))
	}
	c := p.Clients[i]
	if c.Revoked {
		return e, nil
	}
	// Replace the line of an explicit "revoked = false", or else add a line.
	old := locate(e.before, "clients", c.Name, "revoked")
	at := old
	if old.line == 0 {
		at = locate(e.before, "clients", c.Name, "fingerprint")
	}
	start := bytes.LastIndexByte(e.before[:at.offset], '\n') + 1
	rest := e.before[start:]
	if old.line > 0 {
		_, rest, _ = bytes.Cut(rest, []byte("\n"))
	}
	e.after = slices.Concat(e.before[:at.offset], []byte("revoked = true\n"), rest)
	return e.check(c.Fingerprint, ErrRevoked)
}

func beginEdit(path string) (*Edit, *Policy, error) {
	text, err := textfile.Read(path, maxFileSize)
	if err != nil {
		return nil, nil, err
	}
	p, err := parse(path, text)
	return &Edit{path: path, before: text}, p, err
}

// check reads the edited text back, and requires that it treats the client as intended.
func (e *Edit) check(fingerprint digest.Digest, want error) (*Edit, error) {
	if p, err := parse(e.path, e.after); err == nil && len(e.after) <= maxFileSize {
		if _, err := p.Client(fingerprint); errors.Is(err, want) {
			return e, nil
		}
	}
	return nil, fmt.Errorf("cannot edit %s, which is full or keeps its clients in an inline table; change it by hand", e.path)
}

// Save writes the change atomically. The file keeps its mode and, so that root
// can edit a daemon's policy, its owner.
func (e *Edit) Save() error {
	if e.after == nil {
		return nil
	}
	// Two edits at once must not lose one of them, least of all a revocation.
	lock := e.path + ".lock"
	if err := os.Mkdir(lock, 0o700); errors.Is(err, os.ErrExist) {
		return fmt.Errorf("another command is editing %s; try again, or remove %s if none is running", e.path, lock)
	} else if err != nil {
		return atomicfile.Explain(e.path, err)
	}
	defer func() { _ = os.Remove(lock) }()
	info, err := os.Stat(e.path)
	if err != nil {
		return textfile.Unreadable(e.path, err)
	}
	if now, err := textfile.Read(e.path, maxFileSize); err != nil || !bytes.Equal(now, e.before) {
		return fmt.Errorf("%s changed meanwhile; try again", e.path)
	}
	if err := atomicfile.Write(e.path, e.after, info.Mode().Perm()); err != nil {
		return err
	}
	return restoreOwner(e.path, info)
}
