package main

import (
	"github.com/spf13/cobra"
)

func init() { register(newPassphraseCommand) }

func newPassphraseCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "passphrase --home HOME",
		Short: "Change a home's passphrase",
		Long: `Passphrase gives a home a new passphrase, in one atomic write. Backups keep the
old one. If both a backup and its passphrase may have been stolen, the share is
stolen too: replace the home with quorate reshare.`,
		Args: cobra.NoArgs,
	}
	t := homeFlags(cmd)
	next := namedPassphrase(cmd, "new-passphrase-file", "QUORATE_NEW_PASSPHRASE").optional()
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		home, err := t.unlockHome()
		if err != nil {
			return err
		}
		passphrase, err := next.fresh()
		if err != nil {
			return err
		}
		defer clear(passphrase)
		if err := home.SetPassphrase(passphrase); err != nil {
			return err
		}
		if passphrase == nil {
			printf(cmd, "%s now has no passphrase.", t.home)
		} else {
			printf(cmd, "%s has its new passphrase.", t.home)
		}
		return nil
	}
	return cmd
}
