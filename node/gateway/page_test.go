package gateway

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/bdso-project/bdso/node/client"
)

var screenshot = flag.String("screenshot", "", "write a picture of the page to this file")

const script = `<script>window.pwned = true</script><img src=x onerror="window.pwned = true">`

func browser(t *testing.T) context.Context {
	for _, name := range []string{"chromium", "chromium-browser", "google-chrome"} {
		if path, err := exec.LookPath(name); err == nil {
			// The browser may reach the gateway, and nothing else.
			options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(path), chromedp.NoSandbox,
				chromedp.WSURLReadTimeout(time.Minute),
				chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
				chromedp.Flag("disable-component-update", true))
			ctx, stop := chromedp.NewExecAllocator(context.Background(), options...)
			t.Cleanup(stop)
			ctx, closeTab := chromedp.NewContext(ctx)
			t.Cleanup(closeTab)
			ctx, cancel := context.WithTimeout(ctx, 3*time.Minute)
			t.Cleanup(cancel)
			return ctx
		}
	}
	if os.Getenv("BDSO_TEST_BROWSER") != "" {
		t.Fatal("Chromium is not installed")
	}
	t.Skip("Chromium is not installed")
	return nil
}

// populate fills the cluster with believable data, and returns a file that is one of its records.
func (f fixture) populate() string {
	t := f.t
	ctx := f.t.Context()
	seller := f.client
	contract := []byte("%PDF-1.7\n\xe2\xe3\xcf\xd3 the contract")
	_, err := seller.AddMany(ctx, "revoked", [][]byte{
		[]byte("certificate 1041 revoked: key compromised"), []byte("certificate 2207 revoked: superseded"),
		[]byte("certificate 3318 revoked: holder has left"), contract,
	})
	check(t, err)
	_, err = seller.Ledger("clock").AppendMany(ctx, [][]byte{[]byte("08:58 in"), []byte("12:30 out")})
	check(t, err)
	buyer, err := client.Open(f.swarm.Dir().Home("s1"))
	check(t, err)
	defer buyer.Close()
	check(t, buyer.Accept(ctx, f.offer("car sale 2026-114", buyer)))
	f.offer("van sale 2026-115", buyer)
	path := filepath.Join(t.TempDir(), "contract.pdf")
	check(t, os.WriteFile(path, contract, 0o600))
	return path
}

// offer returns a deal that the seller has accepted.
func (f fixture) offer(label string, buyer *client.Client) *client.Deal {
	d := &client.Deal{Label: label, Legs: []client.Leg{
		{Party: f.client.Key(), Ordered: "deeds", Record: []byte("car 7731 passes to the buyer")},
		{Party: buyer.Key(), Set: "payments", Record: []byte("9000 to the seller")},
	}}
	check(f.t, f.client.Accept(f.t.Context(), d))
	return d
}

// addMarkup stores a record and a label that a careless page would run or render.
func (f fixture) addMarkup() {
	_, err := f.client.Add(f.t.Context(), "revoked", []byte(script))
	check(f.t, err)
	buyer, err := client.Open(f.swarm.Dir().Home("s1"))
	check(f.t, err)
	defer buyer.Close()
	f.offer("<b>bus</b> sale", buyer)
}

// keepAdding gives the plot something to show, until the test ends.
func (f fixture) keepAdding() {
	var adder sync.WaitGroup
	f.t.Cleanup(adder.Wait)
	adder.Go(func() {
		for i := 0; f.t.Context().Err() == nil && i < 2000; i++ {
			records := make([][]byte, int(150+100*math.Sin(float64(i)/12)))
			for j := range records {
				records[j] = fmt.Appendf(nil, "door %d opened at tick %d", j, i)
			}
			_, _ = f.client.AddMany(f.t.Context(), "audit", records)
			time.Sleep(100 * time.Millisecond)
		}
	})
}

