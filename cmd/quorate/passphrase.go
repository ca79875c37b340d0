package main

import (
	"bytes"
	"context"
	"crypto/subtle"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"sync"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
)

const maxPassphraseFile = 4096

// passphrases finds a passphrase in a file, in the environment or at the
// terminal, in that order.
type passphrases struct {
	cmd       *cobra.Command
	flag, env string
	file      string
	none      bool

	mu    sync.Mutex
	known []byte          // the last one given, which other homes may share
	tried map[string]bool // homes that have been offered known
}

// passphraseFlags adds --passphrase-file, for a command that opens homes.
func passphraseFlags(cmd *cobra.Command) *passphrases {
	return namedPassphrase(cmd, "passphrase-file", "QUORATE_PASSPHRASE")
}

// newPassphraseFlags also adds --no-passphrase, for a command that makes homes.
func newPassphraseFlags(cmd *cobra.Command) *passphrases { return passphraseFlags(cmd).optional() }

func namedPassphrase(cmd *cobra.Command, flag, env string) *passphrases {
	p := &passphrases{cmd: cmd, flag: flag, env: env, tried: map[string]bool{}}
	cmd.Flags().StringVar(&p.file, flag, "", fmt.Sprintf("read the passphrase from `FILE` (else from $%s_FILE, $%[1]s or the terminal)", env))
	cobra.OnFinalize(func() { clear(p.known) })
	return p
}

func (p *passphrases) optional() *passphrases {
	p.cmd.Flags().BoolVar(&p.none, "no-passphrase", false, "protect homes by file permissions alone")
	p.cmd.MarkFlagsMutuallyExclusive("no-passphrase", p.flag)
	return p
}

// ask is a store.Passphrase. At a terminal it asks once, and again only for a
// home that the answer did not open.
func (p *passphrases) ask(home string) ([]byte, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	err := p.readPreset()
	if err == nil && (p.known == nil || p.tried[home] && !p.preset()) {
		clear(p.known)
		clear(p.tried)
		p.known, err = p.prompt(fmt.Sprintf("Passphrase for %s: ", textfile.Visible(home)), home+" has a passphrase", "")
	}
	p.tried[home] = true
	return bytes.Clone(p.known), err
}

// fresh returns the passphrase for new homes, for the caller to wipe, or nil
// under --no-passphrase. At a terminal it is typed twice.
func (p *passphrases) fresh() ([]byte, error) {
	if p.none {
		return nil, nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.preset() {
		err := p.readPreset()
		return bytes.Clone(p.known), err
	}
	const why, or = "a new passphrase is needed", ", or do without by --no-passphrase"
	first, err := p.prompt("New passphrase: ", why, or)
	if err != nil {
		return nil, err
	}
	second, err := p.prompt("The same again: ", why, or)
	defer clear(second)
	if err == nil && subtle.ConstantTimeCompare(first, second) != 1 {
		err = fault.Input(errors.New("the two passphrases differ; nothing was changed, so try again"))
	}
	if err != nil {
		clear(first)
		return nil, err
	}
	if p.known == nil {
		p.known = bytes.Clone(first)
	}
	return first, nil
}

func (p *passphrases) path() string {
	if p.file != "" {
		return p.file
	}
	return os.Getenv(p.env + "_FILE")
}

func (p *passphrases) preset() bool { return p.path() != "" || os.Getenv(p.env) != "" }

// readPreset reads a file only once, since it may be a pipe.
func (p *passphrases) readPreset() error {
	if p.known != nil || !p.preset() {
		return nil
	}
	if p.path() == "" {
		p.known = []byte(os.Getenv(p.env))
		return nil
	}
	text, err := textfile.Read(p.path(), maxPassphraseFile)
	if err != nil {
		return err
	}
	defer clear(text)
	lines := slices.DeleteFunc(bytes.Split(text, []byte("\n")), func(line []byte) bool { return len(bytes.TrimSpace(line)) == 0 })
	if len(lines) != 1 {
		return fault.Input(fmt.Errorf("%s must hold the passphrase on one line, and nothing else", p.path()))
	}
	if len(bytes.TrimSpace(lines[0])) != len(lines[0]) {
		return fault.Input(fmt.Errorf("the passphrase in %s starts or ends with a space; remove that, or if it is meant, give the passphrase in %s", p.path(), p.env))
	}
	p.known = bytes.Clone(lines[0])
	return nil
}

// prompt uses the terminal itself, since standard input may be the message.
func (p *passphrases) prompt(question, why, or string) ([]byte, error) {
	device := "/dev/tty"
	if runtime.GOOS == "windows" {
		device = "CONIN$"
	}
	tty, err := os.OpenFile(device, os.O_RDWR, 0)
	var state *term.State
	if err == nil {
		defer func() { _ = tty.Close() }()
		state, err = term.GetState(int(tty.Fd()))
	}
	if err != nil {
		return nil, fault.Input(fmt.Errorf("%s, and there is no terminal to ask at; give --%s or set %s%s", why, p.flag, p.env, or))
	}
	out, fd := tty, int(tty.Fd())
	if runtime.GOOS == "windows" {
		out = os.Stderr
	}
	_, _ = fmt.Fprint(out, question)
	defer func() { _, _ = fmt.Fprintln(out) }()
	var answer []byte
	read := make(chan error, 1)
	go func() {
		var err error
		answer, err = term.ReadPassword(fd)
		read <- err
	}()
	select {
	case <-p.cmd.Context().Done():
		_ = term.Restore(fd, state)
		return nil, context.Cause(p.cmd.Context())
	case err = <-read:
	}
	if err != nil || len(answer) == 0 {
		return nil, fault.Input(errors.New("no passphrase was typed; try again" + or))
	}
	return answer, nil
}
