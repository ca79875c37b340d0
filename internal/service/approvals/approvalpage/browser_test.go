package approvalpage

import (
	"context"
	"crypto/mldsa"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"flag"
	"fmt"
	"math/big"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/quorate/quorate/internal/dev/vectors"
	"github.com/quorate/quorate/internal/service/approvals/review"
)

var screenshots = flag.String("screenshots", "", "directory to write screenshots of the page to")

const markup = `<img src=/x onerror="document.title='run'"><script>document.title='run'</script>`

func sheet(reason string, message []byte, approved ...int) review.Sheet {
	var capture review.Capture
	_, _ = capture.Write(message)
	content := capture.Content()
	return review.Sheet{
		ID:     fmt.Sprintf("%x", sha256.Sum256([]byte(reason))),
		Client: "release-desk", ClientKey: fmt.Sprintf("%x", sha256.Sum256([]byte("client"))),
		Reason: review.Text(reason), Deadline: time.Now().Add(71 * time.Hour), Mode: "ML-DSA",
		Size: int64(len(message)), SHA256: fmt.Sprintf("%x", sha256.Sum256(message)),
		Content: &content,
		Progress: &review.Progress{
			Threshold: 4, Signers: 7, Approved: append([]int{}, approved...), Denied: []review.Note{}, SetAside: []review.Note{},
		},
	}
}

func intermediate(t *testing.T) []byte {
	t.Helper()
	key, err := mldsa.GenerateKey(mldsa.MLDSA65())
	if err != nil {
		t.Fatal(err)
	}
	der, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{
		SerialNumber: big.NewInt(0x4F1D22A907C3B586), Subject: pkix.Name{CommonName: "Example Firmware CA 2", Organization: []string{"Example"}},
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

type browser struct {
	t   *testing.T
	ctx context.Context
}

func startBrowser(t *testing.T) browser {
	t.Helper()
	path, err := exec.LookPath("chromium")
	if err != nil {
		vectors.Missing(t, "chromium")
	}
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(path), chromedp.DisableGPU,
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), chromedp.WSURLReadTimeout(2*time.Minute))
	ctx, cancel := context.WithTimeout(t.Context(), 4*time.Minute)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, options...)
	t.Cleanup(cancel)
	return browser{t, ctx}.newTab()
}

func (b browser) newTab() browser {
	ctx, cancel := chromedp.NewContext(b.ctx)
	b.t.Cleanup(cancel)
	tab := browser{b.t, ctx}
	tab.do(chromedp.EmulateViewport(1200, 760))
	return tab
}

func (b browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	if err := chromedp.Do(b.ctx, steps...); err != nil {
		b.t.Fatal(err)
	}
}

func (b browser) click(selector string) { b.t.Helper(); b.do(chromedp.Click(selector)) }

func (b browser) evaluate(expression string) string {
	b.t.Helper()
	s, err := chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+expression+")"))
	if err != nil {
		b.t.Fatal(err)
	}
	return s
}

// await waits until the element shows want.
func (b browser) await(selector, want string) {
	b.t.Helper()
	var got string
	for end := time.Now().Add(time.Minute); time.Now().Before(end); time.Sleep(50 * time.Millisecond) {
		got = b.evaluate(fmt.Sprintf("((e) => e.checkVisibility() && e.innerText)(document.querySelector(%q))", selector))
		if strings.Contains(got, want) {
			return
		}
	}
	b.t.Fatalf("%s shows %q, want %q", selector, got, want)
}

func (b browser) screenshot(name string) {
	b.t.Helper()
	if *screenshots == "" {
		return
	}
	png, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
	if err == nil {
		err = os.WriteFile(filepath.Join(*screenshots, name+".png"), png, 0o600)
	}
	if err != nil {
		b.t.Fatal(err)
	}
}

func TestInChromium(t *testing.T) {
	certificate := sheet("Intermediate CA for firmware", intermediate(t), 1, 6)
	certificate.Name = "firmware-ca-2.pem"
	disguised := sheet("Release notes \u202Efdp.exe", []byte("pay 10\u200B00\n"+markup+"\n\x1b[2Jdone\n"))
	disguised.Context = markup
	barred := sheet("Nightly build", []byte{0, 1, 2}, 2)
	barred.Obstacle = "the policy does not allow this context"
	swapped := sheet("Release 4.2.0", nil, 1, 2, 5)
	swapped.Content = nil
	approver := &testApprover{sheets: []review.Sheet{certificate, disguised, barred, swapped}}
	page := serve(t, approver)
	item := func(s review.Sheet) string { return fmt.Sprintf(`li[data-id="%s"] button`, s.ID) }

	b := startBrowser(t)
	b.do(chromedp.Navigate(page.URL()))
	b.click(item(certificate))
	b.await("#fields", "CN=Example Firmware CA 2")
	b.await("#facts", certificate.SHA256)
	b.await("#progress", "2 of 4 approvals: signer-1, signer-6")
	b.screenshot("approvals")
	if got := b.evaluate("location.href"); strings.Contains(got, page.token) {
		t.Errorf("the token is still in the address: %s", got)
	}

	b.click("#approve")
	b.click("#approve-back")
	if got := approver.decided(); len(got) > 0 {
		t.Fatalf("going back decided %q", got)
	}
	b.click("#approve")
	b.screenshot("confirm")
	b.click("#approve-confirm")
	b.await("#outcome", "You approved")
	b.await("#progress", "3 of 4 approvals")

	b.do(chromedp.Reload())
	b.click(item(disguised))
	b.await("#lines", markup)
	b.await("#facts", markup)
	for expression, want := range map[string]string{
		`[...document.querySelectorAll("main mark")].map((m) => m.textContent)`:                     "U+202E,U+200B,U+001B",
		`/[\u202e\u200b\x1b]/.test(document.body.textContent)`:                                      "false",
		`document.querySelectorAll("#desk img, #desk script").length + document.title`:              "0Quorate approvals",
		`performance.getEntriesByType("resource").every((r) => r.name.startsWith(location.origin))`: "true",
	} {
		if got := b.evaluate(expression); got != want {
			t.Errorf("%s = %s, want %s", expression, got, want)
		}
	}
	b.click("#deny")
	b.do(chromedp.SendKeys("#deny-reason", "<b>no</b>"))
	b.click("#deny-confirm")
	b.await("#progress", "signer-3 denied: <b>no</b>")
	b.screenshot("disguised")

	b.click(item(swapped))
	b.await("#placeholder", "does not match")
	b.click(item(barred))
	b.await("#outcome", "does not allow this context")
	if b.evaluate(`document.getElementById("approve").disabled`) != "true" {
		t.Error("a request that the policy refuses can be approved")
	}
	b.do(chromedp.EmulateViewport(400, 800))
	b.screenshot("narrow")
	if b.evaluate("document.documentElement.scrollWidth <= innerWidth") != "true" {
		t.Error("the page is wider than a narrow window")
	}

	second := b.newTab()
	second.do(chromedp.Navigate(page.URL()))
	second.await("#problem", "This address has been used")

	if got, want := approver.decided(), []string{"approve " + certificate.ID, "deny " + disguised.ID + " <b>no</b>"}; !slices.Equal(got, want) {
		t.Errorf("decisions are %q, want %q", got, want)
	}
}
