package main

import (
	"cmp"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/epochsvc"
)

func init() { register(newEnrolCommand) }

func newEnrolCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "enrol --home HOME --role ROLE [--address HOST:PORT]",
		Aliases: []string{"enroll"},
		Short:   "Make a home and its identity on this host, and a public card for a roster",
		Long: `Enrol makes a home that belongs to no group yet. Its private key never leaves it.
The card holds only public things: send it to whoever puts the roster together,
or proposes the reshare. Then run quorate join on the file that comes back.`,
		Example: `  quorate enrol --home signer --role signer --address ana.example.org:7400 --out ana.card
  quorate enrol --home ci --role client --out ci.card`,
		Args: cobra.NoArgs,
	}
	var home, role, out string
	var card ceremony.Card
	pass, asJSON := newPassphraseFlags(cmd), jsonFlag(cmd)
	cmd.Flags().StringVar(&home, "home", "", "make the directory `HOME`")
	cmd.Flags().StringVar(&role, "role", group.RoleSigner.String(), "the `ROLE`: signer, coordinator, server or client")
	cmd.Flags().StringVar(&card.Address, "address", "", "the `HOST:PORT` at which the others reach this party; a client has none")
	cmd.Flags().StringVar(&card.Name, "name", "", "a client's `NAME` in the policies (default: the last part of HOME)")
	cmd.Flags().StringVar(&out, "out", "", "also write the card to `FILE` (it is always in HOME/"+epochsvc.CardFile+")")
	require(cmd, "home")
	roles := []group.Role{group.RoleSigner, group.RoleCoordinator, group.RoleServer, group.RoleClient}
	choices(cmd, "role", "signer", "coordinator", "server", "client")

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		i := slices.IndexFunc(roles, func(r group.Role) bool { return strings.EqualFold(r.String(), role) })
		if i < 0 {
			return usagef(cmd, "unknown role %q; choose signer, coordinator, server or client", role)
		}
		if card.Role = roles[i]; card.Role == group.RoleClient {
			card.Name = cmp.Or(card.Name, filepath.Base(home))
		} else if card.Address == "" {
			return usagef(cmd, "a %s needs --address, at which the others will reach it", card.Role)
		}
		if out != "" && out != stdio {
			if err := checkRecordOutput(cmd, out, ceremony.ReadCard); err != nil {
				return err
			}
		}
		text, err := epochsvc.Enrol(home, &card, pass.fresh)
		if err != nil {
			return err
		}
		path := filepath.Join(home, epochsvc.CardFile)
		if out != "" {
			if err := writeOutput(cmd, out, text); err != nil || out == stdio {
				return err
			}
			path = out
		}
		identity := ceremony.ShortIdentity(card.Identity.Fingerprint())
		if *asJSON {
			return printJSON(cmd, map[string]string{"card": path, "identity": identity})
		}
		printf(cmd, "Card:     %s", path)
		printf(cmd, "Identity: %s", identity)
		return nil
	}
	return cmd
}
