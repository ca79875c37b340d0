package main

import (
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/service/daemon"
	"github.com/quorate/quorate/internal/service/daemon/process"
)

func init() { register(newServeCommand) }

func newServeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve --home HOME",
		Short: "Run one party as a daemon",
		Long: `Run the signer, coordinator or server whose home is HOME, until SIGTERM or
SIGINT. Addresses come from config.toml in the home, which SIGHUP reads again.
Changes to policy.toml apply at once. The log goes to standard error.`,
		Example: "  quorate serve --home keys/signer-1",
		Args:    cobra.NoArgs,
	}
	t := homeFlags(cmd)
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
		home, err := t.unlockHome()
		if err != nil {
			return err
		}
		return daemon.Run(cmd.Context(), home, daemon.Options{Log: log, Level: level, Listen: *listen, Monitor: *monitor})
	}
	return cmd
}
