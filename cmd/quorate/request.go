package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/asyncclient"
	"github.com/quorate/quorate/internal/service/client"
)

func init() { register(newRequestCommand) }

func newRequestCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "request",
		Short: "Follow, fetch, cancel or carry a request",
		Long: `These commands take the id that "quorate sign --no-wait" prints, or the first
eight or more digits of it while the request is open. A client sees its own
requests. A signer sees all, and may do anything here but cancel.`,
	}
	cmd.AddCommand(newRequestListCommand(), newRequestStatusCommand(), newRequestFetchCommand(),
		newRequestCancelCommand(), newRequestExportCommand(), newRequestDeliverCommand())
	return cmd
}

// withClient runs use as the client or the signer whose home is --home, or as the
// client of --dir.
func (t *target) withClient(cmd *cobra.Command, use func(*client.Client) error) error {
	c, err := t.client(cmd)
	if err != nil {
		return err
	}
	err = use(c)
	return errors.Join(t.adviseIfDown(err), c.Close())
}

// withKeeper is withClient for calls to the parties that keep the requests.
func (t *target) withKeeper(cmd *cobra.Command, use func(filed.Keeper) error) error {
	return t.withClient(cmd, func(c *client.Client) error {
		return c.Do(cmd.Context(), func(s *client.Session) error { return use(s.Keeper()) })
	})
}

// withServers is withClient for what only profile async has.
func (t *target) withServers(cmd *cobra.Command, use func(*asyncclient.Client) error) error {
	return t.withClient(cmd, func(c *client.Client) error {
		return c.Do(cmd.Context(), func(s *client.Session) error {
			if err := asyncclient.CheckProfile(s.Manifest); err != nil {
				return err
			}
			return use(asyncclient.New(s.Manifest, s.Dial))
		})
	})
}

// onRequest makes cmd take --home or --dir, and one ID.
func onRequest(cmd *cobra.Command, run func(*client.Client, digest.Digest) error) *cobra.Command {
	t := targetFlags(cmd)
	cmd.Args = cobra.ExactArgs(1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return t.withClient(cmd, func(c *client.Client) error {
			id, err := resolveID(cmd, c, args[0])
			if err != nil {
				return err
			}
			return run(c, id)
		})
	}
	return cmd
}

func resolveID(cmd *cobra.Command, c *client.Client, text string) (id digest.Digest, err error) {
	err = c.Do(cmd.Context(), func(s *client.Session) (err error) {
		id, err = filed.Resolve(cmd.Context(), text, s.Keeper().List)
		return err
	})
	return id, err
}

func printRequestState(cmd *cobra.Command, s *filed.State) {
	printf(cmd, "%s  %s  \"%s\"  deadline %s  %s", s.ID, s.Outcome, s.Name, s.Deadline.UTC().Format(time.RFC3339), s.Progress)
}

func newRequestListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list (--dir DIR | --home HOME)", Short: "List the open requests", Args: cobra.NoArgs}
	t, asJSON := targetFlags(cmd), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return t.withKeeper(cmd, func(k filed.Keeper) error {
			states, err := filed.EachOpen(cmd.Context(), k, k.State)
			// A member that lags may list one that has ended.
			states = slices.DeleteFunc(states, func(s *filed.State) bool { return s.Outcome != request.Open })
			if err == nil && *asJSON {
				return printJSON(cmd, states)
			}
			for _, s := range states {
				printRequestState(cmd, s)
			}
			return err
		})
	}
	return cmd
}

func newRequestStatusCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "status (--dir DIR | --home HOME) ID", Short: "Show who has approved a request, or how it ended"}
	asJSON := jsonFlag(cmd)
	return onRequest(cmd, func(c *client.Client, id digest.Digest) error {
		state, err := c.Fetch(cmd.Context(), id, nil)
		switch {
		case err != nil:
			return err
		case *asJSON:
			return printJSON(cmd, state)
		}
		printRequestState(cmd, state)
		if state.Detail != "" {
			printf(cmd, "%s", state.Detail)
		}
		return nil
	})
}

func newRequestFetchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "fetch (--dir DIR | --home HOME) --out PATH ID",
		Short: "Fetch a request's signature",
		Long: `Fetch verifies a request's signature and writes it. The exit status is 1 if there
is none, or none yet. The group keeps it until 7 days after the deadline.`,
	}
	out := cmd.Flags().StringP("out", "o", "", "write the raw signature to `PATH`, or - for standard output")
	wait := cmd.Flags().Bool("wait", false, "wait until the request ends; interrupting this leaves it open")
	var receipt bool
	receiptFlag(cmd, &receipt)
	require(cmd, "out")
	return onRequest(cmd, func(c *client.Client, id digest.Digest) error {
		if *out == stdio && receipt {
			return usagef(cmd, "the receipt goes beside the signature; name that with --out")
		}
		if *out == stdio && isTerminal(cmd.OutOrStdout()) {
			return usagef(cmd, "the signature is binary and cannot go to a terminal; name a file with --out")
		}
		var show func(*filed.State)
		status := newStatusLine(cmd)
		if *wait {
			show = func(s *filed.State) { status.show(s.Progress.String()) }
		}
		state, err := c.Fetch(cmd.Context(), id, show)
		if status.clear(); err == nil {
			err = state.Err()
		}
		if err != nil {
			return err
		}
		if state.Signature == nil {
			return fault.Refused(fmt.Errorf("the request is still open, with %s; fetch it later, or give --wait", state.Progress))
		}
		if err = writeOutput(cmd, *out, state.Signature); err == nil && *out != stdio {
			printf(cmd, "%s", *out)
		}
		if err == nil && receipt {
			err = writeReceipt(cmd, c, resultOf(state), strings.TrimSuffix(*out, formatSuffixes[formatRaw])+receiptSuffix)
		}
		return err
	})
}

func newRequestCancelCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "cancel (--dir DIR | --home HOME) ID", Short: "Cancel a request, which makes its approvals useless"}
	return onRequest(cmd, func(c *client.Client, id digest.Digest) error {
		if err := c.Do(cmd.Context(), func(s *client.Session) error { return s.Keeper().Cancel(cmd.Context(), id) }); err != nil {
			return err
		}
		printf(cmd, "cancelled %s", id)
		return nil
	})
}

func newRequestExportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "export --home HOME --out PATH ID",
		Short: "Write a request to a file, for a signer with no network (profile async)",
		Long: `Export writes an open request, the servers' one-time keys and the message to one
text file, which "quorate pending", "approve" and "deny" take in place of an id.
The same file serves every signer.`,
		Args: cobra.ExactArgs(1),
	}
	out := cmd.Flags().StringP("out", "o", "", "write the request to `PATH`, or - for standard output")
	require(cmd, "out")
	t := targetFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return t.withServers(cmd, func(c *asyncclient.Client) error { return exportRequest(cmd, c, args[0], *out) })
	}
	return cmd
}

func exportRequest(cmd *cobra.Command, c *asyncclient.Client, name, out string) error {
	id, err := filed.Resolve(cmd.Context(), name, c.List)
	if err != nil {
		return err
	}
	papers, _, err := c.Papers(cmd.Context(), id, true)
	if err != nil {
		return err
	}
	if papers.Message == nil && !papers.Request.External {
		warnf(cmd, "note: the message is too long to go in the file; carry it too, for quorate approve --message")
	}
	if err = writeOutput(cmd, out, papers.Encode()); err == nil && out != stdio {
		printf(cmd, "%s", out)
	}
	return err
}

func newRequestDeliverCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "deliver --home HOME FILE...",
		Short: "Send approvals or denials from files to the servers (profile async)",
		Args:  cobra.MinimumNArgs(1),
	}
	t := homeFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, files []string) error {
		return t.withServers(cmd, func(c *asyncclient.Client) error {
			var errs []error
			for _, file := range files {
				if err := deliverFile(cmd, c, file); err != nil {
					errs = append(errs, fmt.Errorf("cannot deliver %s: %w", file, err))
				}
			}
			return errors.Join(errs...)
		})
	}
	return cmd
}

func deliverFile(cmd *cobra.Command, c *asyncclient.Client, file string) error {
	data, err := textfile.ReadRaw(file, async.MaxDecisionFile)
	if err != nil {
		return err
	}
	e, err := async.DecodeEnvelope(data)
	if err != nil {
		return err
	}
	progress, err := c.Deliver(cmd.Context(), e)
	if err == nil {
		printf(cmd, "delivered %s; the request has %s", file, progress)
	}
	return err
}
