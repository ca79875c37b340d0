package main

import (
	"errors"
	"fmt"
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
	if d.Value.Set(leadingZeros.ReplaceAllString(text, "$1$2")) != nil {
		return errors.New("it is not a whole number within range; give digits alone, with no unit or comma")
	}
	return nil
}

// single is a flag that holds one value, where pflag lets a second replace the first.
type single struct {
	pflag.Value
	given bool
}

func (s *single) Set(text string) error {
	earlier := s.String()
	if err := s.Value.Set(text); err != nil {
		return err
	}
	if s.given && s.String() != earlier {
		return fmt.Errorf("it takes one value, and was given %q already; leave one out", earlier)
	}
	s.given = true
	return nil
}

// guardValues makes every flag of cmd and the commands below it decimal, if it is
// an integer, and single, unless it is a list.
func guardValues(cmd *cobra.Command) {
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		if integerType.MatchString(f.Value.Type()) {
			f.Value = decimal{f.Value}
		}
		if _, isList := f.Value.(pflag.SliceValue); !isList {
			f.Value = &single{Value: f.Value}
		}
	})
	for _, sub := range cmd.Commands() {
		guardValues(sub)
	}
}
