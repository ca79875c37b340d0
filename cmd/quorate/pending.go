package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/service/approvals"
	"github.com/quorate/quorate/internal/service/approvals/review"
	"github.com/quorate/quorate/internal/service/asyncsvc"
	"github.com/quorate/quorate/internal/service/node"
	"github.com/quorate/quorate/internal/transport"
)

func init() { register(newPendingCommand) }

func newPendingCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "pending --home HOME [ID | FILE]",
		Short: "List the requests that wait for approval, or show one (profile async)",
		Long: `Pending lists the open requests. Given one, by its id or as a request file, it
checks the message against the request and shows it too: as text, or as the
fields of a certificate or CRL. Hidden characters are shown as marks.`,
		Example: `  quorate pending --home signer-2
  quorate pending --home signer-2 --save-message release.tar.gz 4be1c0a7`,
		Args: cobra.MaximumNArgs(1),
	}
	t, asJSON, own := homeFlags(cmd), jsonFlag(cmd), copyFlags(cmd)
	save := cmd.Flags().String("save-message", "", "write the checked message to a new file at `PATH`")
	cmd.MarkFlagsMutuallyExclusive("message", "save-message")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 && own.message+own.content+*save != "" {
			return usagef(cmd, "--message, --content and --save-message need a request's ID or FILE")
		}
		return t.withApprover(func(a *approver) error {
			if len(args) == 0 {
				return listPending(cmd, a, *asJSON)
			}
			return showPending(cmd, a, args[0], own, *save, *asJSON)
		})
	}
	return cmd
}

func listPending(cmd *cobra.Command, a *approver, asJSON bool) error {
	sheets, err := a.reviewer.Pending(cmd.Context())
	switch {
	case err != nil:
		return err
	case asJSON:
		return printJSON(cmd, sheets)
	case len(sheets) == 0:
		warnf(cmd, "nothing is waiting for approval")
	}
	for i := range sheets {
		if i > 0 {
			printf(cmd, "")
		}
		if err := sheets[i].Print(cmd.OutOrStdout(), time.Now()); err != nil {
			return err
		}
	}
	return nil
}

func showPending(cmd *cobra.Command, a *approver, name string, own *copies, save string, asJSON bool) error {
	c, err := a.find(cmd.Context(), name, own.message == "")
	if err != nil {
		return err
	}
	if save != "" {
		if err := a.save(cmd.Context(), c.papers, save); err != nil {
			return err
		}
		own.message = save
	}
	return own.open(func() error {
		sheet, err := a.review(cmd, c, own)
		switch {
		case err != nil:
			return err
		case asJSON:
			return printJSON(cmd, sheet)
		}
		return sheet.Print(cmd.OutOrStdout(), time.Now())
	})
}

// An approver is the signer whose home is --home.
type approver struct {
	*asyncsvc.Approver
	reviewer *approvals.Reviewer
	party    group.Party
	manifest *group.Manifest
}

func (t *target) withApprover(use func(*approver) error) error {
	home, err := t.unlockHome()
	if err != nil {
		return err
	}
	env, release, err := node.OpenEnv(home, transport.TCP{})
	if err != nil {
		return err
	}
	a, err := asyncsvc.NewApprover(env)
	if err == nil {
		err = use(&approver{a, approvals.NewReviewer(env, a.Inbox()), env.Party, env.Manifest})
	}
	return errors.Join(err, release())
}

// A candidate is a request that a signer has named.
type candidate struct {
	papers *async.Papers
	// progress is nil if the request came from a file.
	progress *review.Progress
}

// find takes name for a request file, unless it is hexadecimal and no file has it.
// A file that is named by an id must hold that request.
func (a *approver) find(ctx context.Context, name string, withMessage bool) (*candidate, error) {
	if _, err := os.Stat(name); err == nil || !isHex(strings.TrimSpace(name)) {
		file, err := textfile.ReadRaw(name, async.MaxRequestFile)
		if err != nil {
			return nil, err
		}
		papers, err := async.DecodePapers(file)
		if err != nil {
			return nil, fmt.Errorf("cannot read %s as a request file: %w", name, err)
		}
		if id := papers.Request.Hash().String(); len(name) == len(id) && isHex(name) && !strings.EqualFold(name, id) {
			return nil, fault.Input(fmt.Errorf("a file here has the name %s, but holds request %s; move it away", name, id))
		}
		return &candidate{papers: papers}, nil
	}
	id, err := a.Client().Resolve(ctx, name)
	if err != nil {
		return nil, err
	}
	papers, state, err := a.Client().Papers(ctx, id, withMessage)
	if err != nil {
		return nil, err
	}
	return &candidate{papers, state.Progress}, nil
}

func isHex(s string) bool { return strings.Trim(s, "0123456789abcdefABCDEF") == "" }

// save writes a request's message to a new file, once it is checked.
func (a *approver) save(ctx context.Context, papers *async.Papers, path string) error {
	w, err := a.Check(papers)
	if err != nil {
		return err
	}
	if w.Message == nil || w.Request.External {
		return fault.Refused(errors.New("no message comes with this request, so there is none to save"))
	}
	if _, err := os.Lstat(path); err == nil {
		return fault.Input(atomicfile.Explain(path, fs.ErrExist))
	}
	return w.Message(ctx, func(message io.Reader) error {
		return atomicfile.WriteFunc(path, 0o600, func(file io.Writer) error {
			return w.Request.CheckMessage(a.manifest, io.TeeReader(message, file))
		})
	})
}

// review reads a candidate's message, and checks it against the signer's copies.
func (a *approver) review(cmd *cobra.Command, c *candidate, own *copies) (*review.Sheet, error) {
	if c.papers.Request.Size > async.MaxMessage {
		status := newStatusLine(cmd)
		status.show(fmt.Sprintf("reading the message (%d MiB)", c.papers.Request.Size>>20))
		defer status.clear()
	}
	w, err := a.Check(c.papers)
	if err != nil {
		return nil, err
	}
	w.Progress = c.progress
	sheet, err := a.reviewer.Review(cmd.Context(), w, own.opened)
	if errors.Is(err, request.ErrOtherMessage) && own.opened != nil {
		err = fmt.Errorf("%w; for a CMS or JWS signature, give the file with --content", err)
	}
	if err != nil {
		return nil, err
	}
	if own.content == "" {
		return sheet, nil
	}
	content, err := request.OpenFile(own.content)
	if err != nil {
		return nil, err
	}
	return sheet, errors.Join(sheet.Content.CheckEnclosed(request.Stoppable(cmd.Context(), content.Open())), content.Close())
}

// copies are the files against which a signer checks a request.
type copies struct {
	message, content string
	// opened is the message during open, or nil if there is none.
	opened *request.Message
}

func copyFlags(cmd *cobra.Command) *copies {
	c := new(copies)
	cmd.Flags().StringVar(&c.message, "message", "", "check the request against your own copy of its message, in `FILE`")
	cmd.Flags().StringVar(&c.content, "content", "", "check that a CMS or JWS signature would be of your own copy, in `FILE`")
	return c
}

func (c *copies) open(use func() error) (err error) {
	if c.message == "" {
		return use()
	}
	if c.opened, err = request.OpenFile(c.message); err != nil {
		return err
	}
	return errors.Join(use(), c.opened.Close())
}
