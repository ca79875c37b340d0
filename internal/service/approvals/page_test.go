package approvals_test

import (
	"crypto/mldsa"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"math/big"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals/approvalpage"
	"github.com/quorate/quorate/internal/service/approvals/review"
)

const markup = `<img src=/x onerror="document.title='run'"><script>document.title='run'</script>`

func intermediate(t *testing.T, name string) []byte {
	t.Helper()
	key, err := mldsa.GenerateKey(mldsa.MLDSA65())
	if err != nil {
		t.Fatal(err)
	}
	der, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{
		SerialNumber: big.NewInt(0x4F1D22A907C3B586), Subject: pkix.Name{CommonName: name, Organization: []string{"Example"}},
		NotBefore: time.Now(), NotAfter: time.Now().AddDate(5, 0, 0),
		IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
	}, &x509.Certificate{Subject: pkix.Name{CommonName: "Example Root", Organization: []string{"Example"}}}, key.Public(), key)
	if err != nil {
		t.Fatal(err)
	}
	cert, err := x509.ParseCertificate(der)
	if err != nil {
		t.Fatal(err)
	}
	return cert.RawTBSCertificate
}

// attributes returns the CMS signed attributes for some content, with S/MIME capabilities.
func attributes(content string) []byte {
	const pkcs9 = "\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x09"
	sum := sha256.Sum256([]byte(content))
	return []byte("\x31\x42\x30\x0f" + pkcs9 + "\x0f\x31\x02\x30\x00\x30\x2f" + pkcs9 + "\x04\x31\x22\x04\x20" + string(sum[:]))
}

func sum(content []byte) string { return fmt.Sprintf("%x", sha256.Sum256(content)) }

// visit starts a page for the office, as the command does, opens it, and returns its address.
func (b browser) visit(o *office) string {
	page, err := approvalpage.Listen("127.0.0.1:0", o.desk())
	check(b.t, err)
	done := make(chan error)
	go func() { done <- page.Serve(b.t.Context()) }()
	b.t.Cleanup(func() { check(b.t, <-done) })
	b.do(chromedp.Navigate(page.URL()))
	b.await("#approver", `signer-3 "Ada"`)
	return page.URL()
}

func card(p *paper) string     { return `#requests [data-id="` + p.id + `"] button` }
func pastCard(p *paper) string { return `#history [data-id="` + p.id + `"] button` }
func section(p *paper) string  { return `[data-request="` + p.id + `"]` }

func TestInChromium(t *testing.T) {
	chromium := startBrowser(t)
	for name, test := range map[string]func(browser, *office){
		"one request": oneRequest, "text stays text": textStaysText, "endings": endings, "servers down": serversDown,
		"refusals": refusals, "refresh": refresh, "polling": polling, "narrow": narrow, "denying": denying,
		"right to left": rightToLeft, "batch": batch,
	} {
		t.Run(name, func(t *testing.T) {
			b := browser{t, chromium.ctx}
			b.do(chromedp.EmulateViewport(1200, 860))
			test(b, newOffice(t))
		})
	}
}

func oneRequest(b browser, o *office) {
	const reason = "Intermediates for 2027"
	body := intermediate(b.t, "Example Firmware CA 2")
	first := o.file(request.Input{Name: "firmware-ca-2.pem", Reason: reason}, body, 1)
	second := o.file(request.Input{Reason: reason}, intermediate(b.t, "Example Web CA 4"), 1, 5)
	cms := o.file(request.Input{Name: "image.bin"}, attributes("image"))
	old := o.text("release-4.1.9.txt", "Monthly release")
	address := b.visit(o)
	_, token, _ := strings.Cut(address, "=")
	b.expect("location.href.includes('"+token+"')", "false")
	b.await(card(first), "firmware-ca-2.pem", "Certificate for CN=Example Firmware CA 2", reason)
	b.await(card(second), "Certificate for CN=Example Web CA 4")

	b.click(card(cms))
	b.await(".fields", sum([]byte("image")), "smimeCapabilities")
	b.await(".facts", "Size of attributes\n68 bytes", "SHA-256 of attributes\n"+sum(cms.message))
	b.click(card(old))
	b.click("#approve")
	b.click("#approve-confirm")
	b.await(".outcome", "You approved")
	o.change(func() { old.outcome, cms.outcome = request.Signed, request.Cancelled })
	b.await(pastCard(old), "Signed")

	b.click(card(first))
	b.await(".fields", "CN=Example Firmware CA 2", "keyUsage")
	b.await(".facts", sum(body))
	b.await(".progress", "1 of 3 approvals: signer-1")
	b.do(chromedp.EmulateViewport(1200, 1000))
	b.screenshot("approvals")
	for _, verb := range []string{"deny", "approve"} {
		b.click("#" + verb)
		b.await("#"+verb+"-dialog", "firmware-ca-2.pem", "CN=Example Firmware CA 2", "release-desk", sum(body))
		b.screenshot(verb)
		b.click("#" + verb + "-back")
	}
	o.expectDecisions("approve release-4.1.9.txt")

	other := b.newTab()
	other.do(chromedp.Navigate(address))
	other.await("#problem", "This address has been used")
	b.do(chromedp.Reload())
	b.await(card(first), "firmware-ca-2.pem")
}

