package main

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/quorate/quorate/internal/base/textfile"
)

// printf writes one line of results to standard output. Control characters in it
// are shown as escapes, so a file name or a peer's words cannot drive a terminal.
func printf(cmd *cobra.Command, format string, args ...any) {
	_, _ = fmt.Fprintln(cmd.OutOrStdout(), textfile.Visible(fmt.Sprintf(format, args...)))
}

// warnf writes a note or an error to standard error, as safely as printf. Lines
// after the first are indented, so none can pass for a message of its own.
func warnf(cmd *cobra.Command, format string, args ...any) {
	lines := strings.Split(fmt.Sprintf(format, args...), "\n")
	for i, line := range lines {
		lines[i] = textfile.Visible(strings.TrimLeft(line, "\t"))
	}
	_, _ = fmt.Fprintln(cmd.ErrOrStderr(), "quorate:", strings.Join(lines, "\n  "))
}

// jsonFlag adds --json.
func jsonFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().Bool("json", false, "print the result as JSON")
}

// printJSON writes a result for scripts to standard output.
func printJSON[T any](cmd *cobra.Command, result T) error {
	encoder := json.NewEncoder(cmd.OutOrStdout())
	encoder.SetIndent("", "  ")
	return encoder.Encode(result)
}

// isTerminal reports whether w is a terminal.
func isTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// A statusLine is one line of progress on standard error, if that is a terminal.
// It is safe for concurrent use.
type statusLine struct {
	mu    sync.Mutex
	out   *os.File // nil if there is no terminal
	shown int
}

func newStatusLine(cmd *cobra.Command) *statusLine {
	if f, ok := cmd.ErrOrStderr().(*os.File); ok && isTerminal(f) {
		return &statusLine{out: f}
	}
	return new(statusLine)
}

// show replaces the line.
func (s *statusLine) show(text string) {
	if s.out == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	line := []rune(textfile.Visible(text))
	if width, _, err := term.GetSize(int(s.out.Fd())); err == nil && width > 1 && len(line) >= width {
		line = line[:width-1]
	}
	if s.shown+len(line) > 0 {
		_, _ = fmt.Fprintf(s.out, "\r%s\r%s", strings.Repeat(" ", s.shown), string(line))
	}
	s.shown = len(line)
}

// clear takes the line away, before results are printed.
func (s *statusLine) clear() { s.show("") }
