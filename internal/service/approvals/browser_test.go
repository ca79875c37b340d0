package approvals_test

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/quorate/quorate/internal/dev/vectors"
)

var screenshots = flag.String("screenshots", "", "directory to write screenshots of the page to")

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
	ctx, cancel := context.WithTimeout(t.Context(), 9*time.Minute)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, options...)
	t.Cleanup(cancel)
	return browser{t, ctx}.newTab()
}

func (b browser) newTab() browser {
	ctx, cancel := chromedp.NewContext(b.ctx)
	b.t.Cleanup(cancel)
	tab := browser{b.t, ctx}
	tab.do(chromedp.EmulateViewport(1200, 860))
	return tab
}

func (b browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	if err := chromedp.Do(b.ctx, steps...); err != nil {
		b.t.Fatal(err)
	}
}

func (b browser) click(selector string) {
	b.t.Helper()
	b.until("((e) => e?.checkVisibility() && !e.disabled)("+query(selector)+")", "true")
	b.do(chromedp.Click(selector))
}

func (b browser) evaluate(expression string) string {
	b.t.Helper()
	s, err := chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+expression+")"))
	if err != nil {
		b.t.Fatal(err)
	}
	return s
}

// expect requires a value of an expression.
func (b browser) expect(expression, want string) {
	b.t.Helper()
	if got := b.evaluate(expression); got != want {
		b.t.Errorf("%s = %s, want %s", expression, got, want)
	}
}

// until waits for a value of an expression that has want in it.
func (b browser) until(expression, want string) {
	b.t.Helper()
	var got string
	for end := time.Now().Add(90 * time.Second); time.Now().Before(end); time.Sleep(150 * time.Millisecond) {
		if got = b.evaluate(expression); strings.Contains(got, want) {
			return
		}
	}
	b.t.Fatalf("%s = %q, want %q in it; the page shows\n%s", expression, got, want, b.evaluate("document.body.innerText"))
}

func query(selector string) string { return fmt.Sprintf("document.querySelector(%q)", selector) }

// await waits until the element shows each text.
func (b browser) await(selector string, texts ...string) {
	b.t.Helper()
	for _, text := range texts {
		b.until("((e) => e?.checkVisibility() && e.innerText)("+query(selector)+")", text)
	}
}

// fromLeft returns some words of an element in the order in which they stand on the screen.
func (b browser) fromLeft(selector string, words ...string) string {
	b.t.Helper()
	return b.evaluate(fmt.Sprintf(`%q.split(" ").map((word) => {
		const texts = document.createTreeWalker(%s, NodeFilter.SHOW_TEXT), range = new Range();
		while (texts.nextNode() && !texts.currentNode.data.includes(word));
		const at = texts.currentNode.data.indexOf(word);
		range.setStart(texts.currentNode, at);
		range.setEnd(texts.currentNode, at + word.length);
		return [range.getBoundingClientRect().left, word];
	}).sort((x, y) => x[0] - y[0]).map((x) => x[1]).join(" ")`, strings.Join(words, " "), query(selector)))
}

func (b browser) screenshot(name string) {
	b.t.Helper()
	if *screenshots == "" {
		return
	}
	png, err := chromedp.Run(b.ctx, chromedp.CaptureScreenshot())
	if err == nil {
		err = os.WriteFile(filepath.Join(*screenshots, name+".png"), png, 0o600)
	}
	if err != nil {
		b.t.Fatal(err)
	}
}
