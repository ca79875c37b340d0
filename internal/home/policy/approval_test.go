package policy

import (
	"errors"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/home/policy/kind"
	"github.com/quorate/quorate/internal/key/request"
)

func TestApprovalAndKinds(t *testing.T) {
	const person, kinds = `approval = "Person"`, `kinds = { crl = "allow", certificate = "person" }`
	for name, c := range map[string]struct {
		shared, own string
		kind        kind.Kind
		want        error
	}{
		"no rule":            {"", "", kind.Unknown, nil},
		"all clients":        {person, "", kind.Other, ErrAwaitsPerson},
		"one client":         {"", person, kind.Other, ErrAwaitsPerson},
		"all but one":        {person, `approval = "automatic"`, kind.Other, nil},
		"by itself":          {kinds, "", kind.CRL, nil},
		"by a person":        {kinds, "", kind.Certificate, ErrAwaitsPerson},
		"nothing else":       {kinds, "", kind.JWS, ErrKind},
		"nothing unknown":    {`kinds = { other = "allow" }`, "", kind.Unknown, ErrKind},
		"nothing at all":     {`kinds = {}`, "", kind.Other, ErrKind},
		"the stricter holds": {kinds, person, kind.CRL, ErrAwaitsPerson},
		"own kinds replace":  {kinds, `kinds.jws = "allow"`, kind.CRL, ErrKind},
		"the command knows":  {`command = ['sh', '-c', 'echo "$QUORATE_REQUEST" | grep -q "\"kind\":\"crl\""']`, "", kind.CRL, nil},
	} {
		e, id := engine(t, c.shared, c.own)
		r := caseOf(&request.Request{Client: id}, nil)
		r.Kind = func() (kind.Kind, error) { return c.kind, nil }
		if _, err := e.Admit(t.Context(), r); !errors.Is(err, c.want) || AwaitsPerson(err) != errors.Is(c.want, ErrAwaitsPerson) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
		r.Approved = true
		if _, err := e.Admit(t.Context(), r); (err != nil) != errors.Is(c.want, ErrKind) {
			t.Errorf("%s, approved: got %v", name, err)
		}
	}
}

func TestWaitingCostsNoRateAndRunsNoCommand(t *testing.T) {
	e, id := engine(t, "approval = 'person'\nrate = '1/day'\ncommand = ['false']", "")
	for i := range 3 {
		if _, err := e.Admit(t.Context(), caseOf(&request.Request{Client: id, ID: request.ID{byte(i)}}, nil)); !errors.Is(err, ErrAwaitsPerson) {
			t.Fatal(err)
		}
	}
	r := caseOf(&request.Request{Client: id}, nil)
	r.Filing = true
	if v, err := e.Admit(t.Context(), r); err != nil || !v.Person {
		t.Fatalf("filing: %+v, %v", v, err)
	}
	r.Filing, r.Filed, r.Approved = false, true, true
	if _, err := e.Admit(t.Context(), r); !errors.Is(err, ErrCommand) {
		t.Errorf("a person outranks the command: %v", err)
	}
}

func TestMistakesInApprovalRules(t *testing.T) {
	for rule, want := range map[string]string{
		`approval = "people"`:           `"person" or "automatic"`,
		`approval = true`:               "approval",
		`kinds = ["crl"]`:               "wrong type",
		`kinds = { crls = "allow" }`:    "no kind",
		`kinds = { crl = "deny" }`:      "leave a kind out",
		`kinds = { unknown = "allow" }`: "could be of any kind",
	} {
		if _, err := Load(write(t, "version = 1\n[sign]\n"+rule)); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "line 3") {
			t.Errorf("%s: got %v, want %q", rule, err, want)
		}
	}
}
