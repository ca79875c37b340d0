package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
)

func init() { register(newClientCommand) }

func newClientCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "client",
		Short: "Make, add, revoke and list the clients that may ask for signatures",
		Long: `A client makes its own home with "client new", and sends the fingerprint to the
group's operators. Each adds it to their own party's policy with "client add".
A running daemon sees the change at once.`,
	}
	cmd.AddCommand(newClientNewCommand(), newClientFingerprintCommand(), newClientAddCommand(), newClientRevokeCommand(), newClientListCommand())
	return cmd
}

var errNoSuchFile = errors.New("there is no")

// homesWith returns home, or else the parties' homes in dir, that hold file.
func homesWith(file, dir, home string) ([]string, error) {
	entries, err := os.ReadDir(dir + home)
	if err != nil {
		return nil, textfile.Unreadable(dir+home, err)
	}
	var homes []string
	if home != "" && exists(filepath.Join(home, file)) {
		homes = []string{home}
	}
	for _, e := range entries {
		if _, err := group.ParseParty(e.Name()); home == "" && err == nil && exists(filepath.Join(dir, e.Name(), file)) {
			homes = append(homes, filepath.Join(dir, e.Name()))
		}
	}
	if len(homes) == 0 {
		return nil, fault.Input(fmt.Errorf("%w %s in %s", errNoSuchFile, file, dir+home))
	}
	return homes, nil
}

// policyFlags adds --dir and --home, and returns the function that finds their policies.
func policyFlags(cmd *cobra.Command) func() ([]string, error) {
	var dir string
	dirFlag(cmd, &dir, "the policy of every home in `DIR`")
	home := cmd.Flags().String("home", "", "the policy of the party whose home is `HOME`")
	cmd.MarkFlagsOneRequired("dir", "home")
	cmd.MarkFlagsMutuallyExclusive("dir", "home")
	return func() ([]string, error) {
		paths, err := homesWith(store.PolicyFile, dir, *home)
		if errors.Is(err, errNoSuchFile) {
			err = fmt.Errorf("%w; give the home of a signer, coordinator or server", err)
		}
		for i := range paths {
			paths[i] = filepath.Join(paths[i], store.PolicyFile)
		}
		return paths, err
	}
}

func newClientAddCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "add (--home HOME | --dir DIR) NAME FINGERPRINT",
		Short: "Let a client ask this party for signatures",
		Args:  cobra.ExactArgs(2),
	}
	policies := policyFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var fingerprint digest.Digest
		if err := fingerprint.UnmarshalText([]byte(strings.TrimSpace(args[1]))); err != nil {
			return usagef(cmd, "a fingerprint is the 64 hexadecimal digits that `quorate client fingerprint` prints")
		}
		paths, err := policies()
		if err != nil {
			return err
		}
		// No policy changes unless all can.
		edits := make([]*policy.Edit, len(paths))
		for i, path := range paths {
			if edits[i], err = policy.AddClient(path, args[0], fingerprint); err != nil {
				return err
			}
		}
		for i, edit := range edits {
			if err := edit.Save(); err != nil {
				return err
			}
			printf(cmd, "%s: added %s", paths[i], args[0])
		}
		return nil
	}
	return cmd
}

func newClientRevokeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "revoke (--home HOME | --dir DIR) (NAME | FINGERPRINT)",
		Short: "Refuse a client from now on",
		Args:  cobra.ExactArgs(1),
	}
	policies := policyFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		paths, err := policies()
		// Trouble with one policy does not spare the client in the others.
		problems := []error{err}
		for _, path := range paths {
			edit, err := policy.RevokeClient(path, args[0])
			if err == nil {
				err = edit.Save()
			}
			if problems = append(problems, err); err == nil {
				printf(cmd, "%s: revoked %s", path, args[0])
			}
		}
		return errors.Join(problems...)
	}
	return cmd
}

type listedClient struct {
	Party       string        `json:"party"`
	Name        string        `json:"name"`
	Fingerprint digest.Digest `json:"fingerprint"`
	Revoked     bool          `json:"revoked"`
}

func newClientListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "list (--home HOME | --dir DIR)",
		Short: "Check a policy file, and list its clients",
		Args:  cobra.NoArgs,
	}
	policies, asJSON := policyFlags(cmd), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		paths, err := policies()
		if err != nil {
			return err
		}
		clients := []listedClient{}
		for _, path := range paths {
			p, err := policy.Load(path)
			if err != nil {
				return err
			}
			for _, c := range p.Clients {
				clients = append(clients, listedClient{filepath.Base(filepath.Dir(path)), c.Name, c.Fingerprint, c.Revoked})
			}
		}
		if *asJSON {
			return printJSON(cmd, clients)
		}
		for _, c := range clients {
			printf(cmd, "%-11s  %-16s  %s  %s", c.Party, c.Name, c.Fingerprint, map[bool]string{false: "allowed", true: "revoked"}[c.Revoked])
		}
		return nil
	}
	return cmd
}
