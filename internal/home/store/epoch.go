package store

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strconv"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
)

// An epoch's directory is pending once it has its place file, and certified once
// it has its certificate file. Each is written last in its step, so a crash
// leaves a step either done or not begun.
const (
	epochsDir       = "epochs"
	manifestFile    = "group.json"
	secretsFile     = "secrets.age"
	placeFile       = "party.json"
	proposalFile    = "proposal"
	certificateFile = "certificate"
)

var (
	// ErrNoEpoch reports a home that has not joined a group yet.
	ErrNoEpoch = errors.New("belongs to no group yet")
	// ErrLeft reports a home that has no place in an epoch.
	ErrLeft = errors.New("has no place in the group")
)

type place struct {
	Party    group.Party   `json:"party,omitzero"`
	Manifest digest.Digest `json:"manifest"`
}

// An Epoch is the public part of one epoch, as a home knows it.
type Epoch struct {
	Manifest *group.Manifest
	// Party is this home's place. It is zero if the home has none in the epoch.
	Party group.Party
}

// Holds reports whether the home has a place, and so secrets, in the epoch.
func (e *Epoch) Holds() bool { return e.Party != group.Party{} }

func epochFile(n uint64, name string) string {
	return path.Join(epochsDir, strconv.FormatUint(n, 10), name)
}

// Stage durably stores an epoch beside the current one, and leaves it pending.
// secrets is nil if the home has no place in it. Staging the same manifest again
// changes nothing; another manifest under the same number is refused.
func (h *Home) Stage(m *group.Manifest, secrets *group.Secrets) error {
	return h.StageProposed(m, secrets, nil)
}

// StageProposed is Stage for an epoch that the home is about to sign. It keeps
// the encoded proposal with it.
func (h *Home) StageProposed(m *group.Manifest, secrets *group.Secrets, proposal []byte) error {
	h.writing.Lock()
	defer h.writing.Unlock()
	state, err := h.scan()
	if err != nil {
		return err
	}
	if slices.Contains(state.pending, m.Epoch) || slices.Contains(state.certified, m.Epoch) {
		old, err := readJSON[place](h, epochFile(m.Epoch, placeFile))
		if err == nil && old.Manifest != m.Hash() {
			err = fmt.Errorf("%s already holds another epoch %d", h.Dir(), m.Epoch)
		}
		return err
	}
	if m.Epoch < state.current() {
		return fmt.Errorf("%s is at epoch %d and cannot go back to %d", h.Dir(), state.current(), m.Epoch)
	}
	if err := h.fs.Erase(epochFile(m.Epoch, "")); err != nil {
		return err
	}
	at := place{Manifest: m.Hash()}
	if secrets != nil {
		if err := secrets.Check(m); err != nil {
			return err
		}
		plain := secrets.Marshal(m)
		defer clear(plain)
		if err := h.seal(epochFile(m.Epoch, secretsFile), plain); err != nil {
			return err
		}
		at.Party = secrets.Party
	}
	if proposal != nil {
		if err := h.fs.Write(epochFile(m.Epoch, proposalFile), proposal); err != nil {
			return err
		}
	}
	text, err := m.JSON()
	if err != nil {
		return err
	}
	if err := h.fs.Write(epochFile(m.Epoch, manifestFile), text); err != nil {
		return err
	}
	return h.writeJSON(epochFile(m.Epoch, placeFile), at)
}

// Activate begins the staged epoch n, in one atomic write, and then erases the
// secrets of all lower epochs. The caller has verified certificate, which is
// empty for an epoch that a dealer made. The home may be locked.
func (h *Home) Activate(n uint64, certificate []byte) error {
	h.writing.Lock()
	defer h.writing.Unlock()
	state, err := h.scan()
	if err != nil {
		return err
	}
	if n != state.current() {
		if !slices.Contains(state.pending, n) {
			return fmt.Errorf("%s has no pending epoch %d", h.Dir(), n)
		}
		if err := h.fs.Write(epochFile(n, certificateFile), certificate); err != nil {
			return err
		}
	}
	return h.retire()
}

// retire erases all below the current epoch but the public record of the
// certified and the passed ones.
func (h *Home) retire() error {
	state, err := h.scan()
	if err != nil || len(state.certified) == 0 {
		return err
	}
	current := state.current()
	var doomed []string
	for n, files := range state.files {
		if n >= current {
			continue
		}
		passed := slices.Contains(state.passed, n)
		if !passed && !slices.Contains(state.certified, n) {
			doomed = append(doomed, epochFile(n, ""))
			continue
		}
		for _, f := range files {
			if f != manifestFile && f != placeFile && f != certificateFile && (f != proposalFile || !passed) {
				doomed = append(doomed, epochFile(n, f))
			}
		}
	}
	if slices.Contains(state.files[current], secretsFile) {
		doomed = append(doomed, identityFile)
	} else if sealed, _ := h.fs.List(sealedDir); len(sealed) > 0 {
		doomed = append(doomed, sealedDir) // a party that has left runs nothing that would erase these
	}
	slices.Sort(doomed)
	if len(state.files) > 1 {
		// A stray or damaged directory must never cost the epochs below it their shares.
		if err := h.checkComplete(state, doomed); err != nil {
			return err
		}
	}
	for _, name := range doomed {
		if err := h.fs.Erase(name); err != nil {
			return err
		}
	}
	return nil
}

