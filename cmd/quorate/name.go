package main

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/home/store"
)

func init() { register(newNameCommand) }

func newNameCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "name --home HOME [NAME]",
		Short: "Show or choose what a member is called",
		Long: `A member's number can change hands in a reshare. Its name stays with its home, and
is shown beside the number in status, approvals, consents, receipts and logs. An
empty NAME removes it. This needs no passphrase, and no restart.`,
		Example: `  quorate name --home signer-2 "Ada, Berlin"`,
		Args:    cobra.MaximumNArgs(1),
	}
	dir := cmd.Flags().String("home", "", "name the member whose home is `HOME`")
	require(cmd, "home")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		home, err := store.Peek(store.Dir(*dir))
		if err == nil && len(args) > 0 {
			err = home.SetName(strings.TrimSpace(args[0]))
		}
		if err != nil {
			return err
		}
		if name := home.Name(); name != "" {
			printf(cmd, "%s", name)
		} else {
			warnf(cmd, "%s has no name", *dir)
		}
		return nil
	}
	return cmd
}
