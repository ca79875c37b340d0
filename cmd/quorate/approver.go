package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/service/approvals"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/approvals/review"
	"github.com/quorate/quorate/internal/service/asyncclient"
	"github.com/quorate/quorate/internal/service/asyncsvc"
	"github.com/quorate/quorate/internal/service/inboxsvc"
	"github.com/quorate/quorate/internal/service/node"
	"github.com/quorate/quorate/internal/transport"
)

// An approver is the signer whose home is --home.
type approver struct {
	// One of these is set, by the profile.
	async    *asyncsvc.Approver
	operator *inboxsvc.Operator

	reviewer *approvals.Reviewer
	party    group.Party
	manifest *group.Manifest
}

func (t *target) withApprover(use func(*approver) error) error {
	home, err := t.unlockHome()
	if err != nil {
		return err
	}
	a, release, err := openApprover(home)
	if err != nil {
		return err
	}
	return errors.Join(use(a), release())
}

// openApprover opens the home's current epoch.
func openApprover(home *store.Home) (a *approver, release func() error, err error) {
	env, release, err := node.OpenEnv(home, transport.TCP{})
	if err != nil {
		return nil, nil, err
	}
	a = &approver{party: env.Party, manifest: env.Manifest}
	if env.Manifest.Profile != group.ProfileAsync {
		a.operator, err = inboxsvc.NewOperator(env)
		a.reviewer = approvals.NewReviewer(env, a.operator)
	} else if a.async, err = asyncsvc.NewApprover(env); err == nil {
		a.reviewer = approvals.NewReviewer(env, a.async.Inbox())
	}
	if err != nil {
		return nil, nil, errors.Join(err, release())
	}
	return a, release, nil
}

// A candidate is a request that a signer has named.
type candidate struct {
	*approvals.Waiting
	// papers is nil outside profile async.
	papers *async.Papers
}

func isBatch(name string) bool {
	digits, ok := strings.CutPrefix(strings.ToLower(strings.TrimSpace(name)), approvals.BatchPrefix)
	return ok && isHex(digits)
}

// batch returns the open requests of a batch, given its name or the start of it.
func (a *approver) batch(ctx context.Context, name string) ([]*review.Sheet, error) {
	const minDigits = 8
	if name = strings.ToLower(strings.TrimSpace(name)); len(name) < len(approvals.BatchPrefix)+minDigits {
		return nil, fault.Input(fmt.Errorf("give at least the first %d digits of the batch's name", minDigits))
	}
	sheets, err := a.reviewer.Pending(ctx)
	if err != nil {
		return nil, err
	}
	switch sheets = slices.DeleteFunc(sheets, func(s *review.Sheet) bool { return !strings.HasPrefix(s.Batch, name) }); {
	case len(sheets) == 0:
		return nil, fault.Refused(errors.New("no open batch has that name, which changes when a request joins or leaves it; look at quorate pending again"))
	case slices.ContainsFunc(sheets, func(s *review.Sheet) bool { return s.Batch != sheets[0].Batch }):
		return nil, fault.Input(errors.New("several batches have a name that starts so; give more of it"))
	}
	return sheets, nil
}

// find takes name for a request file, unless it is hexadecimal and no file has it.
// A file that is named by an id must hold that request.
func (a *approver) find(ctx context.Context, name string, withMessage bool) (*candidate, error) {
	if _, err := os.Stat(name); err == nil || !isHex(strings.TrimSpace(name)) {
		if a.async == nil {
			return nil, fmt.Errorf("%.80q is taken for a file, not a request's id: %w", name, asyncclient.CheckProfile(a.manifest))
		}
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
		w, err := a.async.Check(papers)
		return &candidate{w, papers}, err
	}
	if a.async == nil {
		id, err := filed.Resolve(ctx, name, a.openIDs)
		if err != nil {
			return nil, err
		}
		w, err := a.operator.Get(ctx, id)
		return &candidate{Waiting: w}, err
	}
	id, err := filed.Resolve(ctx, name, a.async.Client().List)
	if err != nil {
		return nil, err
	}
	papers, state, err := a.async.Client().Papers(ctx, id, withMessage)
	if err != nil {
		return nil, err
	}
	w, err := a.async.Check(papers)
	if err != nil {
		return nil, err
	}
	w.Progress = state.Progress
	return &candidate{w, papers}, nil
}

func (a *approver) openIDs(ctx context.Context) (ids []digest.Digest, err error) {
	open, err := a.operator.List(ctx)
	for _, w := range open {
		ids = append(ids, w.Request.Hash())
	}
	return ids, err
}

func isHex(s string) bool { return strings.Trim(s, "0123456789abcdefABCDEF") == "" }

// save writes a request's message to a new file, once it is checked.
func (a *approver) save(ctx context.Context, w *approvals.Waiting, path string) error {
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
	if c.Request.Size > filed.MaxShort {
		status := newStatusLine(cmd)
		status.show(fmt.Sprintf("reading the message (%d MiB)", c.Request.Size>>20))
		defer status.clear()
	}
	sheet, err := a.reviewer.Review(cmd.Context(), c.Waiting, own.opened)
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
