package main

import (
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/service/client"
)

func init() { register(newStatusCommand) }

func newStatusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status (--home HOME | --dir DIR)",
		Short: "Show who is up, and whether the group can sign",
		Long: `Ask every party for its state, as the client or member whose home is HOME.
With --dir, open the homes in DIR instead. The exit status is 0 if the group can
sign, and 1 if it cannot.

With --home it also names the parties that reshares have removed, and says whether
that is final.`,
		Example: "  quorate status --home keys/client --wait 30s",
		Args:    cobra.NoArgs,
	}
	t := targetFlags(cmd)
	timeout := cmd.Flags().Duration("timeout", 3*time.Second, "how long to wait for a party's answer")
	wait := cmd.Flags().Duration("wait", 0, "keep asking for this long, until the group can sign")
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *timeout <= 0 || *wait < 0 {
			return usagef(cmd, "--timeout and --wait must be positive")
		}
		c, err := t.client(cmd)
		if err != nil {
			return err
		}
		defer func() { _ = c.Close() }()
		t.noteLocal(cmd)
		status := c.AwaitStatus(cmd.Context(), *timeout, *wait)
		if *asJSON {
			err = printJSON(cmd, status)
		} else {
			printStatus(cmd, status)
		}
		if err == nil && !status.CanSign {
			return errReported
		}
		return err
	}
	return cmd
}

func printStatus(cmd *cobra.Command, s *client.Status) {
	printf(cmd, "%d-of-%d, profile %s, epoch %d", s.Threshold, s.Signers, s.Profile, s.Epoch)
	width, nameWidth := 0, len("coordinator")
	for _, p := range s.Parties {
		width, nameWidth = max(width, len(p.Address)), max(nameWidth, utf8.RuneCountInString(p.Party.Called(p.Name)))
	}
	for _, p := range s.Parties {
		state := "down"
		if p.Ready {
			state = "up"
		} else if p.Up {
			state = "unready"
		}
		line := fmt.Sprintf("%-*s  %-*s  %-7s  %s", nameWidth, p.Party.Called(p.Name), width, p.Address, state, p.Problem)
		printf(cmd, "%s", strings.TrimRight(line, " "))
		for _, d := range p.Details {
			printf(cmd, "    %s: %s", d.Name, d.Value)
		}
	}
	if s.Alarm != "" {
		printf(cmd, "ALARM in this home: %s", s.Alarm)
	}
	if r := s.Removal; r != nil {
		if len(r.Leavers) > 0 {
			printf(cmd, "removed: %s", strings.Join(r.Leavers, ", "))
		}
		if r.Final {
			printf(cmd, "the reshares are final, if in each earlier epoch the faulty signers and the leavers who kept a share are fewer than its threshold")
		} else {
			printf(cmd, "no removal is final yet: %s", r.Problem)
		}
	}
	if s.CanSign {
		printf(cmd, "the group can sign")
	} else {
		printf(cmd, "the group cannot sign: %s", s.Problem)
	}
}
