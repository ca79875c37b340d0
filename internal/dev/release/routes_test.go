package release

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/dev/release/releasetest"
	"github.com/quorate/quorate/internal/key/group"
)

var (
	metricType  = regexp.MustCompile(`(?m)^# TYPE (quorate_\w+) (\w+)$`)
	metricLabel = regexp.MustCompile(`(\w+)="`)
	// Whether these have a series depends on luck. TestTagsAndNamesAreKept has their names.
	faultMetric = regexp.MustCompile(`_(faults|refused|lost)_total$`)
)

// addMetrics adds the name, type and labels of each of our metrics.
func (f facts) addMetrics(text string) facts {
	for _, m := range metricType.FindAllStringSubmatch(text, -1) {
		if name := m[1]; !faultMetric.MatchString(name) {
			f.add("metric %s %s", name, m[2])
			_, series, _ := strings.Cut(text, "\n"+name+"{")
			labels, _, _ := strings.Cut(series, "}")
			for _, label := range metricLabel.FindAllStringSubmatch(labels, -1) {
				f.add("metric %s by %s", name, label[1])
			}
		}
	}
	return f
}

// monitors is what the daemons' monitors offer, all taken together.
func (g *oldGroup) monitors() facts {
	f := facts{}
	for _, p := range g.Manifest.Parties() {
		for _, path := range []string{"/healthz", "/readyz", "/metrics"} {
			daemontest.Eventually(g.t, func() error {
				status, body := g.Daemon(p).Get(path)
				if status != http.StatusOK {
					return fmt.Errorf("%s of %s: %d %s", path, p, status, body)
				}
				f.addMetrics(body)
				return nil
			})
		}
	}
	if !f["metric quorate_epoch gauge"] {
		g.t.Fatalf("did not find quorate_epoch, only %v", f)
	}
	return f
}

func TestChangedMetricIsNoticed(t *testing.T) {
	requireNoticed(t, func(text string) facts { return facts{}.addMetrics(text) },
		"# TYPE quorate_requests_total counter\nquorate_requests_total{result=\"signed\"} 1\n",
		[2]string{"} 1", `,key="a"} 2`},
		[2]string{"requests", "calls"}, [2]string{"counter", "gauge"}, [2]string{"result", "outcome"})
}

// A site is an HTTP server that a test has started, and the shape of its answers.
type site struct {
	t             *testing.T
	origin, token string
	facts         facts
}

var announced = regexp.MustCompile(`(http://127\.0\.0\.1:\d+)/(?:#token=(\S+)|\S*)\n`)

// openSite starts a command that prints the address at which it serves.
func openSite(t *testing.T, p daemontest.Program, args ...string) *site {
	d := p.Background(t, append(args, "--listen", "127.0.0.1:0")...)
	var address []string
	daemontest.Eventually(t, func() error {
		if address = announced.FindStringSubmatch(d.Log()); address == nil {
			return fmt.Errorf("%s has printed no address", args[0])
		}
		return nil
	})
	return &site{t: t, origin: address[1], token: address[2], facts: facts{}}
}

// call requires success of a route, in which {id} stands for id.
func (s *site) call(route, id, body string) []byte {
	s.t.Helper()
	method, path, _ := strings.Cut(strings.Replace(route, "{id}", id, 1), " ")
	request, err := http.NewRequestWithContext(s.t.Context(), method, s.origin+path, strings.NewReader(body))
	must(s.t, err)
	request.Header.Set("Authorization", "Bearer "+s.token)
	request.Header.Set("Origin", s.origin)
	reply, err := http.DefaultClient.Do(request)
	must(s.t, err)
	defer func() { _ = reply.Body.Close() }()
	answer, err := io.ReadAll(reply.Body)
	must(s.t, err)
	if reply.StatusCode != http.StatusOK {
		s.t.Fatalf("%s: %s: %s", route, reply.Status, answer)
	}
	s.facts.addAnswer(s.t, route, reply.Header.Get("Content-Type"), string(answer))
	return answer
}

func (f facts) addAnswer(t *testing.T, route, contentType, body string) facts {
	f.add("%s: %s", route, contentType)
	if strings.HasPrefix(contentType, "application/json") {
		jsonLeaves(t, body, func(path string, value any) { f.add("%s: %s %T", route, path, value) })
	}
	return f
}

