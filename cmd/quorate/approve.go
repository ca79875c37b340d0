package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/service/approvals"
	"github.com/quorate/quorate/internal/service/approvals/approvalpage"
	"github.com/quorate/quorate/internal/service/approvals/review"
	"github.com/quorate/quorate/internal/service/asyncclient"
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
	// several says that the command names more than one request, or a batch.
	several bool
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
	cmd.Flags().StringVarP(&f.out, "out", "o", "", "async: write the decision to `PATH` and do not send it (for a request file: FILE.signer-N by default)")
	return f
}

func newApproveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "approve --home HOME (ID... | BATCH | FILE | --page)",
		Short: "Review a request and approve it",
		Long: `Approve shows a request and its message, asks, and sends this signer's approval.
It cannot be taken back. Given several ids, or a batch's name from "quorate
pending", it shows them all and asks once. With --page it serves a page on this
machine, at which to review, approve and deny in a browser.

In profile async, given a FILE from "quorate request export", it uses no network,
and writes the approval to a file for "quorate request deliver".`,
		Example: `  quorate approve --home signer-2 4be1c0a7
  quorate approve --home signer-2 /media/usb/release.request
  quorate approve --home signer-2 --page`,
		Args: cobra.ArbitraryArgs,
	}
	f := decidingFlags(cmd)
	own := copyFlags(cmd)
	yes := cmd.Flags().BoolP("yes", "y", false, "do not ask; an ID or BATCH must then be given in full")
	page := cmd.Flags().Bool("page", false, "serve the approvers' page until interrupted")
	listen := cmd.Flags().String("listen", "127.0.0.1:0", "the page's loopback `ADDRESS`; port 0 is any free one")
	for _, flag := range []string{"yes", "out", "message", "content", "json"} {
		cmd.MarkFlagsMutuallyExclusive("page", flag)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		switch {
		case *page == (len(args) > 0):
			return usagef(cmd, "give a request's ID, a request FILE or --page; quorate pending lists the ids")
		case !*page && cmd.Flags().Changed("listen"):
			return usagef(cmd, "--listen goes with --page")
		case *page:
			return f.servePage(cmd, *listen)
		}
		return f.withApprover(func(a *approver) error {
			return own.open(func() error { return f.approve(cmd, a, args, own, *yes) })
		})
	}
	return cmd
}

func (f *deciding) approve(cmd *cobra.Command, a *approver, names []string, own *copies, yes bool) error {
	candidates, err := f.find(cmd, a, names, own.opened == nil)
	if err != nil {
		return err
	}
	if len(candidates) > 1 && own.message+own.content != "" {
		return usagef(cmd, "--message and --content take one request at a time")
	}
	// A client could make two requests, or batches, whose names begin alike.
	if yes && candidates[0].Progress != nil && slices.ContainsFunc(names, func(name string) bool {
		return len(strings.TrimPrefix(strings.ToLower(strings.TrimSpace(name)), approvals.BatchPrefix)) != 2*digest.Size
	}) {
		return usagef(cmd, "--yes needs the whole id of the request that you reviewed")
	}
	for _, c := range candidates {
		sheet, err := a.review(cmd, c, own)
		if err != nil {
			return err
		}
		if err := sheet.Print(cmd.ErrOrStderr(), time.Now()); err != nil {
			return err
		}
		if sheet.Obstacle != "" && !yes {
			return fault.Refused(errors.New(sheet.Obstacle.String()))
		}
	}
	if !yes {
		if err := confirmApproval(cmd, len(candidates)); err != nil {
			return err
		}
	}
	return f.decide(cmd, a, candidates, "approved", func(c *candidate) (*async.Envelope, error) {
		if a.async != nil {
			return a.async.Approve(cmd.Context(), c.papers, own.opened)
		}
		return nil, a.operator.Approve(cmd.Context(), c.Request.Hash(), own.opened)
	})
}

func confirmApproval(cmd *cobra.Command, requests int) error {
	question := "Approve?"
	if requests > 1 {
		question = fmt.Sprintf("Approve all %d?", requests)
	}
	_, _ = fmt.Fprint(cmd.ErrOrStderr(), question, " It cannot be taken back. [y/N] ")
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
		Use:   "deny --home HOME (ID... | BATCH | FILE)",
		Short: "Deny a request",
		Long: `Deny tells the client and the other signers that this signer will not approve a
request. It is final. The request ends once fewer than T signers are left.`,
		Example: `  quorate deny --home signer-2 --reason "not the tagged build" 4be1c0a7`,
		Args:    cobra.MinimumNArgs(1),
	}
	f := decidingFlags(cmd)
	reason := cmd.Flags().String("reason", "", "`TEXT` for the client and the other signers")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return f.withApprover(func(a *approver) error {
			candidates, err := f.find(cmd, a, args, false)
			if err != nil {
				return err
			}
			return f.decide(cmd, a, candidates, "denied", func(c *candidate) (*async.Envelope, error) {
				if a.async != nil {
					return a.async.Deny(cmd.Context(), c.papers, *reason)
				}
				return nil, a.operator.Deny(cmd.Context(), c.Request.Hash(), *reason)
			})
		})
	}
	return cmd
}

