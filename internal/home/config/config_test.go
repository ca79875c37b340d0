package config

import (
	"errors"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
)

func fixture(t testing.TB) string {
	t.Helper()
	text, err := os.ReadFile("testdata/v1.toml")
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func loadText(t *testing.T, text string) (*Config, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), store.ConfigFile)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return Load(path)
}

func TestFixtureAsEditorsSaveIt(t *testing.T) {
	want := &Config{
		Listen: "0.0.0.0:7400", Monitor: "127.0.0.1:9400", LogLevel: slog.LevelWarn, RefreshEvery: 30 * 24 * time.Hour,
		Pool:  Pool{Memory: 2 << 30, Attempts: -1, Signers: []int{2, 1}},
		Peers: Addresses{group.Signer(1): "ana.example.org:7400", group.Signer(2): "[::1]:7401"},
	}
	text, wide := fixture(t), []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(text)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for name, saved := range map[string]string{
		"plain": text, "CRLF": strings.ReplaceAll(text, "\n", "\r\n"), "BOM": "\ufeff" + text, "UTF-16": string(wide),
		"capitals": strings.NewReplacer("signer-1", "Signer-1", "warn", "WARN", "GiB", "gib").Replace(text),
	} {
		if got, err := loadText(t, saved); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestMistakes(t *testing.T) {
	for _, c := range [][3]string{
		{"monitor", "moniter", `line 3: unknown key "moniter"`},
		{"attempts", "atempts", `line 15: unknown key "pool.atempts"`},
		{"0.0.0.0:7400", "7400", `line 2: "7400" is no address`},
		{"ana.example.org:7400", "https://ana.example.org:7400", "line 8: "},
		{"[::1]:7401", "[::1]:74010", "line 10: "},
		{`"warn"`, `"loud"`, "line 4: "},
		{`"30d"`, `"monthly"`, "line 5: "},
		{`"2 GiB"`, `2048`, "is no amount of memory"},
		{"attempts = 0", "attempts = -1", "line 15: "},
		{"[2, 1]", "[2, 256]", "line 16: "},
		{"signer-2", "singer-2", `"singer-2" names no party`},
		{"signer-2", "refresh_every = \"30d\"\nsigner-2", `in [peers], "refresh_every" names no party`},
		{"signer-2", "SIGNER-1", "names signer-1 twice"},
		{"version = 1", "version = 2\nnew = true", "a newer quorate"},
		{"version = 1", "", "must begin with version = 1"},
		{"# Half", strings.Repeat("#", maxFileSize), "over the limit"},
		{"[2, 1]", strings.Repeat("[", 100_000), "config.toml"},
	} {
		_, err := loadText(t, strings.Replace(fixture(t), c[0], c[1], 1))
		if !errors.Is(err, fault.ErrInput) || !strings.Contains(err.Error(), c[2]) {
			t.Errorf("%.30q: got %.300v, want %q", c[1], err, c[2])
		}
	}
}

func newHome(t *testing.T) *store.Home {
	t.Helper()
	home, err := store.Create(store.Dir(t.TempDir()), nil)
	if err != nil {
		t.Fatal(err)
	}
	return home
}

func TestNewHomesListenOnLoopbackAlone(t *testing.T) {
	parties := group.ProfileAsync.Parties(2)
	peers, err := Loopback(parties, 65532)
	if err != nil {
		t.Fatal(err)
	}
	for p, listen := range map[group.Party]string{group.Signer(1): "127.0.0.1:65532", group.Server(2): "127.0.0.1:65535", group.Client: ""} {
		home := newHome(t)
		if err := Furnish(home, Layout{Party: p, Peers: peers}); err != nil {
			t.Fatal(err)
		}
		c, err := Load(home.Path(store.ConfigFile))
		if err != nil || c.Listen != listen || c.Monitor != "" || !maps.Equal(c.Peers, peers) {
			t.Errorf("%s: got %+v, %v", p, c, err)
		}
		if _, err := policy.Load(home.Path(store.PolicyFile)); (err == nil) == (p == group.Client) {
			t.Errorf("%s: its policy gives %v", p, err)
		}
	}
	for _, port := range []int{-1, 65533} {
		if _, err := Loopback(parties, port); !errors.Is(err, fault.ErrInput) {
			t.Errorf("base port %d gives %v", port, err)
		}
	}
}

func TestEveryCommentedSettingIsValid(t *testing.T) {
	text := blank(group.Signer(1))
	for _, key := range []string{"listen", "monitor", "refresh_every", "memory", "attempts", "signers"} {
		text = strings.Replace(text, "# "+key+" =", key+" =", 1)
	}
	if c, err := loadText(t, text); err != nil || c.Listen == "" || c.Monitor == "" || c.RefreshEvery == 0 || c.Pool.Memory == 0 || c.Pool.Attempts == 0 || c.Pool.Signers == nil {
		t.Fatalf("got %+v, %v", c, err)
	}
}

func TestSetAddressesKeepsTheRest(t *testing.T) {
	home := newHome(t)
	if err := home.WriteFile(store.ConfigFile, []byte(fixture(t))); err != nil {
		t.Fatal(err)
	}
	want, _ := Load("testdata/v1.toml")
	want.Listen, want.Peers = "[::]:1", Addresses{group.Signer(3): "eve.example.org:2", group.Coordinator: "hub.example.org:3"}
	if err := SetAddresses(home, want.Listen, want.Peers); err != nil {
		t.Fatal(err)
	}
	// An address from a peer's card must not be able to add a setting.
	if err := SetAddresses(home, "", Addresses{group.Signer(1): "a\"\n[pool]\nx:1"}); !errors.Is(err, fault.ErrInput) {
		t.Errorf("a hostile address gives %v", err)
	}
	got, err := Load(home.Path(store.ConfigFile))
	text, _ := home.ReadFile(store.ConfigFile)
	if err != nil || !reflect.DeepEqual(got, want) || !strings.Contains(string(text), "\n\n# Half of the machine.\n[pool]") {
		t.Fatalf("got %+v, %v:\n%s", got, err, text)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(fixture(f))
	f.Add(blank(group.Client))
	f.Add("version = 1\npeers = { signer-1 = \"a:1\" }\n")
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := parse("config.toml", []byte(text)); err != nil {
			if !errors.Is(err, fault.ErrInput) {
				t.Fatalf("unmarked error %v", err)
			}
			return
		}
		peers := Addresses{group.Signer(7): "b:2"}
		if edited, err := withAddresses("config.toml", text, "c:3", peers); err == nil {
			if c, err := parse("config.toml", edited); err != nil || c.Listen != "c:3" || !maps.Equal(c.Peers, peers) {
				t.Fatalf("the edit gives %+v, %v", c, err)
			}
		}
	})
}