func (h *Home) checkComplete(state epochs, doomed []string) error {
	if len(doomed) == 0 || slices.Equal(doomed, []string{identityFile}) {
		return nil
	}
	e, err := h.Epoch(state.current())
	if err == nil && e.Holds() {
		_, err = h.read(epochFile(state.current(), secretsFile), largeFile)
	}
	return err
}

// epochs is what the directory listing says. The lists are in rising order.
type epochs struct {
	certified, pending, passed []uint64
	files                      map[uint64][]string
}

func (s epochs) current() uint64 {
	if len(s.certified) == 0 {
		return 0
	}
	return s.certified[len(s.certified)-1]
}

func (h *Home) scan() (epochs, error) {
	s := epochs{files: map[uint64][]string{}}
	names, err := h.fs.List(epochsDir)
	if err != nil {
		return s, err
	}
	for _, name := range names {
		n, err := strconv.ParseUint(name, 10, 64)
		if err != nil || strconv.FormatUint(n, 10) != name {
			continue // such as a file manager's own files
		}
		if s.files[n], err = h.fs.List(epochFile(n, "")); err != nil {
			return s, err
		}
		if slices.Contains(s.files[n], certificateFile) {
			s.certified = append(s.certified, n)
		} else if slices.Contains(s.files[n], placeFile) {
			s.pending = append(s.pending, n)
		}
	}
	slices.Sort(s.certified)
	slices.Sort(s.pending)
	below, _ := slices.BinarySearch(s.pending, s.current())
	s.passed, s.pending = s.pending[:below:below], s.pending[below:]
	return s, nil
}

// Certified lists the numbers of the certified epochs. The last is current.
func (h *Home) Certified() ([]uint64, error) {
	s, err := h.scan()
	return s.certified, err
}

// Pending lists the numbers of the staged epochs above the current one, in order.
func (h *Home) Pending() ([]uint64, error) {
	s, err := h.scan()
	return s.pending, err
}

// Passed lists the numbers of the epochs that were still pending when a higher
// one began. Their secrets are erased.
func (h *Home) Passed() ([]uint64, error) {
	s, err := h.scan()
	return s.passed, err
}

// Proposal returns the proposal of a pending or passed epoch, or fs.ErrNotExist.
func (h *Home) Proposal(n uint64) ([]byte, error) { return h.ReadFile(epochFile(n, proposalFile)) }

// ListFiles returns the names in one of the home's directories, if it exists.
func (h *Home) ListFiles(dir string) ([]string, error) { return h.fs.List(dir) }

// Current returns the highest certified epoch, or ErrNoEpoch.
func (h *Home) Current() (*Epoch, error) {
	s, err := h.scan()
	if err != nil {
		return nil, err
	}
	if len(s.certified) == 0 {
		return nil, fault.Input(fmt.Errorf("%s %w; finish its ceremony, or restore it from a backup", h.Dir(), ErrNoEpoch))
	}
	return h.Epoch(s.current())
}

// Epoch returns a certified, pending or passed epoch.
func (h *Home) Epoch(n uint64) (*Epoch, error) {
	at, err := readJSON[place](h, epochFile(n, placeFile))
	if err != nil {
		return nil, err
	}
	file := epochFile(n, manifestFile)
	text, err := h.read(file, group.MaxManifestSize)
	if err != nil {
		return nil, err
	}
	m, err := group.ParseManifestJSON(text)
	if err != nil {
		return nil, h.damaged(file, err)
	}
	if m.Hash() != at.Manifest || m.Epoch != n {
		return nil, h.damaged(file, errors.New("it is not the manifest that this home stored"))
	}
	return &Epoch{Manifest: m, Party: at.Party}, nil
}

// Certificate returns the certificate of a certified epoch.
func (h *Home) Certificate(n uint64) ([]byte, error) {
	return h.read(epochFile(n, certificateFile), largeFile)
}

// Secrets decrypts the home's secrets for the current or a pending epoch, and
// checks them against its manifest. The caller wipes them.
func (h *Home) Secrets(e *Epoch) (*group.Secrets, error) {
	if !e.Holds() {
		return nil, h.left(e)
	}
	file := epochFile(e.Manifest.Epoch, secretsFile)
	plain, err := h.unseal(file)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, h.damaged(file, errors.New("the file is missing"))
	}
	if err != nil {
		return nil, err
	}
	defer clear(plain)
	secrets, err := group.ParseSecrets(e.Manifest, plain)
	if err != nil {
		return nil, h.damaged(file, err)
	}
	if secrets.Party != e.Party {
		secrets.Wipe()
		return nil, h.damaged(epochFile(e.Manifest.Epoch, placeFile), fmt.Errorf("the secrets beside it are those of %s", secrets.Party))
	}
	return secrets, nil
}

func (h *Home) left(e *Epoch) error {
	return fault.Refused(fmt.Errorf("%s %w at epoch %d; use the home of a current member", h.Dir(), ErrLeft, e.Manifest.Epoch))
}