func textStaysText(b browser, o *office) {
	disguised := o.file(request.Input{Name: "notes \u202Efdp.exe", Reason: markup}, []byte("pay 10\u200B00\n"+markup+"\n\x1b[2Jdone\n"))
	swapped, unkept, stranger := o.text("swapped", ""), o.text("unkept", ""), newOffice(b.t)
	swapped.message, unkept.message = []byte("The text of another.\n"), nil
	o.client = stranger.client
	barred := o.text("barred", "")
	b.visit(o)
	b.click(card(disguised))
	b.await(".lines", markup)
	b.await("#facts", markup)
	b.expect(`[...document.querySelectorAll("main mark")].map((m) => m.textContent)`, "U+202E,U+200B,U+001B")
	b.click("#deny")
	b.await("#deny-dialog", markup)
	b.do(chromedp.SendKeys("#deny-reason", "<b>no</b>\r"))
	b.await(".progress", "signer-3 denied: <b>no</b>")
	o.change(func() { disguised.outcome = request.Denied })
	b.await(pastCard(disguised), markup)
	b.expect(`/[\u202e\u200b\x1b]/.test(document.body.textContent)`, "false")
	b.expect(`document.querySelectorAll("body :is(img, script, b):not(h1 *)").length + document.title`, "0Quorate approvals")
	b.expect(`performance.getEntriesByType("resource").every((r) => r.name.startsWith(location.origin))`, "true")

	for p, why := range map[*paper]string{swapped: request.ErrOtherMessage.Error(), unkept: "too long to come", barred: "not in this party's policy"} {
		b.click(card(p))
		b.await(".outcome", why)
		b.expect(query("#approve")+".disabled", "true")
	}
}

func endings(b browser, o *office) {
	words := map[request.Outcome]string{
		request.Signed: "Signed", request.Denied: "Denied", request.Expired: "Expired", request.Cancelled: "Cancelled", request.Failed: "Failed",
	}
	papers := map[request.Outcome]*paper{}
	for outcome := range words {
		papers[outcome] = o.text(string(outcome)+".txt", "Monthly release")
	}
	b.visit(o)
	signed, denied := papers[request.Signed], papers[request.Denied]
	b.click(card(signed))
	b.click("#approve")
	b.click("#approve-confirm")
	b.await(".outcome", "You approved")
	b.click(card(denied))
	b.click("#deny")
	b.do(chromedp.SendKeys("#deny-reason", "not the tagged build\r"))
	b.await(".outcome", "You denied")
	o.change(func() {
		for outcome, p := range papers {
			p.outcome = outcome
		}
	})
	for outcome, p := range papers {
		b.await(pastCard(p), p.Name, words[outcome])
	}
	b.await(".outcome", "Denied: too few signers")
	b.screenshot("history")

	b.visit(o) // a later run knows only the audit log
	b.await(pastCard(signed), "signed.txt", "Signed", "You approved")
	b.click(pastCard(denied))
	b.await(".outcome", "You denied this request at", "UTC: not the tagged build", "Denied")
	b.expect(query("#actions")+".hidden", "true")
}

