package group

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/base/wire"
	"github.com/quorate/quorate/internal/key/mldsa"
)

// MaxManifestSize bounds a manifest in either encoding. One of 255 signers takes
// under 1 MiB, and twice that in UTF-16.
const MaxManifestSize = 4 << 20

// ManifestFormat names a manifest in both of its encodings.
const ManifestFormat = "quorate-group"

const (
	manifestVersion = 1
	maxName         = 32
)

// Marshal returns the binary encoding, which is the one that is hashed.
func (m *Manifest) Marshal() []byte {
	ρ := m.Key.Rho()
	w := wire.NewWriter((len(m.Members)+8)*(PublicIdentitySize+2*digest.Size)).Header(ManifestFormat, manifestVersion)
	w.String(m.Params().Name).Fixed(ρ[:]).Bytes(mldsa.Pack(nil, m.Key.T()))
	w.String(string(m.Profile)).Count(m.Threshold).Uint64(m.Epoch).Fixed(m.Previous[:])
	w.Bool(m.KeyWasWhole).Bool(m.ExternalMu).Count(len(m.Members))
	for _, member := range m.Members {
		w.Fixed(member.Identity.Bytes()).Fixed(member.Image[:]).Fixed(member.Commitment[:])
	}
	for _, p := range m.Profile.Parties(0) {
		w.Fixed(m.Identity(p).Bytes())
	}
	return w.Finish()
}

// ParseManifest reads what Marshal wrote.
func ParseManifest(data []byte) (*Manifest, error) {
	r := wire.NewReader(data)
	r.Header(ManifestFormat, manifestVersion)
	params, ρ, t := r.String(maxName), r.Next(mldsa.SeedSize), r.Bytes(MaxManifestSize)
	m := Manifest{Profile: Profile(r.String(maxName)), Threshold: r.Count(MaxSigners), Epoch: r.Uint64()}
	r.Fixed(m.Previous[:])
	m.KeyWasWhole, m.ExternalMu = r.Bool(), r.Bool()
	m.Members = make([]Member, r.Count(MaxSigners))
	for i := range m.Members {
		m.Members[i].Identity = ReadPublicIdentity(r)
		r.Fixed(m.Members[i].Image[:])
		r.Fixed(m.Members[i].Commitment[:])
	}
	switch m.Profile {
	case ProfileCoordinator:
		m.Coordinator = ReadPublicIdentity(r)
	case ProfileAsync:
		m.Servers = []*PublicIdentity{ReadPublicIdentity(r), ReadPublicIdentity(r)}
	}
	err := r.Finish()
	if err == nil {
		m.Key, err = parseKey(params, ρ, t)
	}
	if err != nil {
		return nil, err
	}
	return NewManifest(m)
}

// ReadPublicIdentity reads an identity's raw bytes. It returns nil if r has failed.
func ReadPublicIdentity(r *wire.Reader) *PublicIdentity {
	id, err := ParsePublicIdentity(r.Next(PublicIdentitySize))
	if err != nil {
		r.Fail(err.Error())
	}
	return id
}

func parseKey(params string, ρ, packed []byte) (*mldsa.PublicKey, error) {
	p, err := mldsa.ParamsByName(params)
	if err != nil || p.Name != params {
		return nil, fmt.Errorf("the manifest names an unknown parameter set %q", params)
	}
	t := make([]mldsa.Poly, p.K)
	if len(ρ) != mldsa.SeedSize || mldsa.Unpack(t, packed) != nil {
		return nil, fmt.Errorf("the manifest's key is not one of %s", p)
	}
	return mldsa.NewPublicKey(p, [mldsa.SeedSize]byte(ρ), t)
}

type manifestJSON struct {
	Format      string            `json:"format"`
	Version     int               `json:"version"`
	Hash        digest.Digest     `json:"hash"`
	Params      string            `json:"params"`
	Profile     Profile           `json:"profile"`
	Threshold   int               `json:"threshold"`
	Epoch       uint64            `json:"epoch"`
	Previous    digest.Digest     `json:"previous,omitzero"`
	KeyWasWhole bool              `json:"key_was_whole"`
	ExternalMu  bool              `json:"external_mu"`
	Rho         []byte            `json:"rho"`
	T           []byte            `json:"t"`
	Members     []Member          `json:"members"`
	Coordinator *PublicIdentity   `json:"coordinator,omitempty"`
	Servers     []*PublicIdentity `json:"servers,omitempty"`
}

// JSON returns the contents of group.json.
func (m *Manifest) JSON() ([]byte, error) {
	ρ := m.Key.Rho()
	text, err := json.MarshalIndent(manifestJSON{
		Format: ManifestFormat, Version: manifestVersion, Hash: m.hash,
		Params: m.Params().Name, Profile: m.Profile, Threshold: m.Threshold, Epoch: m.Epoch, Previous: m.Previous,
		KeyWasWhole: m.KeyWasWhole, ExternalMu: m.ExternalMu, Rho: ρ[:], T: mldsa.Pack(nil, m.Key.T()),
		Members: m.Members, Coordinator: m.Coordinator, Servers: m.Servers,
	}, "", "  ")
	return append(text, '\n'), err
}

// ParseManifestJSON reads group.json, however an editor has saved it. The hash
// in the file shows damage. It proves nothing: compare Hash with a trusted one.
func ParseManifestJSON(text []byte) (*Manifest, error) {
	var j manifestJSON
	decoder := json.NewDecoder(bytes.NewReader(textfile.Clean(text)))
	decoder.DisallowUnknownFields()
	err := decoder.Decode(&j)
	switch {
	case j.Format == ManifestFormat && j.Version > manifestVersion:
		return nil, fmt.Errorf("the manifest has format version %d and this release reads version %d; use a newer quorate", j.Version, manifestVersion)
	case err != nil:
		return nil, fmt.Errorf("it is not a whole group manifest: %s", textfile.Visible(err.Error()))
	case j.Format != ManifestFormat, j.Version != manifestVersion:
		return nil, errors.New("it is not a group manifest")
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return nil, errors.New("text follows the end of the manifest")
	}
	key, err := parseKey(j.Params, j.Rho, j.T)
	if err != nil {
		return nil, err
	}
	m, err := NewManifest(Manifest{
		Key: key, Profile: j.Profile, Threshold: j.Threshold, Epoch: j.Epoch, Previous: j.Previous,
		KeyWasWhole: j.KeyWasWhole, ExternalMu: j.ExternalMu, Members: j.Members, Coordinator: j.Coordinator, Servers: j.Servers,
	})
	if err == nil && m.hash != j.Hash {
		return nil, errors.New("the manifest does not match its own hash, so it has been altered")
	}
	return m, err
}

// ReadManifest reads a group.json file.
func ReadManifest(path string) (*Manifest, error) {
	text, err := textfile.ReadRaw(path, MaxManifestSize)
	if err != nil {
		return nil, err
	}
	m, err := ParseManifestJSON(text)
	if err != nil {
		return nil, fault.Input(fmt.Errorf("cannot use %s: %w; every home has a copy under epochs/", path, err))
	}
	return m, nil
}
