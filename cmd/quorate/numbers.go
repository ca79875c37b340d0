package main

import (
	"regexp"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

var (
	integerType  = regexp.MustCompile(`^u?int\d*$`)
	leadingZeros = regexp.MustCompile(`^([+-]?)0[0_]*(\d)`)
)

// decimal is an integer flag that reads 010 as ten, where pflag reads eight.
// Lists of integers are decimal already.
type decimal struct{ pflag.Value }

func (d decimal) Set(text string) error {
	return d.Value.Set(leadingZeros.ReplaceAllString(text, "$1$2"))
}

// readDecimals makes every integer flag of cmd and the commands below it decimal.
func readDecimals(cmd *cobra.Command) {
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		if integerType.MatchString(f.Value.Type()) {
			f.Value = decimal{f.Value}
		}
	})
	for _, sub := range cmd.Commands() {
		readDecimals(sub)
	}
}
