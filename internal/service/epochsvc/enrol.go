package epochsvc

import (
	"errors"
	"fmt"
	"os"

	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/protocol/ceremony"
)

// CardFile is where an enrolled home keeps its card.
const CardFile = "card.pem"

// Enrol makes a home at path with a fresh identity, which it puts on the card.
// It returns the contents of the card's file. After a failure nothing is left.
func Enrol(path string, card *ceremony.Card, passphrase func() ([]byte, error)) ([]byte, error) {
	if entries, err := os.ReadDir(path); path == "" || err == nil && len(entries) > 0 {
		return nil, fault.Input(fmt.Errorf("%q is not a new or empty directory, and a home is never overwritten; choose another", path))
	}
	id, err := group.NewIdentity()
	if err != nil {
		return nil, err
	}
	defer id.Wipe()
	card.Identity = id.Public()
	text, err := card.PEM(id)
	if err != nil {
		return nil, err
	}
	secret, err := passphrase()
	if err != nil {
		return nil, err
	}
	defer clear(secret)
	home, err := store.Create(store.Dir(path), secret)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(home.SetIdentity(id), home.WriteFile(CardFile, text)); err != nil {
		return nil, errors.Join(err, atomicfile.Erase(path))
	}
	return text, nil
}
