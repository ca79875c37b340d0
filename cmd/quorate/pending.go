package main

import (
	"errors"
	"time"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals"
)

func init() { register(newPendingCommand) }

func newPendingCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "pending --home HOME [ID | BATCH | FILE]",
		Short: "List the requests that wait for approval, or show one",
		Long: `Pending lists the open requests. Given one, by its id or as a request file, it
checks the message against the request and shows it too: as text, or as the
fields of a certificate or CRL. Hidden characters are shown as marks. Requests
that were filed together are listed as one batch, whose name shows them all.`,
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
			if !isBatch(args[0]) {
				return showPending(cmd, a, args[0], own, *save, *asJSON)
			}
			if own.message+own.content+*save != "" {
				return usagef(cmd, "--message, --content and --save-message take one request, not a batch")
			}
			return showBatch(cmd, a, args[0], *asJSON)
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
	return approvals.PrintList(cmd.OutOrStdout(), sheets, time.Now())
}

func showBatch(cmd *cobra.Command, a *approver, name string, asJSON bool) error {
	batch, err := a.batch(cmd.Context(), name)
	if err != nil {
		return err
	}
	for i, listed := range batch {
		c, err := a.find(cmd.Context(), listed.ID, true)
		if err == nil {
			batch[i], err = a.review(cmd, c, new(copies))
		}
		if err == nil && !asJSON {
			err = batch[i].Print(cmd.OutOrStdout(), time.Now())
		}
		if err != nil {
			return err
		}
		batch[i].Batch = listed.Batch
	}
	if asJSON {
		return printJSON(cmd, batch)
	}
	return nil
}

func showPending(cmd *cobra.Command, a *approver, name string, own *copies, save string, asJSON bool) error {
	c, err := a.find(cmd.Context(), name, own.message == "")
	if err != nil {
		return err
	}
	if save != "" {
		if err := a.save(cmd.Context(), c.Waiting, save); err != nil {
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
