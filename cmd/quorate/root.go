package main

import (
	"github.com/spf13/cobra"
)

var commands []func() *cobra.Command

// register adds a top-level command.
func register(command func() *cobra.Command) { commands = append(commands, command) }

// newRootCommand sets *began when a command's own work begins. Every error
// before that is one of usage.
func newRootCommand(began *bool) *cobra.Command {
	root := &cobra.Command{
		Use:   "quorate",
		Short: "Threshold ML-DSA: any T of N parties sign, and fewer learn nothing",
		Long: `Quorate shares a post-quantum ML-DSA key (FIPS 204) among N parties. Any T of
them sign, and every standard verifier accepts the result. Try: quorate demo FILE

Exit status: 0 done or valid; 1 invalid, refused or no quorum; 2 bad usage or
unreadable input. The design has not been audited.`,
		Version:       version(),
		SilenceErrors: true,
		SilenceUsage:  true,

		PersistentPreRunE: homeFromEnvironment,
	}
	for _, command := range commands {
		root.AddCommand(command())
	}
	guardValues(root)
	root.InitDefaultCompletionCmd()
	for _, cmd := range root.Commands() {
		noteBeginning(cmd, began)
	}
	return root
}

// noteBeginning also makes an unknown subcommand an error, where cobra would
// print help and succeed.
func noteBeginning(cmd *cobra.Command, began *bool) {
	run := cmd.RunE
	if run == nil {
		cmd.Args = cobra.NoArgs
		run = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		*began = true
		return run(cmd, args)
	}
	for _, sub := range cmd.Commands() {
		noteBeginning(sub, began)
	}
}
