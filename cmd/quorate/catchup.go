package main

import (
	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/admin/inspect"
	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/catchup"
	"github.com/quorate/quorate/internal/transport"
)

func init() { register(newCatchUpCommand) }

func newCatchUpCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "catch-up --home HOME [CERTIFICATE...]",
		Short: "Bring a home that slept through a ceremony to the group's epoch",
		Long: `Catch-up fetches the certificates that the home has missed, checks them, and
erases the secrets that they retire. Daemons and clients do this by themselves.
Run it for a home with no daemon, or one that knows no current address.

With no network, give certificate files in order. A home has those of the epochs
since it joined, as epochs/NUMBER/certificate, and they hold no secret.`,
		Example: "  quorate catch-up --home client --from ana.example.org:7400\n  quorate catch-up --home signer-3 certificate",
	}
	t, asJSON := homeFlags(cmd), jsonFlag(cmd)
	from := cmd.Flags().StringArray("from", nil, "also ask the daemon at `HOST:PORT` (repeatable)")
	cmd.RunE = func(cmd *cobra.Command, files []string) error {
		for _, address := range *from {
			if err := config.CheckAddress(address); err != nil {
				return err
			}
		}
		home, err := t.unlockHome()
		if err != nil {
			return err
		}
		if err := acceptFiles(home, files); err != nil {
			return err
		}
		if len(files) == 0 || len(*from) > 0 {
			if _, err := catchup.Run(cmd.Context(), transport.TCP{}, ceremony.NewLedger(home), catchup.Options{Further: *from}); err != nil {
				return err
			}
		}
		epoch, err := home.Current()
		if err != nil {
			return err
		}
		state, err := ceremony.NewLedger(home).State()
		if err != nil {
			return err
		}
		if len(state.Alarms) > 0 {
			warnf(cmd, "ALARM: %s", state.Alarm())
		}
		switch {
		case *asJSON:
			return printJSON(cmd, inspect.Summarize(epoch.Manifest))
		case epoch.Holds():
			printf(cmd, "%s is at epoch %d, as %s.", t.home, epoch.Manifest.Epoch, epoch.Party)
		case len(state.Pending)+len(state.Alarms) > 0:
			printf(cmd, "%s has no place in epoch %d, but it has an epoch pending or an alarm: count its share as kept.", t.home, epoch.Manifest.Epoch)
		default:
			printf(cmd, "%s has no place in epoch %d, and its old secrets are erased.", t.home, epoch.Manifest.Epoch)
		}
		return nil
	}
	return cmd
}

func acceptFiles(home *store.Home, files []string) error {
	ledger := ceremony.NewLedger(home)
	for _, path := range files {
		c, err := ceremony.ReadCertificate(path)
		if err == nil {
			_, err = catchup.Accept(ledger, c)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
