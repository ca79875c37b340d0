// Package config reads and writes a home's config.toml: where the party listens,
// where its peers are, and what it may spend. None of it is secret or trusted,
// since every peer must prove its identity wherever it is found.
package config

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pelletier/go-toml/v2"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/base/timespan"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
)

const (
	version     = 1
	maxFileSize = 256 << 10
)

// Config is one reading of config.toml. Zero values leave the choice to the service.
type Config struct {
	// Listen is the daemon's host and port. A client has none.
	Listen string
	// Monitor, if set, is where metrics and health checks are served, by plain HTTP.
	Monitor  string
	LogLevel slog.Level
	// RefreshEvery, if set, is how old an epoch may grow before the daemon proposes a refresh.
	RefreshEvery time.Duration
	Pool         Pool
	// Peers are the addresses at which the other parties are called.
	Peers map[group.Party]string
}

// Pool bounds the work that a computing party of mpc or async does ahead.
type Pool struct {
	Memory   uint64 // bytes
	Attempts int    // to keep ready; negative turns the pool off
	Signers  []int  // the preferred set, in mpc
}

// document is the file as written. Each value checks itself, so that an error has a line.
type document struct {
	Version      int      `toml:"version"`
	Listen       address  `toml:"listen"`
	Monitor      address  `toml:"monitor"`
	LogLevel     level    `toml:"log_level"`
	RefreshEvery interval `toml:"refresh_every"`
	Pool         struct {
		Memory   memory  `toml:"memory"`
		Attempts *uint16 `toml:"attempts"`
		Signers  []uint8 `toml:"signers"`
	} `toml:"pool"`
	Peers map[string]address `toml:"peers"`
}

// Load reads the file at path.
func Load(path string) (*Config, error) {
	text, err := textfile.Read(path, maxFileSize)
	if err != nil {
		return nil, err
	}
	return parse(path, text)
}

// Of is Load for a home's own file, wherever the home keeps it.
func Of(home *store.Home) (*Config, error) {
	text, err := home.ReadFile(store.ConfigFile)
	if err != nil {
		return nil, err
	}
	return parse(home.Path(store.ConfigFile), textfile.Clean(text))
}

func parse(path string, text []byte) (*Config, error) {
	c, err := decode(text)
	if err == nil {
		return c, nil
	}
	problem := strings.TrimPrefix(err.Error(), "toml: ")
	if e, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := e.Position()
		path = fmt.Sprintf("%s, line %d", path, line)
		key := strings.Join(e.Key(), ".")
		if _, unknown := errors.AsType[*toml.StrictMissingError](err); unknown {
			problem = fmt.Sprintf("unknown key %q", key)
		} else if strings.HasPrefix(problem, "cannot ") {
			problem = strings.TrimSpace(key + " has the wrong type of value")
		}
	}
	return nil, fault.Input(fmt.Errorf("%s: %s; see docs/service.md", path, textfile.Visible(problem)))
}

func decode(text []byte) (*Config, error) {
	var d document
	err := toml.NewDecoder(bytes.NewReader(text)).DisallowUnknownFields().Decode(&d)
	switch {
	case d.Version > version:
		return nil, errors.New("a newer quorate wrote this file")
	case err != nil:
		return nil, cmp.Or(strayPeer(text), err)
	case d.Version != version:
		return nil, fmt.Errorf("the file must begin with version = %d", version)
	}
	c := &Config{
		Listen: d.Listen.value, Monitor: d.Monitor.value, LogLevel: d.LogLevel.value, RefreshEvery: d.RefreshEvery.value,
		Pool: Pool{Memory: d.Pool.Memory.bytes}, Peers: map[group.Party]string{},
	}
	if n := d.Pool.Attempts; n != nil {
		if c.Pool.Attempts = int(*n); *n == 0 {
			c.Pool.Attempts = -1
		}
	}
	for _, i := range d.Pool.Signers {
		c.Pool.Signers = append(c.Pool.Signers, int(i))
	}
	for name, a := range d.Peers {
		p, err := parsePeer(name)
		if err != nil {
			return nil, err
		}
		if _, twice := c.Peers[p]; twice {
			return nil, fmt.Errorf("[peers] names %s twice", p)
		}
		c.Peers[p] = a.value
	}
	return c, nil
}

func parsePeer(name string) (group.Party, error) {
	p, err := group.ParseParty(name)
	if err != nil {
		return p, fmt.Errorf("in [peers], %w; if it is a setting, move it up", err)
	}
	return p, nil
}

// strayPeer finds a key under [peers] that names no party. A setting that is
// added at the end of the file lands there, and its value is then not at fault.
func strayPeer(text []byte) error {
	var loose struct {
		Peers map[string]any `toml:"peers"`
	}
	_ = toml.Unmarshal(text, &loose) // the caller has the error
	for _, name := range slices.Sorted(maps.Keys(loose.Peers)) {
		if _, err := parsePeer(name); err != nil {
			return err
		}
	}
	return nil
}

// CheckAddress requires a host and a port. The host may be empty, which to a
// listener means every interface.
func CheckAddress(s string) error {
	host, port, err := net.SplitHostPort(s)
	plain := !strings.ContainsFunc(host, func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune(`"\/`, r) })
	if n, bad := strconv.ParseUint(port, 10, 16); err != nil || bad != nil || n == 0 || !plain {
		return fault.Input(fmt.Errorf("%.80q is no address; write a host and a port, like \"signer1.example.com:7400\" or \"[::1]:7400\"", s))
	}
	return nil
}

type address struct{ value string }

func (a *address) UnmarshalText(text []byte) error {
	a.value = strings.TrimSpace(string(text))
	return CheckAddress(a.value)
}

// memory is a budget, which unlike a policy's sizes cannot be unlimited or bare bytes.
type memory struct{ bytes uint64 }

func (m *memory) UnmarshalText(text []byte) error {
	for unit, size := range map[string]uint64{"mb": 1e6, "gb": 1e9, "mib": 1 << 20, "gib": 1 << 30} {
		number, ok := strings.CutSuffix(strings.ToLower(strings.TrimSpace(string(text))), unit)
		if n, err := strconv.ParseUint(strings.TrimSpace(number), 10, 32); ok && err == nil && n > 0 {
			m.bytes = n * size
			return nil
		}
	}
	return fmt.Errorf("%.80q is no amount of memory; write one like \"512 MiB\" or \"2 GB\"", text)
}

type level struct{ value slog.Level }

func (l *level) UnmarshalText(text []byte) error {
	if l.value.UnmarshalText(text) != nil {
		return fmt.Errorf("%.80q is no log level; choose debug, info, warn or error", text)
	}
	return nil
}

type interval struct{ value time.Duration }

func (i *interval) UnmarshalText(text []byte) (err error) {
	if i.value, err = timespan.Parse(string(text)); err != nil || i.value < time.Second {
		return fmt.Errorf("%.80q is no interval; write one like \"30d\" or \"12h\"", text)
	}
	return nil
}
