package receiptsvc

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"strings"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/receipt"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/party"
)

// heldDir is where a server keeps the statements of signers, who are usually
// away by the time that a client asks.
const heldDir = "statements"

func heldFile(r *request.Request, signer int) string {
	return path.Join(heldDir, fmt.Sprintf("%s-%d", r.Hash(), signer))
}

// Hold verifies and stores a statement that came with a signer's approval of r.
func Hold(env *party.Env, r *request.Request, statement []byte) error {
	s, err := receipt.OpenStatement(env.Manifest, r.Hash(), statement)
	if err != nil {
		return err
	}
	if _, err := held(env.Home, r, s.Signer); err == nil {
		return nil
	}
	return env.Home.WriteFile(heldFile(r, s.Signer), statement)
}

func held(home *store.Home, r *request.Request, signer int) ([]byte, error) {
	statement, err := home.ReadFile(heldFile(r, signer))
	switch {
	case err == nil:
		return statement, nil
	case !r.ID.WantsReceipt():
		err = errors.New("the request was filed without --receipt, so its approval came with none")
	case errors.Is(err, fs.ErrNotExist):
		err = errors.New("its approval came with none, as from a release of quorate that gives no statements")
	default:
		err = errors.New("the server cannot read its copy")
	}
	return nil, fault.Refused(err)
}

// Sweep removes the statements on requests that the server no longer keeps.
func Sweep(home *store.Home, keeps func(id digest.Digest) bool) error {
	names, err := home.ListFiles(heldDir)
	for _, name := range names {
		var id digest.Digest
		if text, _, _ := strings.Cut(name, "-"); id.UnmarshalText([]byte(text)) == nil && !keeps(id) {
			err = errors.Join(err, os.Remove(home.Path(path.Join(heldDir, name))))
		}
	}
	return err
}
