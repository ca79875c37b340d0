package store

import (
	"bytes"
	"crypto/subtle"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/debug"
	"slices"
	"sync"

	"filippo.io/age"
	"golang.org/x/text/unicode/norm"

	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
)

const (
	keyFile  = "home.key"
	ageMagic = "age-encryption.org/"

	// scrypt with N = 2^16 takes 64 MiB, which keeps a daemon under 100 MB.
	workFactor    = 16
	maxWorkFactor = 20

	scryptGCPercent = 2
	passphraseTries = 3
)

// ErrPassphrase reports a passphrase that does not open a home.
var ErrPassphrase = errors.New("wrong passphrase")

// A Passphrase returns the passphrase of the home at path, in a slice that the
// caller wipes. It is called only for a home that has one, and again after a
// wrong answer, until it repeats itself or has had three tries.
type Passphrase func(path string) ([]byte, error)

var scryptTurn sync.Mutex

// ownsCollector is set if the process is ours to tune.
var ownsCollector bool

// SpareMemory has every later scrypt give its memory back at once. That drives the
// collector of the whole process, so it is for a command and not for a library.
func SpareMemory() {
	scryptTurn.Lock()
	defer scryptTurn.Unlock()
	ownsCollector = true
}

// withScrypt runs one scrypt at a time.
func withScrypt(run func() ([]byte, error)) ([]byte, error) {
	scryptTurn.Lock()
	defer scryptTurn.Unlock()
	if !ownsCollector {
		return run()
	}
	debug.FreeOSMemory()
	defer debug.FreeOSMemory()
	// Otherwise the collector would let other work make as much garbage again.
	defer debug.SetGCPercent(debug.SetGCPercent(scryptGCPercent))
	return run()
}

// wrapKey returns the contents of home.key: an age identity file, itself
// encrypted by age unless passphrase is nil.
func wrapKey(key *age.HybridIdentity, passphrase []byte) ([]byte, error) {
	plain := []byte(key.String() + "\n")
	if passphrase == nil {
		return plain, nil
	}
	defer clear(plain)
	recipient, err := age.NewScryptRecipient(norm.NFC.String(string(passphrase)))
	if err != nil {
		return nil, fault.Input(errors.New("the passphrase is empty; give one, or ask for none with --no-passphrase"))
	}
	recipient.SetWorkFactor(workFactor)
	return withScrypt(func() ([]byte, error) { return encrypt(recipient, plain) })
}

// Protected reports whether the home has a passphrase.
func (h *Home) Protected() (bool, error) {
	data, err := h.read(keyFile, smallFile)
	defer clear(data)
	return bytes.HasPrefix(data, []byte(ageMagic)), err
}

// Unlock opens the home key, which every secret in the home is encrypted to.
// It does nothing if the home is unlocked already.
func (h *Home) Unlock(ask Passphrase) error {
	if h.key.Load() != nil {
		return nil
	}
	data, err := h.read(keyFile, smallFile)
	if err != nil {
		return err
	}
	defer clear(data)
	if bytes.HasPrefix(data, []byte(ageMagic)) {
		if data, err = h.unwrapKey(data, ask); err != nil {
			return err
		}
		defer clear(data)
	}
	text := textfile.Clean(data)
	defer clear(text)
	key, err := age.ParseHybridIdentity(string(bytes.TrimSpace(text)))
	if err != nil {
		return h.damaged(keyFile, errors.New("it holds no home key")) // age's error could quote the key
	}
	h.key.Store(key)
	return nil
}

func (h *Home) unwrapKey(wrapped []byte, ask Passphrase) ([]byte, error) {
	if ask == nil {
		return nil, fault.Input(fmt.Errorf("%s has a passphrase, and none was given", h.Dir()))
	}
	var last []byte
	for range passphraseTries {
		passphrase, err := ask(h.Dir())
		if err != nil {
			return nil, err
		}
		defer clear(passphrase)
		if len(passphrase) == 0 || subtle.ConstantTimeCompare(passphrase, last) == 1 {
			break
		}
		plain, err := unwrapInAnyForm(wrapped, string(passphrase))
		if err == nil {
			return plain, nil
		}
		if !errors.Is(err, age.ErrIncorrectIdentity) {
			return nil, h.damaged(keyFile, errUndecryptable)
		}
		last = passphrase
	}
	return nil, fault.Input(fmt.Errorf("%w for %s; try again with the one that the home was given", ErrPassphrase, h.Dir()))
}

// unwrapInAnyForm allows for keyboards and systems that spell an accented letter
// in different ways. A home is locked under NFC; the first release took it as typed.
func unwrapInAnyForm(wrapped []byte, passphrase string) (plain []byte, err error) {
	forms := []string{norm.NFC.String(passphrase), passphrase, norm.NFD.String(passphrase)}
	for _, form := range slices.Compact(forms) {
		var identity *age.ScryptIdentity
		if identity, err = age.NewScryptIdentity(form); err != nil {
			break
		}
		identity.SetMaxWorkFactor(maxWorkFactor)
		if plain, err = withScrypt(func() ([]byte, error) { return decrypt(identity, wrapped) }); !errors.Is(err, age.ErrIncorrectIdentity) {
			break
		}
	}
	return plain, err
}

// SetPassphrase gives an unlocked home a new passphrase, or none if it is nil.
func (h *Home) SetPassphrase(passphrase []byte) error {
	key, err := h.unlocked()
	if err != nil {
		return err
	}
	wrapped, err := wrapKey(key, passphrase)
	if err != nil {
		return err
	}
	defer clear(wrapped)
	if dir, onDisk := h.fs.(Dir); onDisk {
		if _, err := os.Stat(dir.Path(keyFile)); err == nil {
			return atomicfile.Replace(dir.Path(keyFile), wrapped, 0o600)
		}
	}
	return h.fs.Write(keyFile, wrapped)
}

func (h *Home) unlocked() (*age.HybridIdentity, error) {
	if key := h.key.Load(); key != nil {
		return key, nil
	}
	return nil, fmt.Errorf("%s is locked", h.Dir())
}

var errUndecryptable = errors.New("it does not decrypt, so it is cut, altered or from another home")

func encrypt(to age.Recipient, plain []byte) ([]byte, error) {
	var out bytes.Buffer
	w, err := age.Encrypt(&out, to)
	if err != nil {
		return nil, err
	}
	if _, err := w.Write(plain); err != nil {
		return nil, err
	}
	if err := w.Close(); err != nil {
		return nil, err
	}
	return out.Bytes(), nil
}

func decrypt(with age.Identity, sealed []byte) ([]byte, error) {
	r, err := age.Decrypt(bytes.NewReader(sealed), with)
	if err != nil {
		return nil, err
	}
	// The plaintext is shorter than sealed, so this buffer never moves.
	plain := bytes.NewBuffer(make([]byte, 0, len(sealed)+bytes.MinRead))
	if _, err := io.Copy(plain, r); err != nil {
		clear(plain.Bytes())
		return nil, err
	}
	return plain.Bytes(), nil
}