func serversDown(b browser, o *office) {
	p, other := o.text("a.txt", ""), o.text("b.txt", "")
	b.visit(o)
	b.click(card(p))
	b.click("#approve")
	o.change(func() { o.down = true })
	b.await("#problem", "The servers cannot be reached.")
	b.expect(query("#problem")+".innerText.includes('refused')", "false")
	b.expect(query("#approve-confirm")+".disabled", "true")
	b.click("#approve-back")
	b.click(card(other))
	b.await(".outcome", "cannot be reached")
	b.screenshot("down")

	o.change(func() { o.down = false })
	b.await(".lines", "The text of b.txt")
	b.expect("document.body.innerText.includes('cannot be reached')", "false")

	// The deadline passes while no poll is answered.
	b.click("#approve")
	b.evaluate("(fetch = () => new Promise(() => {}), Date.now = () => new Date().getTime() + 72 * 3600e3)")
	b.await("#approve-dialog", "can no longer be approved")
	b.evaluate(query("#approve-dialog form") + ".requestSubmit()")
	b.click("#approve-back")
	b.await(".outcome", "The deadline has passed")
	b.expect(query("#approve")+".disabled", "true")
	o.expectDecisions()
}

func refusals(b browser, o *office) {
	p, aside, automatic := o.text("a.txt", ""), o.text("b.txt", ""), o.file(request.Input{Name: "c.txt"}, []byte("c"), self)
	p.refusal, automatic.byPolicy = fault.Refused(errors.New("the policy's command said no")), true
	aside.progress.SetAside = []review.Note{{Signer: self, Reason: "its halves are not the share"}}
	b.visit(o)
	b.await(card(aside), "Your approval was set aside")
	b.click(card(automatic))
	b.await(".outcome", "You can still deny")
	b.click(card(p))
	b.click("#approve")
	b.click("#approve-confirm")
	b.await(".outcome", "Your approval was refused: the policy's command said no")
	b.click("#deny")
	b.click("#deny-confirm")
	b.await(".outcome", "Your denial was refused")

	// The refusal comes when another request is on display.
	b.click("#approve")
	b.evaluate(query("#approve-confirm") + ".click(), " + query(card(aside)) + ".click()")
	b.await("#notice", "did not go through")
	o.change(func() { p.outcome = request.Cancelled })
	b.await(pastCard(p), "Cancelled", "did not go through")
	b.click("#notice-show")
	b.await(".outcome", "Your approval was refused", "Cancelled")
	b.expect("/You (approved|denied)/.test(document.body.innerText)", "false")
}

func refresh(b browser, o *office) {
	before := o.text("before.txt", "")
	b.visit(o)
	b.await(card(before), "before.txt")
	o.refresh()
	after := o.text("after.txt", "")
	b.await(pastCard(before), "Failed")
	b.click(card(after))
	b.click("#approve")
	b.click("#approve-confirm")
	b.await(".outcome", "You approved")
	b.expect(query("#problem")+".textContent", "")
	o.expectDecisions("approve after.txt")
}

// polling changes a card, and the list, between the press and the release of a click.
func polling(b browser, o *office) {
	p, last := o.text("a.txt", ""), o.text("b.txt", "")
	b.visit(o)
	b.await(card(p), "0 of 3")
	at := func(edge string) float64 {
		x, err := strconv.ParseFloat(b.evaluate(query(card(p)+" strong")+".getBoundingClientRect()."+edge), 64)
		check(b.t, err)
		return x + 5
	}
	x, y := at("left"), at("top")
	b.do(chromedp.MouseEvent("mousePressed", x, y, chromedp.ButtonLeft, chromedp.ClickCount(1)))
	o.change(func() { p.progress.Approved, last.outcome = []int{1}, request.Cancelled })
	b.await(card(p), "1 of 3")
	b.do(chromedp.MouseEvent("mouseReleased", x, y, chromedp.ButtonLeft, chromedp.ClickCount(1)))
	b.await(".lines", "The text of a.txt")

	b.evaluate("getSelection().selectAllChildren(" + query(".facts code") + ")")
	b.await(card(o.text("c.txt", "")), "c.txt")
	b.expect("document.activeElement === "+query(card(p)), "true")
	b.expect("getSelection()", sum(p.message))
	o.change(func() { p.outcome = request.Signed })
	b.await(pastCard(p), "Signed")
	b.expect("document.activeElement === "+query(pastCard(p)), "true")
}

func narrow(b browser, o *office) {
	var p *paper
	for i := range 9 {
		p = o.text(fmt.Sprint(strings.Repeat("long", 7*i), ".txt"), "Monthly release")
	}
	b.visit(o)
	for _, width := range []int64{1200, 400} {
		b.do(chromedp.EmulateViewport(width, 800))
		if width == 400 {
			b.click("#back")
			b.expect("document.activeElement === "+query(card(p)), "true")
			b.screenshot("narrow-list")
		}
		b.click(card(p))
		b.await(".lines", "The text")
		b.expect("((r) => r.top >= 0 && r.bottom < innerHeight)("+query("#title")+".getBoundingClientRect())", "true")
		b.expect("document.documentElement.scrollWidth <= innerWidth", "true")
	}
	b.screenshot("narrow")
}

