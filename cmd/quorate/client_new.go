package main

import (
	"maps"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/admin/clienthome"
	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
)

type clientNewFlags struct {
	home, from, manifest, config string
	peers                        []string
	pass                         *passphrases
	json                         *bool
}

func newClientNewCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "new --home HOME (--from HOME | --group FILE)",
		Short: "Make a home with a new client identity, and print its fingerprint",
		Long: `New needs only public things: the group's manifest and its daemons' addresses.
Get group.json over a channel that you trust, since it says whom to believe.`,
		Example: `  quorate client new --home ci --from keys/client
  quorate client new --home ci --group group.json --peer coordinator=sign.example.com:7400`,
		Args: cobra.NoArgs,
	}
	f := &clientNewFlags{pass: newPassphraseFlags(cmd), json: jsonFlag(cmd)}
	cmd.Flags().StringVar(&f.home, "home", "", "make the directory `HOME`")
	cmd.Flags().StringVar(&f.from, "from", "", "take the manifest and the addresses from another `HOME` of the group")
	cmd.Flags().StringVar(&f.manifest, "group", "", "take the manifest from `FILE`, a group.json")
	cmd.Flags().StringVar(&f.config, "config", "", "take the addresses from `FILE`, any party's config.toml")
	cmd.Flags().StringArrayVar(&f.peers, "peer", nil, "an address, as `PARTY=HOST:PORT` (repeatable)")
	require(cmd, "home")
	cmd.MarkFlagsOneRequired("from", "group")
	cmd.MarkFlagsMutuallyExclusive("from", "group")
	cmd.MarkFlagsMutuallyExclusive("from", "config")
	cmd.RunE = f.run
	return cmd
}

func (f *clientNewFlags) run(cmd *cobra.Command, _ []string) error {
	manifest, err := f.readManifest()
	if err != nil {
		return err
	}
	peers, err := f.addresses(cmd)
	if err != nil {
		return err
	}
	fingerprint, err := clienthome.Create(f.home, manifest, peers, f.pass.fresh)
	if err != nil {
		return err
	}
	warnf(cmd, "made %s; each operator now runs: quorate client add --home THEIR-HOME NAME %s", f.home, fingerprint)
	return printFingerprint(cmd, fingerprint, *f.json)
}

func (f *clientNewFlags) readManifest() (*group.Manifest, error) {
	if f.from == "" {
		return group.ReadManifest(f.manifest)
	}
	home, err := store.Peek(store.Dir(f.from))
	if err != nil {
		return nil, err
	}
	epoch, err := home.Current()
	if err != nil {
		return nil, err
	}
	return epoch.Manifest, nil
}

func (f *clientNewFlags) addresses(cmd *cobra.Command) (config.Addresses, error) {
	peers := config.Addresses{}
	if f.from != "" {
		f.config = filepath.Join(f.from, store.ConfigFile)
	}
	if f.config != "" {
		c, err := config.Load(f.config)
		if err != nil {
			return nil, err
		}
		maps.Copy(peers, c.Peers)
	}
	for _, peer := range f.peers {
		name, address, _ := strings.Cut(peer, "=")
		party, err := group.ParseParty(name)
		if err == nil {
			err = config.CheckAddress(address)
		}
		if err != nil {
			return nil, usagef(cmd, "--peer %s: %v", peer, err)
		}
		peers[party] = address
	}
	if len(peers) == 0 {
		return nil, usagef(cmd, "give the daemons' addresses with --config or --peer")
	}
	return peers, nil
}

func printFingerprint(cmd *cobra.Command, fingerprint digest.Digest, asJSON bool) error {
	if asJSON {
		return printJSON(cmd, map[string]digest.Digest{"fingerprint": fingerprint})
	}
	printf(cmd, "%s", fingerprint)
	return nil
}

func newClientFingerprintCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "fingerprint --home HOME",
		Short: "Print the fingerprint of a home's identity",
		Args:  cobra.NoArgs,
	}
	t, asJSON := homeFlags(cmd), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		home, err := t.unlockHome()
		if err != nil {
			return err
		}
		identity, err := home.Identity()
		if err != nil {
			return err
		}
		defer identity.Wipe()
		return printFingerprint(cmd, identity.Public().Fingerprint(), *asJSON)
	}
	return cmd
}
