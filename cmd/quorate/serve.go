package main

import (
	"errors"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/service/daemon"
	"github.com/quorate/quorate/internal/service/daemon/process"
)

func init() { register(newServeCommand) }

func newServeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve (--home HOME... | --homes DIR)",
		Short: "Run a party of one key or of many as a daemon",
		Long: `Run the signer, coordinator or server whose home is HOME, until SIGTERM or
SIGINT. Addresses come from config.toml in the home, which SIGHUP reads again.
Changes to policy.toml apply at once. The log goes to standard error.

For many keys, repeat --home, or give a directory of homes, which SIGHUP also reads
again. Homes with the same listen address share that port, and all share --memory.`,
		Example: "  quorate serve --home keys/signer-1\n  quorate serve --homes /var/lib/quorate --listen :7400",
		Args:    cobra.NoArgs,
	}
	pass := passphraseFlags(cmd)
	paths := cmd.Flags().StringArray("home", nil, "act as the party whose home is `HOME` (repeatable)")
	dirs := cmd.Flags().StringArray("homes", nil, "serve every home in `DIR` (repeatable)")
	_ = cmd.MarkFlagDirname("home") // fails only for a flag that does not exist
	_ = cmd.MarkFlagDirname("homes")
	cmd.MarkFlagsOneRequired("home", "homes")
	memory := cmd.Flags().String("memory", "", "let the MPC runs of many homes take this `SIZE` together, such as 1GiB")
	listen := cmd.Flags().String("listen", "", "listen for peers and clients on `HOST:PORT`, whatever config.toml says")
	monitor := cmd.Flags().String("monitor", "", "serve /metrics, /healthz and /readyz on `HOST:PORT`")
	asJSON := cmd.Flags().Bool("json", false, "write the log as JSON lines")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		for _, address := range []string{*listen, *monitor} {
			if err := config.CheckAddress(address); address != "" && err != nil {
				return err
			}
		}
		if err := process.ForbidDumps(); err != nil {
			return err
		}
		level := new(slog.LevelVar)
		options := &slog.HandlerOptions{Level: level}
		log := slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), options))
		if *asJSON {
			log = slog.New(slog.NewJSONHandler(cmd.ErrOrStderr(), options))
		}
		o := daemon.Options{Log: log, Level: level, Listen: *listen, Monitor: *monitor}
		if len(*paths) != 1 || len(*dirs) > 0 {
			homes := daemon.Homes{Paths: *paths, Dirs: *dirs, Passphrase: pass.ask}
			if *memory != "" {
				var err error
				if homes.Memory, err = config.ParseMemory(*memory); err != nil {
					return err
				}
			}
			return daemon.RunMany(cmd.Context(), homes, o)
		}
		if *memory != "" {
			return fault.Input(errors.New("--memory is for many homes; for one, set memory under [pool] in its config.toml"))
		}
		home, err := (&target{home: (*paths)[0], pass: pass}).unlockHome()
		if err != nil {
			return err
		}
		return daemon.Run(cmd.Context(), home, o)
	}
	return cmd
}
