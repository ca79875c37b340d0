package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/service/asyncclient"
	"github.com/quorate/quorate/internal/service/client"
)

func init() { register(newRequestCommand) }

func newRequestCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "request",
		Short: "Follow, fetch, cancel or carry a request (profile async)",
		Long: `These commands take the id that "quorate sign --no-wait" prints, or the first
eight or more digits of it while the request is open. A client sees its own
requests. A signer sees all, and may do anything here but cancel.`,
	}
	cmd.AddCommand(newRequestListCommand(), newRequestStatusCommand(), newRequestFetchCommand(),
		newRequestCancelCommand(), newRequestExportCommand(), newRequestDeliverCommand())
	return cmd
}

// fileRequest opens a request for job, and returns its id without waiting.
func fileRequest(cmd *cobra.Command, g *groupSigner, job request.Input) (id string, err error) {
	err = g.Client.Do(cmd.Context(), func(s *client.Session) error {
		if err := asyncclient.CheckProfile(s.Manifest); err != nil {
			return err
		}
		if s.Local != nil || len(g.Options.With) > 0 {
			return usagef(cmd, "--no-wait leaves the request with the servers for any signers to approve; give --home, and no --with")
		}
		r, err := s.Request(cmd.Context(), job, g.Options)
		if err != nil {
			return err
		}
		id = r.Hash().String()
		return asyncclient.New(s.Manifest, s.Dial).File(cmd.Context(), r, job.Message)
	})
	return id, err
}

// withServers runs use as the client or the signer whose home is --home.
func (t *target) withServers(cmd *cobra.Command, use func(*asyncclient.Client) error) error {
	c, err := t.client(cmd)
	if err != nil {
		return err
	}
	err = c.Do(cmd.Context(), func(s *client.Session) error {
		if err := asyncclient.CheckProfile(s.Manifest); err != nil {
			return err
		}
		return use(asyncclient.New(s.Manifest, s.Dial))
	})
	return errors.Join(err, c.Close())
}

// onRequest makes cmd take --home and one ID.
func onRequest(cmd *cobra.Command, run func(*asyncclient.Client, digest.Digest) error) *cobra.Command {
	t := homeFlags(cmd)
	cmd.Args = cobra.ExactArgs(1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return t.withServers(cmd, func(c *asyncclient.Client) error {
			id, err := c.Resolve(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			return run(c, id)
		})
	}
	return cmd
}

func printRequestState(cmd *cobra.Command, s *asyncclient.State) {
	printf(cmd, "%s  %s  \"%s\"  deadline %s  %s", s.ID, s.Outcome, s.Name, s.Deadline.UTC().Format(time.RFC3339), s.Progress)
}

func newRequestListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list --home HOME", Short: "List the open requests", Args: cobra.NoArgs}
	t, asJSON := homeFlags(cmd), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return t.withServers(cmd, func(c *asyncclient.Client) error {
			states, err := c.States(cmd.Context())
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
	cmd := &cobra.Command{Use: "status --home HOME ID", Short: "Show who has approved a request, or how it ended"}
	asJSON := jsonFlag(cmd)
	return onRequest(cmd, func(c *asyncclient.Client, id digest.Digest) error {
		state, err := c.State(cmd.Context(), id)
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
		Use:   "fetch --home HOME --out PATH ID",
		Short: "Fetch a request's signature",
		Long: `Fetch verifies a request's signature and writes it. The exit status is 1 if there
is none, or none yet. The servers keep it until 7 days after the deadline.`,
	}
	out := cmd.Flags().StringP("out", "o", "", "write the raw signature to `PATH`, or - for standard output")
	wait := cmd.Flags().Bool("wait", false, "wait until the request ends; interrupting this leaves it open")
	require(cmd, "out")
	return onRequest(cmd, func(c *asyncclient.Client, id digest.Digest) error {
		if *out == stdio && isTerminal(cmd.OutOrStdout()) {
			return usagef(cmd, "the signature is binary and cannot go to a terminal; name a file with --out")
		}
		state, err := c.State(cmd.Context(), id)
		if err == nil && *wait {
			status := newStatusLine(cmd)
			state, err = c.Wait(cmd.Context(), state, func(s *asyncclient.State) { status.show(s.Progress.String()) })
			status.clear()
		}
		if err == nil {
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
		return err
	})
}

func newRequestCancelCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "cancel --home HOME ID", Short: "Cancel a request, which makes its approvals useless"}
	return onRequest(cmd, func(c *asyncclient.Client, id digest.Digest) error {
		if err := c.Cancel(cmd.Context(), id); err != nil {
			return err
		}
		printf(cmd, "cancelled %s", id)
		return nil
	})
}

func newRequestExportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "export --home HOME --out PATH ID",
		Short: "Write a request to a file, for a signer with no network",
		Long: `Export writes an open request, the servers' one-time keys and the message to one
text file, which "quorate pending", "approve" and "deny" take in place of an id.
The same file serves every signer.`,
	}
	out := cmd.Flags().StringP("out", "o", "", "write the request to `PATH`, or - for standard output")
	require(cmd, "out")
	return onRequest(cmd, func(c *asyncclient.Client, id digest.Digest) error {
		papers, _, err := c.Papers(cmd.Context(), id, true)
		if err != nil {
			return err
		}
		if papers.Message == nil && !papers.Request.External {
			warnf(cmd, "note: the message is too long to go in the file; carry it too, for quorate approve --message")
		}
		if err = writeOutput(cmd, *out, papers.Encode()); err == nil && *out != stdio {
			printf(cmd, "%s", *out)
		}
		return err
	})
}

func newRequestDeliverCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "deliver --home HOME FILE...",
		Short: "Send approvals or denials from files to the servers",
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
