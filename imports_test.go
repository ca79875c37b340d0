package quorate_test

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

const internalPrefix = "github.com/quorate/quorate/internal/"

// floors places each folder of internal/, as docs/architecture.md does. The root
// package and cmd/ stand above them all, and dev/ stands outside.
var floors = map[string]int{
	"base": 1, "key": 2, "mpc": 2, "pki": 3, "transport": 3, "home": 4,
	"protocol": 5, "service": 6, "admin": 7, "frontdoor": 7,
}

func folderOf(pkg string) string {
	folder, _, _ := strings.Cut(pkg, "/")
	return folder
}

func within(pkg, parent string) bool { return pkg == parent || strings.HasPrefix(pkg, parent+"/") }

// brokenRule names the rule by which from may not import to, if there is one.
// Both are paths under internal/.
func brokenRule(from, to string) string {
	own, other := folderOf(from), folderOf(to)
	switch {
	case own == "dev" || strings.HasSuffix(from, "test"):
		return ""
	case floors[own] == 0 || floors[other] == 0:
		return "the product is made of folders that have a floor"
	case within(from, "service/client") && strings.HasSuffix(to, "svc"):
		return "a client imports no party's service"
	case own == other:
		return ""
	case floors[other] >= floors[own]:
		return "a package imports its own folder and lower floors"
	case other == "mpc" && floors[own] < floors["protocol"]:
		return "only protocol and above import mpc"
	case from == "protocol/ceremony" && to == "home/store":
		return ""
	case own == "protocol" && !slices.Contains([]string{"base", "key", "mpc"}, other):
		return "protocol imports only base, key and mpc"
	}
	return ""
}

func TestImportsPointDown(t *testing.T) {
	out, err := exec.CommandContext(t.Context(), "go", "list", "-f", `{{.ImportPath}} {{join .Imports " "}}`, "./internal/...").Output()
	if err != nil {
		t.Fatal(err)
	}
	edges := 0
	for line := range strings.Lines(string(out)) {
		paths := strings.Fields(line)
		from := strings.TrimPrefix(paths[0], internalPrefix)
		for _, path := range paths[1:] {
			if to, ours := strings.CutPrefix(path, internalPrefix); ours {
				edges++
				if rule := brokenRule(from, to); rule != "" {
					t.Errorf("%s imports %s, but %s", from, to, rule)
				}
			}
		}
	}
	if edges == 0 {
		t.Error("go list named no import of ours")
	}
}

func TestTheImportRuleRefusesEachKindOfEdge(t *testing.T) {
	for _, edge := range [][2]string{
		{"base/wire", "key/group"},
		{"key/mldsa", "mpc/block"},
		{"admin/local", "frontdoor/transit"},
		{"home/store", "mpc/block"},
		{"protocol/coordinator", "transport"},
		{"protocol/mpcsign", "home/store"},
		{"service/client", "service/epochsvc"},
		{"service/node", "dev/vectors"},
		{"stray", "base/wire"},
	} {
		if brokenRule(edge[0], edge[1]) == "" {
			t.Errorf("%s may import %s", edge[0], edge[1])
		}
	}
}

// Ideal stand-ins and fixed randomness live in packages whose names end in "test".
func TestTheProductImportsNoTestPackage(t *testing.T) {
	out, err := exec.CommandContext(t.Context(), "go", "list", "-deps", ".", "./cmd/quorate").Output()
	if err != nil {
		t.Fatal(err)
	}
	ours := 0
	for pkg := range strings.FieldsSeq(string(out)) {
		if name, ok := strings.CutPrefix(pkg, internalPrefix); ok {
			ours++
			if strings.HasSuffix(name, "test") || folderOf(name) == "dev" {
				t.Errorf("the product imports %s", pkg)
			}
		}
	}
	if ours == 0 {
		t.Error("go list named none of our packages")
	}
}
