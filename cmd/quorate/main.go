// Command quorate makes and uses threshold ML-DSA keys. See docs/cli.md.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/store"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// The first signal asks for a clean stop, and a second one kills.
	context.AfterFunc(ctx, stop)
	store.SpareMemory()
	var began bool
	root := newRootCommand(&began)
	cmd, err := root.ExecuteContextC(ctx)
	if err != nil && !began {
		// Cobra takes a stray argument for a command, even where there are none.
		if !cmd.HasSubCommands() && strings.HasPrefix(err.Error(), "unknown command ") {
			err = fmt.Errorf("this command takes only flags, and %.80q follows none", cmd.Flags().Arg(0))
		}
		err = usageError(cmd, err)
	}
	if err != nil && !errors.Is(err, errReported) {
		warnf(root, "%v", err)
	}
	os.Exit(fault.ExitStatus(err))
}

// errReported ends a command with status 1 once it has printed the outcome itself.
var errReported = errors.New("already reported")

// usageError marks err as a mistake on the command line.
func usageError(cmd *cobra.Command, err error) error {
	return fault.Input(fmt.Errorf("%w; see %s --help", err, cmd.CommandPath()))
}

// usagef is usageError with a formatted message.
func usagef(cmd *cobra.Command, format string, args ...any) error {
	return usageError(cmd, fmt.Errorf(format, args...))
}
