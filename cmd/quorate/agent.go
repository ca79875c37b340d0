package main

import (
	"crypto/x509"
	"fmt"
	"io/fs"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/frontdoor"
	"github.com/quorate/quorate/internal/frontdoor/agent"
	"github.com/quorate/quorate/internal/pki/ca"
)

func init() { register(newAgentCommand) }

func newAgentCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "agent (--dir DIR | --home HOME)... --socket PATH",
		Short: "Serve keys to the PKCS #11 module",
		Long: `Agent serves each group's key as a token of libquorate-pkcs11.so, which finds the
socket by $QUORATE_AGENT. It acts as one client of the group, so whoever can open
the socket can sign what the signers' policies allow that client. There is no PIN.
It runs until it is interrupted.`,
		Example: `  quorate agent --home keys/client --socket agent.sock --key root --cert root.pem
  QUORATE_AGENT=agent.sock pkcs11-tool --module bin/libquorate-pkcs11.so --list-objects`,
		Args: cobra.NoArgs,
	}
	groups := newDoorFlags(cmd)
	socket := cmd.Flags().String("socket", "", "listen on the Unix socket at `PATH`")
	mode := cmd.Flags().String("socket-mode", "600", "the socket's permissions, in `OCTAL`; 660 lets its group sign")
	certificates := cmd.Flags().StringArray("cert", nil, "put the certificate in `FILE` on its key's token; repeat it for more keys")
	require(cmd, "socket")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		permissions, err := strconv.ParseUint(*mode, 8, 9)
		if err != nil {
			return usagef(cmd, "--socket-mode takes three octal digits, such as 660")
		}
		return groups.run(cmd, func(door *frontdoor.Door) error {
			for _, path := range *certificates {
				if err := giveCertificate(door.Keys, path); err != nil {
					return err
				}
			}
			a, err := agent.New(door)
			if err != nil {
				return err
			}
			listener, err := agent.Listen(*socket, fs.FileMode(permissions))
			if err != nil {
				return err
			}
			for _, key := range door.Keys {
				printf(cmd, "serving pkcs11:token=%s at %s", key.Name, *socket)
			}
			return a.Serve(cmd.Context(), listener)
		})
	}
	return cmd
}

// giveCertificate gives each key the first certificate for it in a file, which may hold a chain.
func giveCertificate(keys []*frontdoor.Key, path string) error {
	chain, err := ca.ReadCertificates(path)
	if err != nil {
		return err
	}
	used := false
	for _, key := range keys {
		i := slices.IndexFunc(chain, func(c *x509.Certificate) bool { return key.Public.Std().Equal(c.PublicKey) })
		if i < 0 {
			continue
		}
		if key.Certificate != nil && !key.Certificate.Equal(chain[i]) {
			return fault.Input(fmt.Errorf("%s has a second certificate for the key %s, and a token holds one; leave one out", path, key.Name))
		}
		key.Certificate, used = chain[i], true
	}
	if !used {
		return fault.Input(fmt.Errorf("no certificate in %s is for a key that is served; check that it is the right file", path))
	}
	return nil
}
