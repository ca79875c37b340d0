package receiptsvc_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/receipt"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/asyncsvc"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/inboxsvc"
	"github.com/quorate/quorate/internal/service/receiptclient"
	"github.com/quorate/quorate/internal/service/receiptsvc"
	"github.com/quorate/quorate/internal/service/servicetest"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func refused(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want %q", err, text)
	}
}

// collect returns a receipt as an auditor reads it.
func collect(t *testing.T, g *servicetest.Group, signed *client.Result) *receipt.Receipt {
	t.Helper()
	_, file, err := g.Client().Receipt(t.Context(), signed)
	check(t, err)
	r, err := receipt.Open(file, g.Manifest(), nil)
	check(t, err)
	return r
}

func signers(r *receipt.Receipt) (all []int) {
	for _, s := range r.Statements {
		all = append(all, s.Signer)
	}
	return all
}

func TestBothEnginesGiveReceipts(t *testing.T) {
	servicetest.Run(t, servicetest.Plan(group.ProfileMPC, 2, 3), func(t *testing.T, g *servicetest.Group) {
		g.Start()
		for _, with := range [][]int{{1, 2, 3}, {1, 3}} {
			if r := collect(t, g, g.Client().MustSign("release", with...)); !slices.Equal(signers(r), with) || r.Statements[0].Person {
				t.Errorf("with %v: %v", with, signers(r))
			}
		}
	})
}

func TestStatementsComeFromTheLog(t *testing.T) {
	servicetest.Run(t, servicetest.Plan(group.ProfileCoordinator, 2, 3), func(t *testing.T, g *servicetest.Group) {
		g.Start()
		g.Cut(g.Client().Machine, g.Signer(1)) // a client need reach only the coordinator
		began, signed := time.Now(), g.Client().MustSign("release", 1, 3)
		g.Client().MustSign("another", 1, 2)
		time.Sleep(2 * time.Minute)
		g.Signer(1).Restart()

		// A leader that names the wrong signers gets nobody into the receipt, and keeps nobody out.
		signed.Signers = []int{1, 2}
		r := collect(t, g, signed)
		if !slices.Equal(signers(r), []int{1, 3}) || r.Statements[0].Time.Sub(began) > time.Second {
			t.Errorf("got %v, at %v", signers(r), r.Statements[0].Time)
		}
		if len(r.Absent) != 1 || !strings.Contains(r.Absent[0].Reason, "does not show that it admitted") {
			t.Errorf("absent: %v", r.Absent)
		}

		other := g.AddClient("other").Session()
		_, err := receiptclient.Collector{Manifest: other.Manifest, Dial: other.Dial}.Collect(t.Context(), signed.Request, signed.Signature, nil)
		refused(t, err, "another client's")

		g.Signer(3).Stop()
		if r := collect(t, g, signed); r.Complete() {
			t.Error("one statement is a whole receipt")
		}
	})
}

func TestAFiledRequestSaysWhoWasAPerson(t *testing.T) {
	for _, profile := range []group.Profile{group.ProfileCoordinator, group.ProfileMPC, group.ProfileAsync} {
		t.Run(string(profile), func(t *testing.T) {
			async := profile == group.ProfileAsync
			servicetest.Run(t, servicetest.Plan(profile, 2, 3), func(t *testing.T, g *servicetest.Group) {
				check(t, g.Signer(1).Home.SetName("Ada"))
				g.Signer(1).EditPolicy("# approval =", "approval =")
				g.Signer(3).EditPolicy("# approval =", "approval =")
				if async {
					g.Signer(2).EditPolicy("auto_approve = false", "auto_approve = true")
				}
				g.Start()
				q, err := g.Client().File(t.Context(), request.Input{Message: request.Bytes([]byte("release"))}, client.Options{Receipt: func(*client.Result) {}})
				check(t, err)
				time.Sleep(10 * time.Second)
				var inbox approvals.Inbox
				if env := g.Signer(1).Env(); async {
					approver, err := asyncsvc.NewApprover(env)
					check(t, err)
					inbox = approver.Inbox()
				} else {
					inbox, err = inboxsvc.NewOperator(env)
					check(t, err)
				}
				check(t, inbox.Approve(t.Context(), q.Hash(), nil))
				state, err := g.Client().Fetch(t.Context(), q.Hash(), func(*filed.State) {})
				check(t, err)

				// The receipt can still be had in the next epoch, in async from the servers alone.
				check(t, g.Signer(1).Refresh())
				if async {
					g.Signer(1).Stop()
					g.Signer(2).Stop()
				}
				r := collect(t, g, &client.Result{Request: q, Signature: state.Signature, Signers: state.Signers})
				if s := r.Statements; !slices.Equal(signers(r), []int{1, 2}) || !s[0].Person || s[0].Name != "Ada" || s[1].Person {
					t.Errorf("got %v, first %+v", signers(r), s[0].Name)
				}
				if !async {
					return
				}
				home := g.Server(1).Home
				check(t, receiptsvc.Sweep(home, func(id digest.Digest) bool { return id != q.Hash() }))
				if left, err := home.ListFiles("statements"); err != nil || len(left) > 0 {
					t.Errorf("left after their request: %v, %v", left, err)
				}
			})
		})
	}
}
