package inspect

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/home/kept"
	"github.com/quorate/quorate/internal/home/keydir"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/pki/ca"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/transport"
)

const askTimeout = 5 * time.Second

// CheckOptions say what a home is compared with, to learn whether it is current.
type CheckOptions struct {
	Passphrase store.Passphrase
	// Against is a group.json, a key directory or a live home.
	Against string
	// Online asks the other parties' daemons.
	Online bool
}

// readOnly keeps a check from changing a backup, as catching up would.
type readOnly struct{ store.Dir }

func (readOnly) Write(string, []byte) error { return fs.ErrPermission }
func (readOnly) Erase(string) error         { return fs.ErrPermission }

// Check verifies that the home at path, or a backup of one, could take its place
// in the group. It changes nothing. A home that fails is a refusal, and a wrong
// path or passphrase is bad input.
func Check(ctx context.Context, path string, o CheckOptions) (*Report, error) {
	r, err := check(ctx, path, o)
	if errors.Is(err, store.ErrDamaged) {
		return nil, fault.Refused(err)
	}
	return r, err
}

func check(ctx context.Context, path string, o CheckOptions) (*Report, error) {
	home, err := store.Peek(readOnly{store.Dir(path)})
	if err != nil {
		return nil, err
	}
	if err := home.Unlock(o.Passphrase); err != nil {
		return nil, err
	}
	r, err := describeHome(home)
	if err != nil {
		return nil, err
	}
	current, err := home.Current()
	if err == nil {
		err = checkIntact(home, current)
	}
	if err != nil {
		return nil, fault.Refused(err)
	}
	r.Path = path
	r.add("intact", "yes")
	verdict, err := checkCurrent(ctx, home, current, o)
	return r.add("current", verdict), err
}

func checkIntact(home *store.Home, current *store.Epoch) error {
	if err := checkSecrets(home, current); err != nil {
		return err
	}
	if err := home.CheckSealed(); err != nil {
		return err
	}
	if err := checkChain(home); err != nil {
		return err
	}
	if err := ca.VerifyRecord(home.Path(ca.RecordFile)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := kept.Verify(home.Path(kept.File)); err != nil {
		return err
	}
	if _, err := config.Load(home.Path(store.ConfigFile)); err != nil || current.Party == group.Client {
		return err
	}
	if _, err := policy.Load(home.Path(store.PolicyFile)); err != nil {
		return err
	}
	if _, err := os.Stat(home.Path(store.AuditFile)); errors.Is(err, fs.ErrNotExist) {
		return nil // the party has never run
	}
	_, err := audit.Verify(audit.Read(home.Path(store.AuditFile)))
	return err
}

// checkSecrets decrypts the secrets of the current and the pending epochs, which
// compares them with their manifests.
func checkSecrets(home *store.Home, current *store.Epoch) error {
	pending, err := home.Pending()
	if err != nil {
		return err
	}
	epochs := []*store.Epoch{current}
	for _, n := range pending {
		e, err := home.Epoch(n)
		if err != nil {
			return err
		}
		if e.Holds() {
			epochs = append(epochs, e)
		}
	}
	for _, e := range epochs {
		secrets, err := home.Secrets(e)
		if err != nil {
			return err
		}
		secrets.Wipe()
	}
	return nil
}

// checkChain verifies each certified epoch's certificate.
func checkChain(home *store.Home) error {
	numbers, err := home.Certified()
	if err != nil {
		return err
	}
	for i, n := range numbers {
		e, err := home.Epoch(n)
		if err != nil {
			return err
		}
		data, err := home.Certificate(n)
		if err != nil {
			return err
		}
		// A dealer's epoch has none, nor has the one at which a client was enrolled.
		if len(data) == 0 && i == 0 && (n == 1 && e.Manifest.KeyWasWhole || e.Party == group.Client) {
			continue
		}
		c, err := ceremony.ParseCertificate(data)
		if err == nil {
			err = c.Verify()
		}
		if err == nil && c.Manifest.Hash() != e.Manifest.Hash() {
			err = errors.New("it certifies another manifest")
		}
		if err != nil {
			return fmt.Errorf("the certificate of epoch %d in %s is damaged: %w; copy it from another member's home", n, home.Dir(), err)
		}
	}
	return nil
}

func checkCurrent(ctx context.Context, home *store.Home, current *store.Epoch, o CheckOptions) (string, error) {
	m := current.Manifest
	if o.Online {
		return askGroup(ctx, home, current)
	}
	if o.Against == "" {
		// A home that still lies in its key directory is compared with that.
		o.Against = filepath.Join(home.Dir(), "..", keydir.ManifestFile)
		if _, err := os.Stat(o.Against); err != nil {
			return "unknown; add --online or --against", nil
		}
	}
	other, err := Path(o.Against)
	switch {
	case err != nil:
		return "", fault.Input(errors.New(err.Error())) // its damage is not this home's
	case other.Group == nil:
		return "", fault.Input(fmt.Errorf("%s names no epoch; give a group.json or a live home", o.Against))
	case other.Group.Key != m.KeyID():
		return "", fmt.Errorf("%s and %s belong to different groups; check both paths", home.Dir(), o.Against)
	case other.Group.Epoch > m.Epoch:
		return "", behind(home, m, other.Group.Epoch)
	case other.Group.Epoch < m.Epoch:
		return "unknown; it is newer than " + o.Against, nil
	case other.Group.Manifest != m.Hash():
		return "", fmt.Errorf("%s and %s hold different manifests for epoch %d; see the runbook on forks", home.Dir(), o.Against, m.Epoch)
	}
	return "yes, by " + o.Against, nil
}

func behind(home *store.Home, m *group.Manifest, epoch uint64) error {
	return fmt.Errorf("%s is intact but out of date: it is at epoch %d and the group at %d; take a new backup, and destroy this one", home.Dir(), m.Epoch, epoch)
}

func askGroup(ctx context.Context, home *store.Home, current *store.Epoch) (string, error) {
	c, err := client.Open(home, transport.TCP{})
	if err != nil {
		return "", err
	}
	defer func() { _ = c.Close() }()
	agree, problem := 0, ""
	parties := c.Status(ctx, askTimeout).Parties
	for _, p := range parties {
		switch {
		case p.Up && p.Epoch > current.Manifest.Epoch:
			return "", behind(home, current.Manifest, p.Epoch)
		case p.Up && p.Epoch == current.Manifest.Epoch:
			agree++
		default:
			problem = fmt.Sprintf("%s: %s", p.Party, p.Problem)
		}
	}
	if agree == 0 {
		return "", fmt.Errorf("%s is intact, but no party confirms its epoch (%s); it is out of date, or the group is down", home.Dir(), problem)
	}
	return fmt.Sprintf("yes, by %d of the %d parties", agree, len(parties)), nil
}