func TestThePageInABrowser(t *testing.T) {
	ctx := browser(t)
	f := start(t, time.Minute)
	file := f.populate()
	f.keepAdding()
	run := func(what string, actions ...chromedp.Action[chromedp.Void]) {
		t.Helper()
		if err := chromedp.Do(ctx, actions...); err != nil {
			t.Fatalf("%s: %v", what, err)
		}
	}
	holds := func(condition string) bool {
		t.Helper()
		holds, err := chromedp.Run(ctx, chromedp.Evaluate[bool]("Boolean("+condition+")"))
		if err != nil {
			t.Fatalf("%s: %v", condition, err)
		}
		return holds
	}
	await := func(condition string) {
		t.Helper()
		for !holds(condition) {
			time.Sleep(50 * time.Millisecond)
		}
	}
	shows := func(id, text string) {
		t.Helper()
		await(fmt.Sprintf("document.getElementById(%q).innerText.includes(%q)", id, text))
	}
	choose := func(name string) {
		await(fmt.Sprintf(`document.querySelector("[data-name=%s]")?.click() === undefined && `+
			`document.getElementById("title").innerText.startsWith(%[1]q)`, name))
	}

	run("opening", chromedp.EmulateViewport(1240, 800), chromedp.Navigate(f.URL()))
	shows("health", "4 of 4 servers answer")
	await(`parseInt(document.getElementById("rate").innerText) > 0`)
	shows("deals", "delivered, as entry 1")
	shows("deals", "van sale")
	shows("deals", "to accept")
	choose("audit")
	await(`document.querySelectorAll("#records li").length == 50`)
	run("paging", chromedp.Click("#more"))
	await(`document.querySelectorAll("#records li").length == 100`)
	choose("clock")
	shows("records", "12:30 out")
	choose("deeds")
	shows("records", "by deal")
	choose("revoked")
	run("choosing a set", chromedp.SetValue("#lookup-set", "revoked"))
	run("choosing a file", chromedp.SetUploadFiles("#lookup-file", []string{file}))
	shows("found", "Yes. contract.pdf is in revoked")
	if *screenshot != "" {
		run("letting the plot fill", chromedp.Sleep(25*time.Second))
		picture, err := chromedp.Run(ctx, chromedp.FullScreenshot(100))
		check(t, err)
		check(t, os.WriteFile(*screenshot, picture, 0o600))
	}

	f.addMarkup()
	shows("deals", "<b>bus</b> sale")
	choose("clock")
	choose("revoked")
	shows("records", script)
	for text, want := range map[string]string{
		script: "Yes. That text", "never added": "No. That text",
		client.IDOf([]byte(script)).String(): "Yes. That record",
	} {
		run("looking up", chromedp.SetValue("#lookup-text", text), chromedp.Click("#lookup button"))
		shows("found", want)
	}
	run("dropping a file", chromedp.Evaluate[chromedp.Void](`{
		const dataTransfer = new DataTransfer();
		dataTransfer.items.add(new File(["other bytes"], "<i>other</i>.pdf"));
		document.getElementById("drop").dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
	}`))
	shows("found", "No. <i>other</i>.pdf is not in revoked")

	large, err := client.DigestOf(bytes.NewReader(make([]byte, 3<<20)))
	check(t, err)
	_, err = f.client.Add(t.Context(), "revoked", large.Record())
	check(t, err)
	run("dropping a large file", chromedp.Evaluate[chromedp.Void](`{
		const dataTransfer = new DataTransfer();
		dataTransfer.items.add(new File([new Uint8Array(3 << 20)], "scan.tiff"));
		document.getElementById("drop").dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
	}`))
	shows("found", "Yes. scan.tiff is in revoked by its digest")

	if holds(`window.pwned || document.querySelector("main script, main img, main i, #deals b")`) {
		t.Fatal("a record became part of the page")
	}
	if holds(`performance.getEntriesByType("resource").some((r) => !r.name.startsWith(location.origin + "/"))`) {
		t.Fatal("the page loaded something from elsewhere")
	}

	check(t, f.swarm.Stop("s4"))
	shows("health", "3 of 4 servers answer")
	shows("servers", "connection refused")
}