func TestChangedAnswerIsNoticed(t *testing.T) {
	read := func(text string) facts {
		contentType, body, _ := strings.Cut(text, " ")
		return facts{}.addAnswer(t, "GET /", contentType, body)
	}
	requireNoticed(t, read, `application/json {"data":{"key_version":1}}`, [2]string{"1", `2,"more":1`},
		[2]string{"application/json", "text/plain"}, [2]string{"key_version", "version"}, [2]string{"1", `"1"`})
}

func TestTransitRoutesAreKept(t *testing.T) {
	releasetest.Each(t, func(t *testing.T, old releasetest.Release) {
		g := old.Keygen(t, group.ProfileCoordinator, 2, 2, "--external-mu")
		const token = "a-token-of-enough-characters"
		tokens := daemontest.File(t, []byte(token))
		input := base64.StdEncoding.EncodeToString(make([]byte, 64)) // the size of a μ
		// The server refuses a field that it does not know, so these calls send them all.
		const options = `"key_version":1,"marshaling_algorithm":"jws"`
		item := fmt.Sprintf(`"input":%q,"signature_context":"Y3R4"`, input)
		tour := func(p daemontest.Program) facts {
			s := openSite(t, p, "transit", "--dir", g.Dir, "--token-file", tokens)
			s.token = token
			for _, route := range []string{
				"GET /v1/transit/keys/quorate", "LIST /v1/transit/keys", "GET /v1/transit/keys?list=true",
				"GET /v1/transit/export/public-key/quorate", "GET /v1/transit/export/public-key/quorate/1?format=pem",
			} {
				s.call(route, "", "")
			}
			for _, method := range []string{"POST", "PUT"} {
				var signed struct{ Data struct{ Signature string } }
				must(t, json.Unmarshal(s.call(method+" /v1/transit/sign/quorate", "", "{"+item+","+options+"}"), &signed))
				signedItem := fmt.Sprintf(`%s,"signature":%q`, item, signed.Data.Signature)
				s.call(method+" /v1/transit/verify/quorate", "", "{"+signedItem+","+options+"}")
				s.call(method+" /v1/transit/verify/quorate", "", `{"batch_input":[{`+signedItem+`}],`+options+"}")
				s.call(method+" /v1/transit/sign/quorate", "", `{"batch_input":[{`+item+`,"reference":"a"}]}`)
				s.call(method+" /v1/transit/sign/quorate", "", fmt.Sprintf(`{"input":%q,"prehashed":true,"hash_algorithm":"mldsa-mu"}`, input))
			}
			return s.facts
		}
		requireKept(t, tour(old.Program), tour(daemontest.Current(t)), "PUT /v1/transit/verify/quorate: 0.data.valid bool")
	})
}

func TestPageRoutesAreKept(t *testing.T) {
	releasetest.Each(t, func(t *testing.T, old releasetest.Release) {
		tour := func(p daemontest.Program) facts {
			g := newOldGroup(t, old.Program, group.ProfileAsync, 2, 2)
			servers := []group.Party{group.Server(1), group.Server(2)}
			g.StartWith(p, servers...)
			g.awaitEpoch(p, 1, servers...)
			s := openSite(t, p, "approve", "--home", g.Home(group.Signer(1)), "--page")
			var opened struct{ Session string }
			must(t, json.Unmarshal(s.call("POST /api/session", "", ""), &opened))
			s.token = opened.Session
			for _, decision := range []string{"deny", "approve"} {
				file := daemontest.File(t, []byte("a message"))
				id := strings.TrimSpace(p.MustRun(t, "sign", "--home", g.client, "--no-wait", "--timeout", "3d", "--reason", "monthly", file))
				for _, path := range []string{"", "page.js", "page.css", "icon.svg", "api/approver", "api/requests", "api/requests/{id}"} {
					s.call("GET /"+path, id, "")
				}
				s.call("POST /api/requests/{id}/"+decision, id, `{"reason":"no"}`)
			}
			return s.facts
		}
		requireKept(t, tour(old.Program), tour(daemontest.Current(t)), "POST /api/session: 0.session string")
	})
}
