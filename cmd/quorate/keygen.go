package main

import (
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/admin/inspect"
	"github.com/quorate/quorate/internal/admin/keygen"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/keydir"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/protocol/mpcsign/pairwise"
)

func init() { register(newKeygenCommand) }

type keygenFlags struct {
	options                        keygen.Options
	dir, profile, params, imported string
	pass                           *passphrases
	json                           *bool
}

func newKeygenCommand() *cobra.Command {
	f := new(keygenFlags)
	cmd := &cobra.Command{
		Use:   "keygen --dir DIR --profile PROFILE --threshold T --signers N",
		Short: "Make a T-of-N key, with one home for each party",
		Long: `Keygen writes DIR/public.pem, DIR/group.json, and one home for each party, ready
to be carried to its machine. It never overwrites a key.

Every share passes through this machine. For a key that no machine ever sees,
use the ceremony of quorate roster.

Profiles, and who must not be corrupt in each:
  mpc          any one of the T who sign; for a small T
  async        either one of two servers; for people who approve when they can
  coordinator  the coordinator; the fastest, at any T`,
		Example: "  quorate keygen --dir keys --profile mpc --threshold 2 --signers 3",
		Args:    cobra.NoArgs,
		RunE:    func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	flags := cmd.Flags()
	dirFlag(cmd, &f.dir, "write the key into `DIR`")
	flags.StringVar(&f.profile, "profile", "", "the `PROFILE`: mpc, async or coordinator")
	flags.IntVar(&f.options.Threshold, "threshold", 0, "the number `T` of signers needed, at least 2")
	flags.IntVar(&f.options.Signers, "signers", 0, "the number `N` of signers, at most 255")
	flags.StringVar(&f.params, "params", mldsa.MLDSA65.Name, "the parameter `SET`: ML-DSA-44, ML-DSA-65 or ML-DSA-87")
	flags.StringVar(&f.imported, "import", "", "split `KEY`, and keep its public key: PKCS #8, a JWK or a seed, or - for standard input")
	flags.BoolVar(&f.options.NoDealer, "no-dealer", false, "have the parties draw the key together (mpc and async)")
	flags.BoolVar(&f.options.ExternalMu, "external-mu", false, "let clients send μ in place of a message, which hides the message from policies")
	flags.IntVar(&f.options.BasePort, "base-port", 0, "give the daemons loopback addresses from `PORT` up (default 7400)")
	f.pass, f.json = newPassphraseFlags(cmd), jsonFlag(cmd)
	require(cmd, "dir", "profile", "threshold", "signers")
	choices(cmd, "profile", string(group.ProfileMPC), string(group.ProfileAsync), string(group.ProfileCoordinator))
	choices(cmd, "params", mldsa.MLDSA44.Name, mldsa.MLDSA65.Name, mldsa.MLDSA87.Name)
	return cmd
}

func (f *keygenFlags) run(cmd *cobra.Command) (err error) {
	o := f.options
	if o.Profile, err = group.ParseProfile(f.profile); err != nil {
		return err
	}
	if cmd.Flags().Changed("params") {
		if o.Params, err = mldsa.ParamsByName(f.params); err != nil {
			return fault.Input(err)
		}
	}
	if cmd.Flags().Changed("import") {
		if o.Import, err = readPrivate(cmd, f.imported, o.Params); err != nil {
			return err
		}
		defer o.Import.Wipe()
	}
	if err := o.Check(f.dir); err != nil {
		return err
	}
	if o.Passphrase, err = f.pass.fresh(); err != nil {
		return err
	}
	defer clear(o.Passphrase)
	status := newStatusLine(cmd)
	o.Progress = status.show
	m, err := keygen.Run(cmd.Context(), f.dir, o)
	status.clear()
	if err != nil {
		return err
	}
	if o.Import != nil {
		original := f.imported
		if original == stdio {
			original = "the imported key"
		}
		warnf(cmd, "note: %s still signs by itself; destroy it, and every copy, once the group works", original)
	}
	if m.Profile == group.ProfileMPC {
		if err := pairwise.CheckMemory(m.Params(), m.Threshold, 0); err != nil {
			warnf(cmd, "warning: this group cannot sign as it is configured: %v", err)
		}
	}
	if *f.json {
		return printJSON(cmd, inspect.Summarize(m))
	}
	printf(cmd, "Made a %d-of-%d %s key, profile %s.", m.Threshold, m.Signers(), m.Params(), m.Profile)
	printf(cmd, "Public key: %s", filepath.Join(f.dir, keydir.PublicFile))
	printf(cmd, "Each home in %s goes to its own machine. To try it here: quorate sign --dir %[1]s FILE", f.dir)
	return nil
}
