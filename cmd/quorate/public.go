package main

import (
	"crypto/x509"
	"encoding/json"
	"strings"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/pki/jose"
	"github.com/quorate/quorate/internal/pki/keyfile"
)

func init() { register(newPublicCommand) }

var publicFormats = map[string]func(*mldsa.VerifyingKey) ([]byte, error){
	"pem": keyfile.PublicPEM,
	"der": func(key *mldsa.VerifyingKey) ([]byte, error) { return x509.MarshalPKIXPublicKey(key.Std()) },
	"jwk": func(key *mldsa.VerifyingKey) ([]byte, error) { return jsonText(jose.NewJWK(key.Std())) },
	"jwks": func(key *mldsa.VerifyingKey) ([]byte, error) {
		return jsonText(map[string][]jose.JWK{"keys": {jose.NewJWK(key.Std())}})
	},
}

func jsonText[T any](value T) ([]byte, error) {
	text, err := json.MarshalIndent(value, "", "  ")
	return append(text, '\n'), err
}

func newPublicCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "public (--dir DIR | --home HOME | --pub PUBLIC)",
		Short:   "Print the public key as PEM, DER or a JWK",
		Example: "  quorate public --home keys/client --format jwk",
		Args:    cobra.NoArgs,
	}
	t := new(target)
	dirFlag(cmd, &t.dir, "the key of the group in `DIR`")
	cmd.Flags().StringVar(&t.home, "home", "", "the key of the group that `HOME` belongs to")
	file := cmd.Flags().String("pub", "", "the key in the file `PUBLIC`: PEM, DER, a certificate, a JWK or group.json")
	form := cmd.Flags().String("format", "pem", "the `FORMAT`: pem, der, jwk, or jwks for a JWK Set")
	out := cmd.Flags().StringP("out", "o", stdio, "write it to `FILE`")
	choices(cmd, "format", "pem", "der", "jwk", "jwks")
	cmd.MarkFlagsOneRequired("dir", "home", "pub")
	cmd.MarkFlagsMutuallyExclusive("dir", "home", "pub")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		encode := publicFormats[strings.ToLower(*form)]
		if encode == nil {
			return usagef(cmd, "--format is pem, der, jwk or jwks")
		}
		if strings.EqualFold(*form, "der") && *out == stdio && isTerminal(cmd.OutOrStdout()) {
			return usagef(cmd, "DER is binary; name a file with --out")
		}
		read := t.publicKey
		if *file != "" {
			read = func() (*mldsa.VerifyingKey, error) { return keyfile.ReadPublic(*file) }
		}
		key, err := read()
		if err != nil {
			return err
		}
		data, err := encode(key)
		if err != nil {
			return err
		}
		return writeOutput(cmd, *out, data)
	}
	return cmd
}
