package main

import (
	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/home/store"
)

// A target is the whole group in one directory (--dir), or one party (--home).
type target struct {
	dir, home string
	pass      *passphrases
}

// targetFlags adds --dir and --home, exactly one of which must be given, and
// --passphrase-file.
func targetFlags(cmd *cobra.Command) *target {
	t := homeFlag(cmd)
	dirFlag(cmd, &t.dir, "run the whole group in this process, from the homes in `DIR` (for trying things out)")
	cmd.MarkFlagsOneRequired("dir", "home")
	cmd.MarkFlagsMutuallyExclusive("dir", "home")
	return t
}

// homeFlags adds a required --home, and --passphrase-file.
func homeFlags(cmd *cobra.Command) *target {
	t := homeFlag(cmd)
	require(cmd, "home")
	return t
}

func homeFlag(cmd *cobra.Command) *target {
	t := &target{pass: passphraseFlags(cmd)}
	cmd.Flags().StringVar(&t.home, "home", "", "act as the party whose home is `HOME`")
	_ = cmd.MarkFlagDirname("home") // fails only for a flag that does not exist
	return t
}

func dirFlag(cmd *cobra.Command, dir *string, usage string) {
	cmd.Flags().StringVar(dir, "dir", "", usage)
	_ = cmd.MarkFlagDirname("dir")
}

// require marks flags as required.
func require(cmd *cobra.Command, flags ...string) {
	for _, name := range flags {
		_ = cmd.MarkFlagRequired(name)
	}
}

// choices has the shell complete a flag with one of values.
func choices(cmd *cobra.Command, flag string, values ...string) {
	_ = cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp))
}

// unlockHome opens and unlocks --home.
func (t *target) unlockHome() (*store.Home, error) {
	home, err := store.Open(store.Dir(t.home))
	if err != nil {
		return nil, err
	}
	return home, home.Unlock(t.pass.ask)
}

// noteLocal says what --dir means, if it was given.
func (t *target) noteLocal(cmd *cobra.Command) {
	if t.dir != "" {
		warnf(cmd, "note: --dir runs every party in this one process, which is for trying things out")
	}
}
