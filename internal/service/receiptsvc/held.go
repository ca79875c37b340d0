package receiptsvc

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/receipt"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals/filed"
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

// Sweep removes the statements whose requests can no longer be fetched.
func Sweep(home *store.Home, now time.Time) error {
	names, err := home.ListFiles(heldDir)
	for _, name := range names {
		file := home.Path(path.Join(heldDir, name))
		if info, gone := os.Stat(file); gone == nil && now.Sub(info.ModTime()) > request.MaxWindow+filed.KeepEnded {
			err = errors.Join(err, os.Remove(file))
		}
	}
	return err
}
