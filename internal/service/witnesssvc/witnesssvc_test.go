package witnesssvc_test

import (
	"errors"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/approvals"
	"github.com/quorate/quorate/internal/service/asyncsvc"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/inboxsvc"
	"github.com/quorate/quorate/internal/service/servicetest"
	"github.com/quorate/quorate/internal/service/witness"
	"github.com/quorate/quorate/internal/service/witnesssvc"
	"github.com/quorate/quorate/internal/transport/rpc/evidencepb"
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

// verify holds a member's log against what the others say, as audit verify --ask does.
func verify(t *testing.T, m *servicetest.Machine, archives ...audit.Records) (witnessed uint64, err error) {
	t.Helper()
	env, judge, testimony := m.Env(), witness.NewJudge(m.Home), witness.Testimony{}
	for _, a := range witnesssvc.Ask(t.Context(), env.Manifest, env.Party, env.Dial) {
		for _, h := range a.Heads {
			if judge.Own(h) {
				testimony[h] = a.Witness.String()
			}
		}
	}
	_, witnessed, err = testimony.Verify("", audit.Read(m.Home.Path(store.AuditFile)), archives)
	return witnessed, err
}

func TestALogThatItsHolderCutsOrRewritesIsCaught(t *testing.T) {
	servicetest.Run(t, servicetest.Plan(group.ProfileCoordinator, 2, 3), func(t *testing.T, g *servicetest.Group) {
		cheat := g.Start().Signer(3)
		check(t, cheat.Home.SetName("Mallory"))
		check(t, g.Signer(1).Home.SetName("Ada"))
		g.Client().MustSign("proper", 2, 3)
		time.Sleep(time.Minute)
		path := cheat.Home.Path(store.AuditFile)
		early, err := os.ReadFile(path)
		check(t, err)
		g.Client().MustSign("to be hidden", 2, 3)
		time.Sleep(time.Minute)
		if witnessed, err := verify(t, cheat); err != nil || witnessed != 4 {
			t.Fatalf("witnessed up to %d: %v", witnessed, err)
		}

		cheat.Stop()
		check(t, os.Rename(path, path+".old"))
		check(t, os.WriteFile(path, early, 0o600))
		check(t, os.RemoveAll(cheat.Home.Path(witness.Dir)))
		_, err = verify(t, cheat)
		refused(t, err, "ends at entry 2, but once reached entry 4")

		// It signs the other history, and more of it, in later epochs and in another place.
		cheat.Start()
		check(t, g.Signer(1).Refresh())
		time.Sleep(time.Minute)
		p, err := g.Signer(2).ProposeReshare(ceremony.Change{Remove: []int{1}})
		check(t, err)
		if text := p.DescribeWith(witness.NamesBefore(g.Signer(2).Home, p)); !strings.Contains(text, `RENUMBERED: the present signer-3 "Mallory"`) || !strings.Contains(text, `the present signer-1 "Ada", identity`) {
			t.Errorf("a consent is asked for\n%s", text)
		}
		check(t, g.Signer(2).Reshare(ceremony.Change{Remove: []int{1}}))
		g.Client().MustSign("later")
		time.Sleep(time.Minute)
		_, err = verify(t, cheat)
		refused(t, err, `rewritten at or before entry 4`)
		refused(t, err, `signer-3 "Mallory" signed`)
		_, err = verify(t, cheat, audit.ReadFile(path+".old"))
		check(t, err)

		honest := g.Signer(2)
		if witnessed, err := verify(t, honest); err != nil || witnessed != uint64(len(honest.Audit())) {
			t.Fatalf("witnessed up to %d: %v", witnessed, err)
		}
		if name := witness.Names(honest.Home)[group.Signer(1)]; g.Signer(1) != cheat || name != "Mallory" {
			t.Errorf("signer-1 is now called %q", name)
		}
		for what, holds := range map[string]func(audit.Entry) bool{
			"the break":  func(e audit.Entry) bool { return strings.Contains(e.Detail, "does not continue from entry 4") },
			"the leaver": func(e audit.Entry) bool { return len(e.Left) == 1 && strings.HasPrefix(e.Left[0], `signer-1 "Ada"`) },
		} {
			if !slices.ContainsFunc(honest.Audit(), holds) {
				t.Errorf("the witness's log lacks %s", what)
			}
		}
	})
}

func TestNoCheaterGetsAnotherAccused(t *testing.T) {
	servicetest.Run(t, servicetest.Plan(group.ProfileCoordinator, 2, 3), func(t *testing.T, g *servicetest.Group) {
		g.Start().Client().MustSign("proper", 1, 2)
		time.Sleep(time.Minute)
		env := g.Signer(3).Env()
		forge := func(p group.Party, size uint64) *witness.Head {
			h, err := witness.Claim{Epoch: 1, Manifest: env.Manifest.Hash(), Party: p, Checkpoint: audit.Checkpoint{Size: size}}.Sign(env.Identity)
			check(t, err)
			return h
		}
		show := func(h *witness.Head, from uint64) error {
			_, err := evidencepb.NewWitnessClient(env.Dial(group.Signer(2))).Show(t.Context(), &evidencepb.ShowHeadRequest{Head: h.Marshal(), From: from})
			return err
		}
		refused(t, show(forge(group.Signer(1), 9), 2), "another member's")

		// As a witness it makes up a head, and claims to have a later one than there is.
		_, err := witness.In(env.Home, 1).Take(forge(group.Signer(1), 9), 2, nil)
		check(t, err)
		_, err = verify(t, g.Signer(1))
		check(t, err)
		g.Client().MustSign("later", 1, 2)
		time.Sleep(time.Minute)
		if witnessed, err := verify(t, g.Signer(1)); err != nil || witnessed != 4 {
			t.Fatalf("witnessed up to %d: %v", witnessed, err)
		}

		// Nor can it fill a witness's disk, or push its own first head out.
		for size := range uint64(witness.MaxLogs) {
			time.Sleep(time.Second)
			check(t, show(forge(env.Party, size+1), size))
		}
		refused(t, show(forge(env.Party, 99), witness.MaxLogs), witness.ErrFull.Error())
		var errs []error
		for _, h := range slices.Repeat([]*witness.Head{forge(group.Signer(1), 99)}, 300) {
			errs = append(errs, show(h, 0))
		}
		refused(t, errors.Join(errs...), "over the limit")
	})
}

func TestAMemberCallsFewAndThenNone(t *testing.T) {
	servicetest.Run(t, servicetest.Plan(group.ProfileCoordinator, 2, 7), func(t *testing.T, g *servicetest.Group) {
		recorded := g.Start().Record(g.Signer(1), nil)
		shown := func() (n int) {
			for _, m := range recorded() {
				if _, ok := m.Body.(*evidencepb.ShowHeadRequest); ok {
					n++
				}
			}
			return n
		}
		g.Client().MustSign("release", 1, 2)
		for _, want := range []int{3, 6, 7} {
			if time.Sleep(10 * time.Second); shown() != want {
				t.Fatalf("%d calls, want %d", shown(), want)
			}
		}
		if time.Sleep(3 * time.Minute); shown() != 7 {
			t.Errorf("%d calls when idle", shown()-7)
		}
	})
}

// The signers of async run no daemon here, and still leave their heads and names.
func TestApproversSeeNames(t *testing.T) {
	for _, profile := range []group.Profile{group.ProfileCoordinator, group.ProfileAsync} {
		servicetest.Run(t, servicetest.Plan(profile, 2, 3), func(t *testing.T, g *servicetest.Group) {
			check(t, g.Signer(1).Home.SetName("Ada"))
			for _, p := range g.Manifest().Parties() {
				if g.Member(p).EditPolicy("# approval =", "approval ="); profile != group.ProfileAsync || p.Role == group.RoleServer {
					g.Member(p).Start()
				}
			}
			inbox := func(signer int) approvals.Inbox {
				if profile == group.ProfileAsync {
					approver, err := asyncsvc.NewApprover(g.Signer(signer).Env())
					check(t, err)
					return approver.Inbox()
				}
				operator, err := inboxsvc.NewOperator(g.Signer(signer).Env())
				check(t, err)
				return operator
			}
			r, err := g.Client().File(t.Context(), request.Input{Message: request.Bytes([]byte("release"))}, client.Options{})
			check(t, err)
			time.Sleep(5 * time.Second)
			check(t, inbox(1).Approve(t.Context(), r.Hash(), nil))
			time.Sleep(15 * time.Second)
			w, err := inbox(2).Get(t.Context(), r.Hash())
			if check(t, err); w.Progress.String() != `1 of 2 approvals (signer-1 "Ada")` {
				t.Errorf("%s: %s", profile, w.Progress)
			}
			if witnessed, err := verify(t, g.Signer(1)); err != nil || witnessed == 0 {
				t.Errorf("%s: witnessed up to %d: %v", profile, witnessed, err)
			}
		})
	}
}
