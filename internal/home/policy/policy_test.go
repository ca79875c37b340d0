package policy

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/policy/kind"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func write(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "policy.toml")
	must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func identity(t *testing.T) *group.PublicIdentity {
	t.Helper()
	id, err := group.NewIdentity()
	must(t, err)
	return id.Public()
}

// engine returns a policy with the given shared rules, and its client "ci" with its own.
func engine(t *testing.T, shared, own string) (*Engine, *group.PublicIdentity) {
	t.Helper()
	id := identity(t)
	e, err := Open(write(t, fmt.Sprintf("version = 1\n[sign]\n%s\n[clients.ci]\nfingerprint = '%s'\n%s\n", shared, id.Fingerprint(), own)))
	must(t, err)
	return e, id
}

func caseOf(r *request.Request, message []byte) Case {
	return Case{
		Request: r,
		Kind: func() (kind.Kind, error) {
			k, _, err := kind.Of(r, bytes.NewReader(message))
			return k, err
		},
		Read: func(tee io.Writer) error {
			_, err := io.Copy(tee, bytes.NewReader(message))
			return err
		},
	}
}

func admit(t *testing.T, e *Engine, r *request.Request, message []byte) error {
	t.Helper()
	_, err := e.Admit(t.Context(), caseOf(r, message))
	return err
}

func TestRules(t *testing.T) {
	long := strings.Repeat("c", 255)
	for name, c := range map[string]struct {
		shared, own string
		request     request.Request
		want        error
	}{
		"no rules":            {"", "", request.Request{Context: long, Size: 1 << 40}, nil},
		"empty context":       {`contexts = [""]`, "", request.Request{}, nil},
		"longest context":     {`contexts = ["` + long + `"]`, "", request.Request{Context: long}, nil},
		"other context":       {`contexts = ["a"]`, "", request.Request{Context: "A"}, ErrContext},
		"no context at all":   {`contexts = []`, "", request.Request{}, ErrContext},
		"own contexts":        {`contexts = ["a"]`, `contexts = ["b"]`, request.Request{Context: "a"}, ErrContext},
		"at the size limit":   {`max_size = "1 KiB"`, "", request.Request{Size: 1024}, nil},
		"over the size limit": {`max_size = "1 KiB"`, "", request.Request{Size: 1025}, ErrSize},
		"size as a number":    {`max_size = 1_000`, "", request.Request{Size: 1001}, ErrSize},
		"own size":            {`max_size = "1kB"`, `max_size = "unlimited"`, request.Request{Size: 1025}, nil},
		"external μ":          {"", "", request.Request{External: true}, ErrExternalMu},
		"external μ allowed":  {"", "external_mu = true", request.Request{External: true}, nil},
		"revoked":             {"", "revoked = true", request.Request{}, ErrRevoked},
		"unknown":             {"", "", request.Request{Client: identity(t)}, ErrUnknownClient},
	} {
		e, id := engine(t, c.shared, c.own)
		if c.request.Client == nil {
			c.request.Client = id
		}
		read := false
		_, err := e.Admit(t.Context(), Case{Request: &c.request, Read: func(io.Writer) error { read = true; return nil }})
		if !errors.Is(err, c.want) || read != (c.want == nil) || err != nil && !errors.Is(err, fault.ErrRefused) {
			t.Errorf("%s: got %v (message read: %v), want %v", name, err, read, c.want)
		}
	}
}

func TestRateOutlivesAReload(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e, id := engine(t, `rate = "2/minute"`, "")
		r := &request.Request{Client: id}
		must(t, errors.Join(admit(t, e, r, nil), admit(t, e, r, nil)))
		other := identity(t)
		edit, err := AddClient(e.path, "other", other.Fingerprint())
		must(t, err)
		must(t, edit.Save())
		if err := admit(t, e, r, nil); !errors.Is(err, ErrRate) {
			t.Errorf("got %v", err)
		}
		must(t, admit(t, e, &request.Request{Client: other}, nil))
		time.Sleep(30 * time.Second)
		must(t, admit(t, e, r, nil))
	})
}

