package policy

import (
	"reflect"
	"strings"
	"testing"
)

func TestLimitsCarryWhatNeedsAPerson(t *testing.T) {
	for rules, described := range map[string]string{
		`approval = "person"`:                               "only with a person's approval",
		`kinds = { crl = "allow", certificate = "person" }`: "only the kinds [certificate (with a person) crl]",
		`kinds = {}`: "only the kinds []",
	} {
		from, err := Parse("policy.toml", appendClient([]byte("version = 1\n[sign]\n"+rules), "ca", [32]byte{1}))
		if err != nil {
			t.Fatal(err)
		}
		text, err := WithLimits(Default(false), false, from.Clients...)
		if err != nil {
			t.Fatal(err)
		}
		to, err := Parse("policy.toml", text)
		if err != nil {
			t.Fatal(err)
		}
		if was, is := from.Clients[0], to.Clients[0]; was.Person != is.Person || !reflect.DeepEqual(was.Kinds, is.Kinds) {
			t.Errorf("%s has become %+v", rules, is.Rules)
		}
		if got := to.Clients[0].DescribeLimits(false); !strings.Contains(got, described) {
			t.Errorf("%s is described as %q", rules, got)
		}
	}
}