func denying(b browser, o *office) {
	first, second := o.text("a.txt", ""), o.text("b.txt", "")
	b.visit(o)
	b.click(card(first))
	b.click("#deny")
	b.do(chromedp.SendKeys("#deny-reason", "first\r"))
	b.await(".outcome", "You denied")
	b.click(card(second))
	b.click("#deny")
	b.expect(query("#deny-reason")+".value", "")

	longest := strings.Repeat("é", request.MaxDenialReason/2)
	b.evaluate(query("#deny-reason") + ".value = '" + longest + "'")
	b.do(chromedp.KeyEvent("x\r"))
	b.await("#deny-dialog", "has 1025 bytes, and the limit is 1024")
	b.do(chromedp.KeyEvent("\b\r"))
	b.await(".outcome", "You denied")
	o.expectDecisions("deny a.txt: first", "deny b.txt: "+longest)
}

func rightToLeft(b browser, o *office) {
	const one, two, three = "גרסה", "חדשה", "לשרת"
	text := o.file(request.Input{Name: one + " Q3 " + two + ".exe", Reason: one + " Linux " + two},
		[]byte("OpenSSL "+one+" "+two+"\nsend "+three+" to them\nإصدار Linux جديد\u200B.\n"))
	certificate := o.file(request.Input{}, intermediate(b.t, one+" Root "+two))
	b.visit(o)
	order := func(selector string, fromLeft ...string) {
		b.t.Helper()
		b.await(selector, fromLeft...)
		if got, want := b.fromLeft(selector, fromLeft...), strings.Join(fromLeft, " "); got != want {
			b.t.Errorf("from the left, %s shows %q, want %q", selector, strings.Fields(got), fromLeft)
		}
	}
	b.click(card(certificate))
	order(".fields dd", "CN=", two, "Root", one, "Example")
	b.click(card(text))
	order("#facts", two, "Linux", one)
	order(".facts dd", two, "Q3", one, "exe")
	order(card(text)+" strong", two, "Q3", one, "exe")
	order(".lines li", two, one, "OpenSSL")
	order(".lines li:nth-child(2)", "send", three, "them")
	order(".lines li:nth-child(3)", "U+200B", "جديد", "Linux", "إصدار")
	b.screenshot("right-to-left")
}

func batch(b browser, o *office) {
	mark := request.NewBatch()
	file := func(name string) *paper {
		return o.file(request.Input{Name: name, Reason: "Release 4.2.0", Batch: mark}, []byte("The text of "+name))
	}
	papers := []*paper{file("linux.txt"), file("darwin.txt"), file("windows.txt"), file("refused.txt")}
	papers[3].refusal = fault.Refused(errors.New("over the rate"))
	b.visit(o)
	b.await(card(papers[0]), "Batch of 4")
	b.expect(query("#requests")+".children.length", "1")
	b.click(card(papers[0]))
	for _, p := range papers {
		b.await(section(p), p.Name, sum(p.message), "Message: text")
	}
	b.click(section(papers[2]) + " input")
	b.await("#approve", "Approve 3 of 4")
	b.screenshot("batch")

	// A request that joins later is in no decision until it has been shown.
	b.click("#approve")
	late := file("late.txt")
	b.await("#joined", "now has more requests")
	b.await("#approve-dialog", "Approve 3 requests?", "darwin.txt", sum(papers[1].message))
	b.screenshot("batch-confirm")
	b.click("#approve-confirm")
	b.await("#tally", "2 approved by you · 1 did not go through")
	b.await(section(papers[3]), "over the rate")
	o.expectDecisions("approve linux.txt", "approve darwin.txt")

	o.change(func() { papers[0].outcome, papers[3].outcome = request.Signed, request.Cancelled })
	b.await(section(papers[0]), "Signed")
	b.screenshot("batch-after")
	b.click("#reopen")
	b.await(section(late), "late.txt")
	b.click("#all input")
	b.await("#deny", "Deny 0 of 3")
	b.click("#all input")
	b.click("#deny")
	b.do(chromedp.SendKeys("#deny-reason", "no\r"))
	b.await("#tally", "2 denied by you")
	o.expectDecisions("approve linux.txt", "approve darwin.txt", "deny windows.txt: no", "deny late.txt: no")
}
