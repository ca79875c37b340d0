package main

import (
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/admin/groupdir"
	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/keydir"
	"github.com/quorate/quorate/internal/pki/keyfile"
)

func init() { register(newRecombineCommand) }

func newRecombineCommand() *cobra.Command {
	var dir, out string
	var with []int
	cmd := &cobra.Command{
		Use:   "recombine --dir DIR --out KEY",
		Short: "Rebuild the whole private key from T homes: the way out of Quorate",
		Long: `Recombine rebuilds the private key from T signers' homes on this machine, and
writes it, unencrypted, as PKCS #8 in the expanded form that OpenSSL loads.

Whoever has that file signs alone, past every threshold, policy and audit log,
and no refresh takes that back. It is never offered over the network.`,
		Args: cobra.NoArgs,
	}
	dirFlag(cmd, &dir, "take the signers' homes from `DIR`")
	cmd.Flags().StringVar(&out, "out", "", "write the private key to the new file `KEY`")
	cmd.Flags().IntSliceVar(&with, "with", nil, "use only these `SIGNERS`, such as 1,3,5")
	pass, asJSON := passphraseFlags(cmd), jsonFlag(cmd)
	require(cmd, "dir", "out")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if out == "" || out == stdio {
			return usagef(cmd, "the key goes only to a file; name one with --out")
		}
		if _, err := os.Lstat(out); err == nil {
			return fault.Input(atomicfile.Explain(out, fs.ErrExist))
		}
		if err := groupdir.Settle(dir, pass.ask); err != nil {
			return err
		}
		key, err := keydir.Recombine(dir, with, pass.ask)
		if err != nil {
			return err
		}
		defer key.Wipe()
		text, err := keyfile.PrivatePEM(key)
		defer clear(text)
		if err == nil {
			err = atomicfile.Create(out, text, 0o600)
		}
		if err != nil {
			return err
		}
		warnf(cmd, "warning: %s is the whole private key, unencrypted. Whoever has it signs alone, with no threshold, policy or audit log, and no refresh undoes that", out)
		if *asJSON {
			return printJSON(cmd, map[string]string{"key": out})
		}
		printf(cmd, "%s", out)
		return nil
	}
	return cmd
}