// find returns the named requests, which this signer must have yet to answer. Of
// a batch it takes those that are so. It also settles where the answer goes.
func (f *deciding) find(cmd *cobra.Command, a *approver, names []string, withMessage bool) (candidates []*candidate, err error) {
	if f.out != "" && a.async == nil {
		return nil, fmt.Errorf("cannot use --out: %w", asyncclient.CheckProfile(a.manifest))
	}
	f.several = len(names) > 1 || isBatch(names[0])
	var answered error
	for _, name := range names {
		members := []string{name}
		if isBatch(name) {
			batch, err := a.batch(cmd.Context(), name)
			if err != nil {
				return nil, err
			}
			members = nil
			for _, sheet := range batch {
				members = append(members, sheet.ID)
			}
		}
		for _, member := range members {
			c, err := a.find(cmd.Context(), member, withMessage)
			if err != nil {
				return nil, err
			}
			if c.Progress == nil && f.out == "" {
				f.out = name + "." + a.party.String()
			}
			named := slices.ContainsFunc(candidates, func(other *candidate) bool { return other.Request.Hash() == c.Request.Hash() })
			if answered = c.CheckUndecided(a.party); answered != nil && !isBatch(name) {
				return nil, answered
			} else if answered == nil && !named {
				candidates = append(candidates, c)
			}
		}
	}
	if candidates == nil {
		return nil, answered
	}
	return candidates, f.checkOut(cmd)
}

func (f *deciding) checkOut(cmd *cobra.Command) error {
	switch _, err := os.Lstat(f.out); {
	case f.out == "":
		return nil
	case f.several:
		return usagef(cmd, "--out and request files take one request at a time")
	case f.out == stdio && *f.json:
		return usagef(cmd, "the decision cannot share standard output with --json; name a file with --out")
	case f.out != stdio && err == nil:
		return fault.Input(fmt.Errorf("%s exists already; deliver or remove it, or name another file with --out", f.out))
	}
	return nil
}

// decide makes one decision on each request, and goes on if one fails. In profile
// async, answer returns what is to be sent.
func (f *deciding) decide(cmd *cobra.Command, a *approver, candidates []*candidate, decision string, answer func(*candidate) (*async.Envelope, error)) error {
	var errs []error
	results := []decided{}
	for _, c := range candidates {
		result, about := decided{Request: c.Request.Hash().String(), Decision: decision, File: f.out}, ""
		if f.several {
			about = fmt.Sprintf("%s \"%s\": ", c.Request.Hash().Short(), review.Text(c.Request.Name))
		}
		e, err := answer(c)
		if err == nil {
			result.Progress, err = f.send(cmd, a, c, e)
		}
		switch {
		case err != nil:
			errs = append(errs, fmt.Errorf("%s%w", about, err))
		case *f.json:
			results = append(results, result)
		case f.out == "":
			printf(cmd, "%s%s; the request has %s", about, decision, result.Progress)
		case f.out != stdio:
			printf(cmd, "%s; take %s to a machine with a network, and run quorate request deliver", decision, f.out)
		}
	}
	if *f.json && f.several {
		errs = append(errs, printJSON(cmd, results))
	} else if len(results) == 1 {
		errs = append(errs, printJSON(cmd, results[0]))
	}
	return errors.Join(errs...)
}

func (f *deciding) send(cmd *cobra.Command, a *approver, c *candidate, e *async.Envelope) (*review.Progress, error) {
	switch {
	case a.async == nil:
		state, err := a.operator.State(cmd.Context(), c.Request.Hash())
		if err != nil {
			return nil, err
		}
		return state.Progress, nil
	case f.out == "":
		return a.async.Deliver(cmd.Context(), c.Request, e)
	case f.out == stdio:
		return nil, writeOutput(cmd, stdio, e.Encode())
	}
	return nil, atomicfile.Create(f.out, e.Encode(), 0o644)
}

func (t *target) servePage(cmd *cobra.Command, address string) (err error) {
	home, err := t.unlockHome()
	if err != nil {
		return err
	}
	desk, err := approvals.OpenDesk(home, func() (*approvals.Reviewer, func() error, error) {
		a, release, err := openApprover(home)
		if err != nil {
			return nil, nil, err
		}
		return a.reviewer, release, nil
	})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, desk.Close()) }()
	page, err := approvalpage.Listen(address, desk)
	if err != nil {
		return fault.Input(err)
	}
	warnf(cmd, "open this address in a browser on this machine; it works once. Press Ctrl-C to stop.")
	printf(cmd, "%s", page.URL())
	return page.Serve(cmd.Context())
}
