package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/approval"
	"github.com/quorate/quorate/internal/atomicfile"
	"github.com/quorate/quorate/internal/fault"
	"github.com/quorate/quorate/internal/group"
	"github.com/quorate/quorate/internal/node"
	"github.com/quorate/quorate/internal/node/asyncsvc"
	"github.com/quorate/quorate/internal/request"
	"github.com/quorate/quorate/internal/review"
	"github.com/quorate/quorate/internal/textfile"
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
	t, asJSON, message := homeFlags(cmd), jsonFlag(cmd), messageCopyFlag(cmd)
	save := cmd.Flags().String("save-message", "", "write the checked message to a new file at `PATH`")
	cmd.MarkFlagsMutuallyExclusive("message", "save-message")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 && *message+*save != "" {
			return usagef(cmd, "--message and --save-message need a request's ID or FILE")
		}
		return t.withDesk(func(d *desk) error {
			if len(args) == 0 {
				return listPending(cmd, d, *asJSON)
			}
			return withMessageCopy(*message, func(own *request.Message) error {
				return showPending(cmd, d, args[0], own, *save, *asJSON)
			})
		})
	}
	return cmd
}

func listPending(cmd *cobra.Command, d *desk, asJSON bool) error {
	sheets, err := d.Pending(cmd.Context())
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

func showPending(cmd *cobra.Command, d *desk, name string, own *request.Message, save string, asJSON bool) error {
	c, err := d.find(cmd.Context(), name, own == nil)
	if err != nil {
		return err
	}
	sheet, err := d.Review(c.papers, own)
	if err != nil {
		return err
	}
	sheet.Progress = c.progress
	if save != "" {
		if c.papers.Message == nil || c.papers.Request.External {
			return fault.Refused(errors.New("no message comes with this request, so there is none to save"))
		}
		if err := atomicfile.Create(save, c.papers.Message, 0o600); err != nil {
			return err
		}
	}
	if asJSON {
		return printJSON(cmd, sheet)
	}
	return sheet.Print(cmd.OutOrStdout(), time.Now())
}

// A desk is the signer whose home is --home.
type desk struct {
	*asyncsvc.Desk
	party group.Party
}

func (t *target) withDesk(use func(*desk) error) error {
	home, err := t.unlockHome()
	if err != nil {
		return err
	}
	env, release, err := node.OpenEnv(home)
	if err != nil {
		return err
	}
	d, err := asyncsvc.NewDesk(env)
	if err == nil {
		err = use(&desk{d, env.Party})
	}
	return errors.Join(err, release())
}

// A candidate is a request that a signer has named.
type candidate struct {
	papers *approval.Papers
	// progress is nil if the request came from a file.
	progress *review.Progress
}

// find takes name for a request file, unless it is hexadecimal and no file has it.
func (d *desk) find(ctx context.Context, name string, withMessage bool) (*candidate, error) {
	if _, err := os.Stat(name); err == nil || strings.Trim(name, "0123456789abcdefABCDEF \r\n") != "" {
		file, err := textfile.ReadRaw(name, approval.MaxRequestFile)
		if err != nil {
			return nil, err
		}
		papers, err := approval.DecodePapers(file)
		if err != nil {
			return nil, fmt.Errorf("cannot read %s as a request file: %w", name, err)
		}
		return &candidate{papers: papers}, nil
	}
	id, err := d.Client().Resolve(ctx, name)
	if err != nil {
		return nil, err
	}
	papers, state, err := d.Client().Papers(ctx, id, withMessage)
	if err != nil {
		return nil, err
	}
	return &candidate{papers, state.Progress}, nil
}

func messageCopyFlag(cmd *cobra.Command) *string {
	return cmd.Flags().String("message", "", "check the request against your own copy of its message, in `FILE`")
}

// withMessageCopy passes nil to use if there is no path.
func withMessageCopy(path string, use func(*request.Message) error) error {
	if path == "" {
		return use(nil)
	}
	own, err := request.OpenFile(path)
	if err != nil {
		return err
	}
	return errors.Join(use(own), own.Close())
}
