package main

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/protocol/ceremony"
)

func init() { register(newAlarmCommand) }

func newAlarmCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "alarm --home HOME [--clear MANIFEST]",
		Short: "Show the forks that a home has seen, or clear one that has been dealt with",
		Long: `A home raises the alarm when an epoch on another branch than its own may be able
to sign. T shares of either branch are the key, so retire one branch's homes before
you clear the alarm. Clients may then need quorate catch-up --from.

The exit status is 1 while the home has an alarm.`,
		Example: "  quorate alarm --home signer-1\n  quorate alarm --home signer-1 --clear 3f9c0a1be2d47788",
		Args:    cobra.NoArgs,
	}
	t := homeFlags(cmd)
	manifest := cmd.Flags().String("clear", "", "clear the alarm about this `MANIFEST`, for good")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		home, err := t.unlockHome()
		if err != nil {
			return err
		}
		ledger := ceremony.NewLedger(home)
		state, err := ledger.State()
		if err != nil {
			return err
		}
		standing := 0
		for _, a := range state.Alarms {
			if !strings.EqualFold(strings.TrimSpace(*manifest), a.Manifest.Short()) {
				standing++
				printf(cmd, "%s  %s", a.Manifest.Short(), a.Text)
			} else if err := ledger.ClearAlarm(a); err != nil {
				return err
			}
		}
		switch {
		case *manifest != "" && standing == len(state.Alarms):
			return usagef(cmd, "%s has no alarm about the manifest %q", t.home, *manifest)
		case standing > 0:
			return errReported
		}
		printf(cmd, "%s has no alarm.", t.home)
		return nil
	}
	return cmd
}
