package deploy

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/dev/vectors"
)

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(vectors.Root(t), path))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestEachAlertFiresAndLeadsToTheRunbook(t *testing.T) {
	rules, cases := read(t, "deploy/prometheus/alerts.yaml"), read(t, "internal/dev/deploy/testdata/alerts.yaml")
	runbook := strings.ToLower(read(t, "docs/runbook.md"))
	for _, rule := range strings.Split(rules, "- alert: ")[1:] {
		name, _, _ := strings.Cut(rule, "\n")
		if !strings.Contains(cases, "alertname: "+name+"\n") {
			t.Errorf("%s has no test", name)
		}
		_, section, _ := strings.Cut(strings.TrimSpace(rule), "docs/runbook.md#")
		if !strings.Contains(runbook, "# "+strings.ReplaceAll(section, "-", " ")+"\n") {
			t.Errorf("%s leads to %q, which the runbook lacks", name, section)
		}
	}
	if out, err := exec.CommandContext(t.Context(), vectors.Program(t, "prometheus", "promtool"), "test", "rules", "testdata/alerts.yaml").CombinedOutput(); err != nil {
		t.Errorf("%v\n%s", err, out)
	}
}

func TestAlertsUseMetricsThatTheProductHas(t *testing.T) {
	var source strings.Builder
	for _, folder := range []string{"internal/service", "internal/frontdoor"} {
		err := fs.WalkDir(os.DirFS(vectors.Root(t)), folder, func(path string, _ fs.DirEntry, err error) error {
			if strings.HasSuffix(path, ".go") && !strings.HasSuffix(path, "_test.go") {
				source.WriteString(read(t, path))
			}
			return err
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	for _, metric := range regexp.MustCompile(`quorate_\w+`).FindAllString(read(t, "deploy/prometheus/alerts.yaml"), -1) {
		if !strings.Contains(source.String(), strings.TrimSuffix(regexp.MustCompile(`^quorate_(mpc|async)_`).ReplaceAllString(metric, ""), "_total")) {
			t.Errorf("nothing exports %s", metric)
		}
	}
}
