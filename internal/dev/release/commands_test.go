package release

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/dev/release/releasetest"
)

var (
	flagLine    = regexp.MustCompile(`^ +(?:(-\w), )?(--[\w-]+)( \S+)?  `)
	flagDefault = regexp.MustCompile(`\(default [^ ]+\)$`)
)

// addHelp adds what the help of one command offers, and returns its subcommands.
func (f facts) addHelp(command, help string) (subcommands []string) {
	f.add("%s", command)
	var section string
	for line := range strings.SplitSeq(help, "\n") {
		switch flag := flagLine.FindStringSubmatch(line); {
		case !strings.HasPrefix(line, " "):
			section = line
		case strings.HasSuffix(section, "Commands:"):
			name := strings.Fields(line)[0]
			f.add("%s %s", command, name)
			subcommands = append(subcommands, name)
		case section == "Aliases:":
			for alias := range strings.SplitSeq(strings.TrimSpace(line), ", ") {
				f.add("%s is also %s", command, alias)
			}
		case strings.HasSuffix(section, "Flags:") && flag != nil:
			short, long, value := flag[1], flag[2], flag[3]
			if value != "" {
				long += " VALUE"
			}
			f.add("%s %s", command, long)
			if short != "" {
				f.add("%s %s is %s", command, short, long)
			}
			if preset := flagDefault.FindString(line); preset != "" {
				f.add("%s %s %s", command, long, preset)
			}
		}
	}
	return subcommands
}

func (f facts) addCommands(t *testing.T, p daemontest.Program, path ...string) facts {
	help := p.MustRun(t, slices.Concat(path, []string{"--help"})...)
	for _, sub := range f.addHelp(strings.Join(slices.Concat([]string{"quorate"}, path), " "), help) {
		f.addCommands(t, p, slices.Concat(path, []string{sub})...)
	}
	return f
}

func TestCommandsAndFlagsAreKept(t *testing.T) {
	releasetest.Each(t, func(t *testing.T, old releasetest.Release) {
		requireKept(t, facts{}.addCommands(t, old.Program), facts{}.addCommands(t, daemontest.Current(t)),
			"quorate ca revoke --unrecorded", "quorate sign -o is --out VALUE", "quorate enrol is also enroll",
			`quorate sign --format VALUE (default "raw")`)
	})
}

func TestChangedCommandIsNoticed(t *testing.T) {
	const help = `Aliases:
  enrol, enroll

Available Commands:
  list        List them

Flags:
      --json        print JSON
  -o, --out PATH    write to PATH
      --role ROLE   the ROLE (default "signer")
`
	read := func(text string) facts {
		f := facts{}
		f.addHelp("quorate enrol", text)
		return f
	}
	requireNoticed(t, read, help, [2]string{"    --json", "-j, --json"},
		[2]string{", enroll", ""}, [2]string{"  list", "  show"}, [2]string{"--json", "--jsonl"}, [2]string{"--json", "--json STYLE"},
		[2]string{"-o,", "   "}, [2]string{"--out PATH", "--out"}, [2]string{`"signer"`, `"client"`})
}