func TestCommand(t *testing.T) {
	if _, err := exec.LookPath("sh"); err != nil {
		t.Skip("no sh")
	}
	t.Setenv("QUORATE_PASSPHRASE", "secret")
	large := bytes.Repeat([]byte("hello\n"), 1<<20)
	for name, c := range map[string]struct{ script, timeout, want string }{
		"sees the request": {`echo "$QUORATE_REQUEST" | grep -q '"client":"ci".*"reason":"v1; .(exit 1)"'`, "1m", ""},
		"sees the message": {`test $(wc -c) = 6291456`, "1m", ""},
		"reads none of it": {`true`, "1m", ""},
		"gets no secret":   {`test -z "$QUORATE_PASSPHRASE" && test -f policy.toml`, "1m", ""},
		"refuses":          {`printf 'not on \033[2JFridays\nmore' >&2; exit 1`, "1m", `request: not on \u{001B}[2JFridays`},
		"refuses silently": {`exit 3`, "1m", "exit status 3"},
		"never reads":      {`exec sleep 600`, "50ms", "did not answer in time"},
		"never answers":    {`cat >/dev/null; exec sleep 600`, "50ms", "did not answer in time"},
	} {
		e, id := engine(t, fmt.Sprintf("command = ['sh', '-c', %q]\ncommand_timeout = %q", c.script, c.timeout), "")
		err := admit(t, e, &request.Request{Client: id, Reason: "v1; $(exit 1)"}, large)
		if c.want == "" && err != nil || c.want != "" && (!errors.Is(err, ErrCommand) || !strings.HasSuffix(err.Error(), c.want)) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
	e, id := engine(t, `command = ["./missing"]`, "")
	if err := admit(t, e, &request.Request{Client: id}, nil); !errors.Is(err, ErrCommand) || fault.ExitStatus(err) != 1 {
		t.Errorf("a missing command: got %v", err)
	}
	e, id = engine(t, `command = ["true"]`, "")
	swapped := caseOf(&request.Request{Client: id}, nil)
	swapped.Read = func(io.Writer) error { return request.ErrOtherMessage }
	_, err := e.Admit(t.Context(), swapped)
	if !errors.Is(err, request.ErrOtherMessage) {
		t.Errorf("a substituted message: got %v", err)
	}
}

func TestMistakesNameTheirLine(t *testing.T) {
	client := "[clients.a]\nfingerprint = '" + strings.Repeat("ab", 32) + "'\n"
	for text, want := range map[string]string{
		"[sign]\nmax_sise = '1 MB'":                               `line 3: unknown key "sign.max_sise"`,
		"[sing]\nrate = '1/day'":                                  `line 2: unknown key "sing"`,
		client + "revokd = true":                                  `line 4: unknown key "clients.a.revokd"`,
		"[sign]\nrate = '1/day'\nRate = 'unlimited'":              `line 4: unknown key "Rate"`,
		"[sign]\nrate = '1/day'\nrate = '2/day'":                  "line 4: ",
		"[sign]\nrate = '1/week'":                                 "line 3: a rate is",
		"[sign]\nrate = 5":                                        "line 3: a rate is",
		"[sign.rate]\ncount = 5":                                  "line 3: unknown key",
		"[sign]\nmax_size = '99999999999 TB'":                     "line 3: a size is",
		"[sign]\nexternal_mu = 'no'":                              "line 3: sign.external_mu has the wrong type",
		"[sign]\ncommand = 'ls -l'":                               "line 3: sign.command has the wrong type",
		"[sign]\ncommand_timeout = 10":                            "line 3: a timeout is",
		"[sign]\ncontexts = ['" + strings.Repeat("c", 256) + "']": "line 3: a context has at most",
		"[sign]\ncontexts = ['']\nexternal_mu = true":             "line 2: external μ hides",
		"[clients.a]\nrevoked = true":                             "line 2: client a has no fingerprint",
		"[clients.a]\nfingerprint = 'abc'":                        "line 3: ",
		client + strings.Replace(client, ".a", ".b", 1):           "line 4: clients a and b have the same",
		"[attestation]":                                           "line 2: attestation needs",
		"[attestation]\nmeasurements = ['00']":                    "line 3: a measurement is 96",
		"[sign\n":                                                 "line 2: ",
	} {
		_, err := Load(write(t, "version = 1\n"+text))
		if !errors.Is(err, fault.ErrInput) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
	for text, want := range map[string]string{"": "must begin with version = 1", "version = 2\nnew = 1": "line 1: a newer quorate"} {
		if _, err := Load(write(t, text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestEditsTakeEffectAtOnce(t *testing.T) {
	first, second := identity(t).Fingerprint(), identity(t).Fingerprint()
	// As saved on Windows.
	path := write(t, "\ufeff"+strings.ReplaceAll(string(Default(false, Client{Name: "client", Fingerprint: first})), "\n", "\r\n"))
	e, err := Open(path)
	must(t, err)
	want := func(fingerprint digest.Digest, want error) {
		t.Helper()
		if _, err := e.Client(fingerprint); !errors.Is(err, want) {
			t.Fatalf("got %v, want %v", err, want)
		}
	}
	save := func(edit *Edit, err error) {
		t.Helper()
		must(t, err)
		must(t, edit.Save())
	}
	want(second, ErrUnknownClient)
	stale, err := AddClient(path, "late", digest.Digest{1})
	must(t, err)
	save(AddClient(path, "CI", second))
	save(AddClient(path, "CI", second))
	if stale.Save() == nil {
		t.Error("an edit overwrote another")
	}
	want(second, nil)
	save(RevokeClient(path, "client"))
	want(first, ErrRevoked)
	want(second, nil)
	for name, fingerprint := range map[string]digest.Digest{"again": first, "CI": {2}, "alias": second, "a]\n[b": {3}} {
		if _, err := AddClient(path, name, fingerprint); err == nil {
			t.Errorf("%q was added", name)
		}
	}
	text, err := os.ReadFile(path)
	must(t, err)
	if !bytes.HasPrefix(text, defaultText) {
		t.Error("the comments are gone")
	}
	must(t, os.WriteFile(path, append(text, "revokd = true\n"...), 0o600))
	want(second, ErrUnusable)
	must(t, os.WriteFile(path, append(text, "  revoked = false # for now"...), 0o600))
	want(second, nil)
	save(RevokeClient(path, strings.ToUpper(second.String())))
	want(second, ErrRevoked)
}

func TestTrustedClientKeepsTheRules(t *testing.T) {
	e, revoked := engine(t, `contexts = [""]`, "revoked = true")
	local := identity(t)
	e.Trust("local", local.Fingerprint())
	e.Trust("again", revoked.Fingerprint())
	for want, r := range map[error]*request.Request{nil: {Client: local}, ErrContext: {Client: local, Context: "x"}, ErrRevoked: {Client: revoked}} {
		if err := admit(t, e, r, nil); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}

func TestRevokedWhileSending(t *testing.T) {
	e, id := engine(t, "", "")
	v, err := e.Admit(t.Context(), Case{Request: &request.Request{Client: id}, Read: func(io.Writer) error {
		edit, err := RevokeClient(e.path, "ci")
		must(t, err)
		return edit.Save()
	}})
	if v.Client != "ci" || !errors.Is(err, ErrRevoked) {
		t.Errorf("got %q, %v", v.Client, err)
	}
}

func TestVersion1Fixture(t *testing.T) {
	p, err := Load("testdata/v1.toml")
	must(t, err)
	ci, old := p.Clients[0], p.Clients[1]
	if ci.Rate != (Rate{100, time.Hour}) || ci.MaxSize.bytes != 64<<20 || !ci.AutoApprove || ci.CommandTimeout != 3*time.Second ||
		!old.Revoked || old.AutoApprove || !p.AutoRefresh || p.Attestation.MinFirmware.Microcode != 209 {
		t.Errorf("read %+v, %+v and %+v", p, ci, old)
	}
}

func FuzzParse(f *testing.F) {
	fixture, err := os.ReadFile("testdata/v1.toml")
	must(f, err)
	f.Add(fixture)
	f.Add(Default(true))
	f.Fuzz(func(t *testing.T, text []byte) {
		if bytes.Contains(text, []byte("roots")) {
			t.Skip("it would open a file")
		}
		if p, err := parse("policy.toml", text); (p == nil) != errors.Is(err, fault.ErrInput) {
			t.Errorf("got %v, %v", p, err)
		}
	})
}
