package main

import (
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/admin/inspect"
)

func init() {
	register(newInspectCommand)
	register(newCheckCommand)
}

func newInspectCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "inspect PATH",
		Short: "Say what a file, a home or a key directory is",
		Long: `Inspect describes any of quorate's files and directories. It needs no passphrase,
never prints a secret, and verifies no signature.`,
		Args: cobra.ExactArgs(1),
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		r, err := inspect.Path(args[0])
		if err != nil {
			return err
		}
		return printReport(cmd, r, *asJSON)
	}
	return cmd
}

func newCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check --home HOME",
		Short: "Check that a home, or a backup of one, is intact and current",
		Long: `Check decrypts a home's secrets and compares them with the manifest, and verifies
its epoch certificates, settings and audit log. It changes nothing.

To learn whether the home is current, it asks the daemons (--online), or compares
it with --against, or else with a group.json beside it. The status is 1 if the
home is damaged or out of date.`,
		Args: cobra.NoArgs,
	}
	var o inspect.CheckOptions
	t, asJSON := homeFlags(cmd), jsonFlag(cmd)
	cmd.Flags().StringVar(&o.Against, "against", "", "compare with the group.json, key directory or live home at `PATH`")
	cmd.Flags().BoolVar(&o.Online, "online", false, "ask the group's daemons for their epoch")
	cmd.MarkFlagsMutuallyExclusive("against", "online")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		o.Passphrase = t.pass.ask
		r, err := inspect.Check(cmd.Context(), t.home, o)
		if err != nil {
			return err
		}
		return printReport(cmd, r, *asJSON)
	}
	return cmd
}

func printReport(cmd *cobra.Command, r *inspect.Report, asJSON bool) error {
	if asJSON {
		return printJSON(cmd, r)
	}
	printf(cmd, "%s: %s", r.Path, r.Kind)
	lines, width := r.Lines(), 0
	for _, f := range lines {
		width = max(width, utf8.RuneCountInString(f.Name))
	}
	for _, f := range lines {
		printf(cmd, "  %-*s  %s", width, f.Name, f.Value)
	}
	return nil
}
