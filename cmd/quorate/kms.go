package main

import (
	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/frontdoor"
	"github.com/quorate/quorate/internal/frontdoor/awskms"
)

func init() { register(newKMSCommand) }

func newKMSCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "kms (--dir DIR | --home HOME)... --credentials-file FILE",
		Short: "Serve the AWS KMS API for signing",
		Long: `KMS lets the aws command and the AWS SDKs sign with a group's key, as alias/NAME.
It acts as one client of the group, so whoever holds a credential can sign what
the signers' policies allow that client. It runs until it is interrupted.`,
		Example: `  quorate kms --home keys/client --credentials-file credentials --key release
  aws kms get-public-key --endpoint-url http://127.0.0.1:8300 --key-id alias/release`,
		Args: cobra.NoArgs,
	}
	groups, where := newDoorFlags(cmd), newHTTPFlags(cmd, "127.0.0.1:8300")
	file := cmd.Flags().String("credentials-file", "", "accept the access keys in `FILE`, which is in AWS's shared credentials format")
	require(cmd, "credentials-file")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		credentials, err := awskms.ReadCredentials(*file)
		if err != nil {
			return err
		}
		listener, url, err := where.listen()
		if err != nil {
			return err
		}
		defer func() { _ = listener.Close() }()
		return groups.run(cmd, func(door *frontdoor.Door) error {
			for _, key := range door.Keys {
				printf(cmd, "serving %s for alias/%s", url, key.Name)
			}
			handler, stop := awskms.NewHandler(door, credentials)
			defer stop()
			return door.Serve(cmd.Context(), listener, handler)
		})
	}
	return cmd
}
