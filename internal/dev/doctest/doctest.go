// Package doctest runs the commands of a documentation page, so that a page
// cannot drift from the product. Only tests import it.
//
// The page's sh blocks run in order, in one bash process that stops at the
// first failure. A comment on the line before a block changes what it is:
//
//	<!-- doctest: skip -->       an sh block that does not run
//	<!-- doctest: file NAME -->  a block that is written to NAME at that point
//	<!-- doctest: output -->     lines that the commands since the last such
//	                             block printed, in order; … matches any text
package doctest

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/dev/vectors"
)

// Options adapt a page to the machine that tests it.
type Options struct {
	Dir     string   // where commands start; a new temporary directory if empty
	Path    []string // directories put first on PATH, such as that of the quorate binary
	Env     []string // further variables, as NAME=VALUE
	Replace []string // old, new pairs applied to the page, such as host names and ports
}

// patience ends a page that hangs. It is no measure of speed.
const patience = 5 * time.Minute

// checkpoint is printed where the page shows output.
const checkpoint = "--- doctest checkpoint ---"

// Run follows page, a path from the top of the checkout, and returns all that
// its commands printed. Commands left running in the background are killed.
func Run(t *testing.T, page string, o Options) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(vectors.Root(t), page))
	if err != nil {
		t.Fatal(err)
	}
	output, err := follow(t, string(text), o)
	if err != nil {
		t.Fatalf("%s: %v\n%s", page, err, output)
	}
	return output
}

func follow(t *testing.T, page string, o Options) (string, error) {
	t.Helper()
	script, expected, err := parse(strings.NewReplacer(o.Replace...).Replace(page))
	if err != nil {
		return "", err
	}
	output, err := execute(t, script, o)
	if err != nil {
		return output, err
	}
	parts := strings.Split(output, checkpoint+"\n")
	if len(parts) <= len(expected) {
		return output, fmt.Errorf("the commands ended before line %d", expected[len(parts)-1].line)
	}
	for i, b := range expected {
		pattern := regexp.QuoteMeta(strings.TrimSpace(b.body))
		pattern = strings.NewReplacer("…", `.*`, "\n", `(?s:.*)`).Replace(pattern)
		if !regexp.MustCompile(pattern).MatchString(parts[i]) {
			return output, fmt.Errorf("line %d shows output that the commands did not print", b.line)
		}
	}
	return output, nil
}

func execute(t *testing.T, script string, o Options) (string, error) {
	t.Helper()
	bash, err := exec.LookPath("bash")
	if err != nil {
		vectors.Missing(t, "bash")
	}
	if o.Dir == "" {
		o.Dir = t.TempDir()
	}
	// A file, unlike a pipe, does not make Run wait for background commands.
	log, err := os.Create(filepath.Join(t.TempDir(), "output"))
	if err != nil {
		return "", err
	}
	defer func() { _ = log.Close() }()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, bash, "-c", script)
	cmd.Dir, cmd.Stdout, cmd.Stderr = o.Dir, log, log
	path := strings.Join(append(o.Path, os.Getenv("PATH")), string(os.PathListSeparator))
	cmd.Env = append(append(cmd.Environ(), "PATH="+path), o.Env...)
	runErr := runGroup(cmd)
	output, err := os.ReadFile(log.Name())
	if runErr != nil {
		err = runErr
	}
	return string(output), err
}
