package main

import (
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"
)

// exclusiveGroups is where cobra notes the flags that rule a flag out.
const exclusiveGroups = "cobra_annotation_mutually_exclusive"

// homeFromEnvironment lets $QUORATE_HOME stand in for --home, unless that or a
// flag that takes its place, such as --dir, is given.
func homeFromEnvironment(cmd *cobra.Command, _ []string) error {
	flag, home := cmd.Flags().Lookup("home"), os.Getenv("QUORATE_HOME")
	if flag == nil || flag.Changed || home == "" {
		return nil
	}
	if slices.ContainsFunc(strings.Fields(strings.Join(flag.Annotations[exclusiveGroups], " ")), cmd.Flags().Changed) {
		return nil
	}
	return cmd.Flags().Set("home", home)
}
