package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/service/approvals/review"
)

func init() {
	register(newApproveCommand)
	register(newDenyCommand)
}

// deciding holds the flags that approve and deny share.
type deciding struct {
	*target
	out  string
	json *bool
}

// decided is what approve and deny print with --json.
type decided struct {
	Request  string           `json:"request"`
	Decision string           `json:"decision"`
	File     string           `json:"file,omitempty"`
	Progress *review.Progress `json:"progress,omitempty"`
}

func decidingFlags(cmd *cobra.Command) *deciding {
	f := &deciding{target: homeFlags(cmd), json: jsonFlag(cmd)}
	cmd.Flags().StringVarP(&f.out, "out", "o", "", "write the decision to `PATH` and do not send it (for a request file: FILE.signer-N by default)")
	return f
}

func newApproveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "approve --home HOME (ID | FILE | --page)",
		Short: "Review a request and approve it (profile async)",
		Long: `Approve shows a request and its message, asks, and sends this signer's approval.
That is the signer's whole part, and it cannot be taken back.

Given a FILE from "quorate request export", it uses no network, and writes the
approval to a file for "quorate request deliver". With --page it serves a page
on this machine, at which to review, approve and deny in a browser.`,
		Example: `  quorate approve --home signer-2 4be1c0a7
  quorate approve --home signer-2 /media/usb/release.request
  quorate approve --home signer-2 --page`,
		Args: cobra.MaximumNArgs(1),
	}
	f := decidingFlags(cmd)
	own := copyFlags(cmd)
	yes := cmd.Flags().BoolP("yes", "y", false, "do not ask; the ID must then be given in full")
	page := cmd.Flags().Bool("page", false, "serve the approvers' page until interrupted")
	listen := cmd.Flags().String("listen", "127.0.0.1:0", "the page's loopback `ADDRESS`; port 0 is any free one")
	for _, flag := range []string{"yes", "out", "message", "content", "json"} {
		cmd.MarkFlagsMutuallyExclusive("page", flag)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		switch {
		case *page == (len(args) == 1):
			return usagef(cmd, "give a request's ID, a request FILE or --page; quorate pending lists the ids")
		case !*page && cmd.Flags().Changed("listen"):
			return usagef(cmd, "--listen goes with --page")
		}
		return f.withApprover(func(a *approver) error {
			if *page {
				return servePage(cmd, a, *listen)
			}
			return own.open(func() error { return f.approve(cmd, a, args[0], own, *yes) })
		})
	}
	return cmd
}

func (f *deciding) approve(cmd *cobra.Command, a *approver, name string, own *copies, yes bool) error {
	c, err := f.find(cmd, a, name, own.opened == nil)
	if err != nil {
		return err
	}
	sheet, err := a.review(cmd, c, own)
	if err != nil {
		return err
	}
	// A client could make two requests whose ids begin alike.
	if yes && c.progress != nil && len(strings.TrimSpace(name)) != len(sheet.ID) {
		return usagef(cmd, "--yes needs the whole id of the request that you reviewed")
	}
	if err := sheet.Print(cmd.ErrOrStderr(), time.Now()); err != nil {
		return err
	}
	if !yes {
		if sheet.Obstacle != "" {
			return fault.Refused(errors.New(sheet.Obstacle.String()))
		}
		if err := confirmApproval(cmd); err != nil {
			return err
		}
	}
	e, err := a.Approve(cmd.Context(), c.papers, own.opened)
	if err != nil {
		return err
	}
	return f.send(cmd, a, e, "approved")
}

func confirmApproval(cmd *cobra.Command) error {
	_, _ = fmt.Fprint(cmd.ErrOrStderr(), "Approve? It cannot be taken back. [y/N] ")
	lines := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(cmd.InOrStdin()).ReadString('\n')
		lines <- line
	}()
	var line string
	select {
	case line = <-lines:
	case <-cmd.Context().Done():
		return context.Cause(cmd.Context())
	}
	if line == "" {
		_, _ = fmt.Fprintln(cmd.ErrOrStderr())
		return fault.Input(errors.New("there is no answer on standard input, so nothing was approved; in a script, give --yes"))
	}
	if answer := strings.ToLower(strings.TrimSpace(line)); answer != "y" && answer != "yes" {
		return fault.Refused(errors.New("nothing was approved; quorate deny tells the client so"))
	}
	return nil
}

func newDenyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "deny --home HOME (ID | FILE)",
		Short: "Deny a request (profile async)",
		Long: `Deny tells the client and the other signers that this signer will not approve a
request. It is final. The request ends once fewer than T signers are left.`,
		Example: `  quorate deny --home signer-2 --reason "not the tagged build" 4be1c0a7`,
		Args:    cobra.ExactArgs(1),
	}
	f := decidingFlags(cmd)
	reason := cmd.Flags().String("reason", "", "`TEXT` for the client and the other signers")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return f.withApprover(func(a *approver) error {
			c, err := f.find(cmd, a, args[0], false)
			if err != nil {
				return err
			}
			e, err := a.Deny(cmd.Context(), c.papers, *reason)
			if err != nil {
				return err
			}
			return f.send(cmd, a, e, "denied")
		})
	}
	return cmd
}

// find is approver.find for a request that this signer has yet to answer. It also
// settles where the answer goes.
func (f *deciding) find(cmd *cobra.Command, a *approver, name string, withMessage bool) (*candidate, error) {
	c, err := a.find(cmd.Context(), name, withMessage)
	if err != nil {
		return nil, err
	}
	if c.progress == nil && f.out == "" {
		f.out = name + "." + a.party.String()
	}
	if f.out == stdio && *f.json {
		return nil, usagef(cmd, "the decision cannot share standard output with --json; name a file with --out")
	}
	if _, err := os.Lstat(f.out); err == nil && f.out != stdio {
		return nil, fault.Input(fmt.Errorf("%s exists already; deliver or remove it, or name another file with --out", f.out))
	}
	if c.progress != nil {
		err = a.CheckUndecided(c.progress)
	}
	return c, err
}

func (f *deciding) send(cmd *cobra.Command, a *approver, e *async.Envelope, decision string) (err error) {
	result := decided{Request: e.Request.String(), Decision: decision, File: f.out}
	switch f.out {
	case "":
		result.Progress, err = a.Client().Deliver(cmd.Context(), e)
	case stdio:
		return writeOutput(cmd, stdio, e.Encode())
	default:
		err = atomicfile.Create(f.out, e.Encode(), 0o644)
	}
	switch {
	case err != nil:
		return err
	case *f.json:
		return printJSON(cmd, result)
	case f.out == "":
		printf(cmd, "%s; the request has %s", decision, result.Progress)
	default:
		printf(cmd, "%s; take %s to a machine with a network, and run quorate request deliver", decision, f.out)
	}
	return nil
}

func servePage(cmd *cobra.Command, a *approver, address string) error {
	page, err := a.reviewer.Page(address)
	if err != nil {
		return fault.Input(err)
	}
	warnf(cmd, "open this address in a browser on this machine; it works once. Press Ctrl-C to stop.")
	printf(cmd, "%s", page.URL())
	return page.Serve(cmd.Context())
}
