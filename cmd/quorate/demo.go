package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/admin/keygen"
	"github.com/quorate/quorate/internal/admin/local"
	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/home/keydir"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/pki/keyfile"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
)

func init() { register(newDemoCommand) }

func newDemoCommand() *cobra.Command {
	var out, profile string
	cmd := &cobra.Command{
		Use:   "demo FILE",
		Short: "Make a throwaway key, sign FILE with a quorum, and show that fewer cannot",
		Long: `Demo makes a throwaway key (2-of-3 in profile mpc, 3-of-5 in the others), signs
FILE with just enough shares, and shows that one fewer cannot. In mpc it first
signs with all three, as a group that is well does. It then erases the shares,
and leaves the public key and the signature in a new directory.`,
		Args: cobra.ExactArgs(1),
	}
	cmd.Flags().StringVar(&out, "out", "", "leave the results in `DIR` (default quorate-demo, numbered if that exists)")
	cmd.Flags().StringVar(&profile, "profile", string(group.ProfileMPC), "the `PROFILE`: mpc, async or coordinator")
	choices(cmd, "profile", string(group.ProfileMPC), string(group.ProfileAsync), string(group.ProfileCoordinator))
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		d := demo{cmd: cmd, file: args[0], out: out, plan: group.Plan{Threshold: 3, Signers: 5}, status: newStatusLine(cmd)}
		var err error
		if d.plan.Profile, err = group.ParseProfile(profile); err != nil {
			return err
		}
		if d.plan.Profile == group.ProfileMPC {
			d.plan.Threshold, d.plan.Signers = 2, 3
		}
		if d.out == "" {
			d.out = unusedName("quorate-demo")
		}
		if err := keydir.CheckUnused(d.out); err != nil {
			return err
		}
		if d.message, err = request.OpenFile(d.file); err != nil {
			return err
		}
		defer func() { _ = d.message.Close() }()
		if d.keys, err = os.MkdirTemp("", "quorate-demo-*"); err != nil {
			return atomicfile.Explain(os.TempDir(), err)
		}
		err = d.run()
		return errors.Join(err, atomicfile.Erase(d.keys))
	}
	return cmd
}

func unusedName(base string) string {
	for n, name := 2, base; ; n, name = n+1, fmt.Sprintf("%s-%d", base, n) {
		if _, err := os.Lstat(name); err != nil {
			return name
		}
	}
}

type demo struct {
	cmd             *cobra.Command
	file, out, keys string
	plan            group.Plan
	message         *request.Message
	status          *statusLine
	steps           int
}

func (d *demo) say(format string, args ...any) {
	d.status.clear()
	printf(d.cmd, format, args...)
}

func (d *demo) step(format string, args ...any) {
	d.steps++
	d.say("%d. %s", d.steps, fmt.Sprintf(format, args...))
}

func (d *demo) run() error {
	defer d.status.clear()
	m, err := keygen.Run(d.cmd.Context(), d.keys, keygen.Options{Plan: d.plan, Progress: d.status.show})
	if err != nil {
		return err
	}
	d.step("Made a %d-of-%d %s key, profile %s. Every party runs in this process.", m.Threshold, m.Signers(), m.Params(), m.Profile)

	if m.Profile == group.ProfileMPC {
		if _, err := d.show(m); err != nil {
			return err
		}
	}
	// Signers 1, 3, … are exactly a quorum. The others lose their homes.
	for i := 2; i <= m.Signers(); i += 2 {
		if err := d.lose(i); err != nil {
			return err
		}
	}
	signed, err := d.show(m)
	if err != nil {
		return err
	}

	if err := d.lose(m.Signers()); err != nil {
		return err
	}
	if _, err = d.sign(); err == nil {
		return errors.New("fewer than T signers made a signature; do not use this build")
	} else if !errors.Is(err, transport.ErrNoQuorum) {
		return err
	}
	d.step("With only %d of the shares, signing fails: %v", m.Threshold-1, err)
	return d.leave(m, signed.Signature)
}

// show has the signers that are left sign, and says how that went.
func (d *demo) show(m *group.Manifest) (*client.Result, error) {
	start := time.Now()
	signed, err := d.sign()
	if err != nil {
		return nil, err
	}
	engine := ""
	if m.Profile == group.ProfileMPC {
		if engine = ", with the majority engine"; len(signed.Signers) == m.Threshold {
			engine = ", on their own, with the pairwise engine"
		}
	}
	d.step("Signers %v signed %s in %v%s: %d bytes, verified.", signed.Signers, d.file, time.Since(start).Round(time.Millisecond), engine, len(signed.Signature))
	return signed, nil
}

func (d *demo) lose(signer int) error {
	return atomicfile.Erase(filepath.Join(d.keys, group.Signer(signer).String()))
}

func (d *demo) sign() (*client.Result, error) {
	c, err := local.Open(d.keys, local.Options{})
	if err != nil {
		return nil, err
	}
	defer func() { _ = c.Close() }()
	options := client.Options{Progress: func(p party.Progress) { d.status.show(progressText(p)) }}
	return c.Sign(d.cmd.Context(), request.Input{Message: d.message}, options)
}

func (d *demo) leave(m *group.Manifest, signature []byte) error {
	publicPath, signaturePath := filepath.Join(d.out, keydir.PublicFile), filepath.Join(d.out, filepath.Base(d.file)+".sig")
	public, err := keyfile.PublicPEM(m.Key.VerifyingKey)
	if err != nil {
		return err
	}
	if err := atomicfile.MkdirAll(d.out); err != nil {
		return err
	}
	if err := atomicfile.Create(signaturePath, signature, 0o644); err != nil {
		return err
	}
	if err := atomicfile.Create(publicPath, public, 0o644); err != nil {
		return errors.Join(err, os.Remove(signaturePath))
	}
	d.step("It is an ordinary FIPS 204 signature. Check it with either (OpenSSL 3.5 or later):")
	d.say("   quorate verify --pub %s --sig %s %s", publicPath, signaturePath, d.file)
	d.say("   openssl pkeyutl -verify -rawin -pubin -inkey %s -sigfile %s -in %s", publicPath, signaturePath, d.file)
	return nil
}
