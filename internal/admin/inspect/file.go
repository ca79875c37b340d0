package inspect

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/home/kept"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/pki/ca"
	"github.com/quorate/quorate/internal/pki/jose"
	"github.com/quorate/quorate/internal/pki/keyfile"
	"github.com/quorate/quorate/internal/protocol/ceremony"
)

// maxFile is the largest file that is read whole. Logs and records are not.
const maxFile = 128 << 20

var errUnknown = errors.New("it is none of quorate's files, or it is damaged; give a key, a signature, a home or a file from one")

func file(path string) (*Report, error) {
	head, err := readHead(path)
	if err != nil {
		return nil, err
	}
	switch name := filepath.Base(path); {
	case isBolt(head) && strings.HasPrefix(name, "ca"):
		if err := ca.VerifyRecord(path); err != nil {
			return nil, err
		}
		return (&Report{Kind: "record of a certificate authority"}).add("to list it", "quorate ca list"), nil
	case isBolt(head) && strings.HasPrefix(name, "kept"):
		if err := kept.Verify(path); err != nil {
			return nil, err
		}
		return (&Report{Kind: "certificates and CRLs that a signer keeps"}).add("to use it", "quorate ca recover"), nil
	case isBolt(head), bytes.Contains(textfile.Clean(head), []byte("quorate audit log")):
		return auditLog(path)
	case name == store.PolicyFile:
		return policyFile(path)
	case name == store.ConfigFile:
		return configFile(path)
	}
	data, err := textfile.ReadRaw(path, maxFile)
	if err != nil {
		return nil, err
	}
	defer clear(data)
	r, err := contents(data)
	if errors.Is(err, errUnknown) {
		r, err = partOfHome(path)
	}
	if err != nil {
		return nil, fault.Input(fmt.Errorf("cannot inspect %s: %w", path, err))
	}
	return r, nil
}

func readHead(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, textfile.Unreadable(path, err)
	}
	defer func() { _ = f.Close() }()
	if info, err := f.Stat(); err != nil || !info.Mode().IsRegular() {
		return nil, nil // a pipe can be read only once
	}
	head, err := io.ReadAll(io.LimitReader(f, 80))
	if err != nil {
		return nil, textfile.Unreadable(path, err)
	}
	return head, nil
}

// isBolt looks for bbolt's magic number, after the header of the first page.
func isBolt(head []byte) bool {
	return len(head) >= 20 && binary.NativeEndian.Uint32(head[16:]) == 0xED0CDAED
}

// contents describes a file that needs no others to be understood.
func contents(data []byte) (*Report, error) {
	text := textfile.Clean(data)
	defer clear(text)
	switch trimmed := bytes.TrimSpace(text); {
	case bytes.HasPrefix(data, []byte("age-encryption.org/")):
		return encrypted(data), nil
	case bytes.HasPrefix(trimmed, []byte("AGE-SECRET-KEY-")):
		return (&Report{Kind: "home key"}).add("passphrase", "no: keep this file secret"), nil
	case bytes.HasPrefix(trimmed, []byte("{")) && (json.Valid(trimmed) || bytes.Contains(trimmed, []byte(group.ManifestFormat))):
		return jsonFile(trimmed)
	}
	blocks, err := textfile.Blocks(data)
	if err == nil {
		return pemBlocks(blocks)
	}
	if bytes.Contains(text, []byte("-----BEGIN")) {
		return nil, err
	}
	if c, err := ceremony.ParseCertificate(data); err == nil {
		return epochCertificate(c), nil
	}
	if p, err := ceremony.ParseProposal(data); err == nil {
		return proposal(p), nil
	}
	if token, err := jose.Parse(string(text)); err == nil {
		return (&Report{Kind: "JWS"}).add("payload", byteCount(len(token.Payload))), nil
	}
	for _, p := range mldsa.AllParams() {
		if len(data) == p.SignatureSize() {
			return (&Report{Kind: "signature, to judge by its length"}).add("parameters", p.Name).add("size", byteCount(len(data))), nil
		}
	}
	return nil, errUnknown
}

func byteCount(n int) string { return fmt.Sprintf("%d bytes", n) }

func encrypted(data []byte) *Report {
	if bytes.Contains(data[:min(len(data), 64)], []byte("-> scrypt")) {
		return (&Report{Kind: "home key"}).add("passphrase", "yes")
	}
	return (&Report{Kind: "secret, encrypted by age to its home's key"}).add("to check it", "quorate check --home HOME")
}

func jsonFile(text []byte) (*Report, error) {
	if bytes.Contains(text, []byte(group.ManifestFormat)) {
		m, err := group.ParseManifestJSON(text)
		if err != nil {
			return nil, err
		}
		r := &Report{Kind: "group manifest", Group: Summarize(m)}
		for _, p := range m.Parties() {
			r.add(p.String(), m.Identity(p).Fingerprint().String())
		}
		return r, nil
	}
	key, err := keyfile.ParsePublic(text)
	if err != nil {
		return nil, errUnknown
	}
	return (&Report{Kind: "public key, as a JWK"}).addKey(key), nil
}

// partOfHome describes the home that a file of its own bookkeeping lies in.
func partOfHome(path string) (*Report, error) {
	dir := filepath.Dir(path)
	for range 4 { // the deepest files are in inbox/open/ID
		if home, err := store.Peek(store.Dir(dir)); err == nil {
			r, err := describeHome(home)
			if err == nil {
				r.Kind = "file in the home " + dir
			}
			return r, err
		}
		dir = filepath.Join(dir, "..")
	}
	return nil, errUnknown
}

func auditLog(path string) (*Report, error) {
	head, err := audit.Verify(audit.ReadFile(path))
	if err != nil {
		return nil, err
	}
	return (&Report{Kind: "audit log"}).add("entries", fmt.Sprint(head.Seq)).add("head", head.String()), nil
}

func policyFile(path string) (*Report, error) {
	p, err := policy.Load(path)
	if err != nil {
		return nil, err
	}
	r := &Report{Kind: "policy"}
	for _, c := range p.Clients {
		name := "client "
		if c.Revoked {
			name = "revoked client "
		}
		r.add(name+c.Name, c.Fingerprint.String())
	}
	return r.add("requires attestation", yesNo(p.Attestation != nil)), nil
}

func configFile(path string) (*Report, error) {
	c, err := config.Load(path)
	if err != nil {
		return nil, err
	}
	return (&Report{Kind: "configuration"}).add("listens on", c.Listen).add("monitor", c.Monitor).add("peers", fmt.Sprint(len(c.Peers))), nil
}

func join(names []string) string { return strings.Join(names, ", ") }
