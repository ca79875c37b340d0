package approvals

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/group/grouptest"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals/review"
	"github.com/quorate/quorate/internal/service/party"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// oneRequest is an Inbox that records the decisions that reach it.
type oneRequest struct {
	*Waiting
	decided []string
}

func (o *oneRequest) List(context.Context) ([]*Waiting, error) { return []*Waiting{o.Waiting}, nil }

func (o *oneRequest) Get(context.Context, digest.Digest) (*Waiting, error) { return o.Waiting, nil }

func (o *oneRequest) Approve(_ context.Context, id digest.Digest, _ *request.Message) error {
	o.decided = append(o.decided, "approve "+id.String())
	return nil
}

func (o *oneRequest) Deny(_ context.Context, id digest.Digest, reason string) error {
	o.decided = append(o.decided, "deny "+id.String()+" "+reason)
	return nil
}

func (o *oneRequest) keep(message string) {
	o.Message = func(_ context.Context, use func(io.Reader) error) error { return use(strings.NewReader(message)) }
}

func TestThePageNeedsNothingOfProfileAsync(t *testing.T) {
	m := grouptest.DealParams(t, mldsa.MLDSA44, group.Plan{Profile: group.ProfileMPC, Threshold: 2, Signers: 3}).Manifest
	client, path, ctx := grouptest.Identity(t), filepath.Join(t.TempDir(), "policy.toml"), t.Context()
	check(t, os.WriteFile(path, policy.Default(false, policy.Client{Name: "releases", Fingerprint: client.Public().Fingerprint()}), 0o600))
	rules, err := policy.Open(path)
	check(t, err)
	r, err := request.New(ctx, m, client, request.Input{Message: request.Bytes([]byte("pay 1000"))}, time.Hour)
	check(t, err)
	inbox, id := &oneRequest{Waiting: &Waiting{Request: r, Progress: &review.Progress{Approved: []int{3}}}}, r.Hash().String()
	page := pageApprover{NewReviewer(&party.Env{Host: &party.Host{Policy: rules}, Manifest: m}, inbox)}

	list, err := page.Pending(ctx)
	check(t, err)
	if len(list) != 1 || list[0].ID != id || list[0].Client != "releases" || list[0].Progress != inbox.Progress {
		t.Errorf("listed %+v", list)
	}

	sheet, err := page.Review(ctx, id)
	check(t, err)
	if sheet.Content.Kind != review.KindUnseen || sheet.Obstacle != review.Text(ErrNoMessage.Error()) {
		t.Errorf("with no message, the sheet is %+v", sheet)
	}
	inbox.keep("pay 0001")
	if _, err := page.Review(ctx, id); !errors.Is(err, request.ErrOtherMessage) {
		t.Errorf("another message gave %v", err)
	}
	inbox.keep("pay 1000")
	sheet, err = page.Review(ctx, id)
	check(t, err)
	if !slices.Equal(sheet.Content.Lines, []review.Text{"pay 1000"}) || sheet.Obstacle != "" {
		t.Errorf("the sheet is %+v", sheet)
	}

	if page.Approve(ctx, id[:8]) == nil || page.Deny(ctx, id[:8], "no") == nil {
		t.Error("part of an id was taken")
	}
	check(t, errors.Join(page.Approve(ctx, id), page.Deny(ctx, id, "no")))
	if want := []string{"approve " + id, "deny " + id + " no"}; !slices.Equal(inbox.decided, want) {
		t.Errorf("decided %q", inbox.decided)
	}
}
