package main

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/frontdoor"
	"github.com/quorate/quorate/internal/frontdoor/transit"
)

func init() { register(newTransitCommand) }

func newTransitCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "transit (--dir DIR | --home HOME)... --token-file FILE",
		Short: "Serve the OpenBao and Vault transit API for signing",
		Long: `Transit lets clients of OpenBao or Vault sign with the group's key. It acts as
one client of the group, so whoever holds a token can sign what the signers'
policies allow that client. It runs until it is interrupted.`,
		Example: `  openssl rand -hex 32 > tokens
  quorate transit --home keys/client --token-file tokens --key release`,
		Args: cobra.NoArgs,
	}
	groups, where := newDoorFlags(cmd), newHTTPFlags(cmd, "127.0.0.1:8200")
	var c transit.Config
	tokens := cmd.Flags().String("token-file", "", "accept the tokens in `FILE`, one on each line")
	cmd.Flags().StringVar(&c.Mount, "mount", "transit", "the `PATH` under /v1/ at which the API is served")
	cmd.Flags().StringVar((*string)(&c.Dialect), "dialect", string(transit.OpenBao), "describe keys as this `SERVER` does: openbao or vault")
	choices(cmd, "dialect", string(transit.OpenBao), string(transit.Vault))
	require(cmd, "token-file")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if c.Tokens, err = transit.ReadTokens(*tokens); err != nil {
			return err
		}
		listener, url, err := where.listen()
		if err != nil {
			return err
		}
		defer func() { _ = listener.Close() }()
		return groups.run(cmd, func(door *frontdoor.Door) error {
			handler, err := transit.NewHandler(door, c)
			if err != nil {
				return err
			}
			for _, key := range door.Keys {
				printf(cmd, "serving %s/v1/%s/sign/%s", url, strings.Trim(c.Mount, "/"), key.Name)
			}
			return door.Serve(cmd.Context(), listener, handler)
		})
	}
	return cmd
}
