package gateway

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"math"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/protocols/liar"
)

var (
	screenshot = flag.String("screenshot", "", "write a picture of the page to this file")
	phoneShots = flag.Bool("phone", false, "with -screenshot, also write pictures at 390 px beside that file")
)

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

// A tab is a browser's.
type tab struct {
	t   *testing.T
	ctx context.Context
}

func (b tab) run(what string, actions ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	if err := chromedp.Do(b.ctx, actions...); err != nil {
		b.t.Fatalf("%s: %v", what, err)
	}
}

func (b tab) holds(condition string) bool {
	b.t.Helper()
	holds, err := chromedp.Run(b.ctx, chromedp.Evaluate[bool]("Boolean("+condition+")"))
	if err != nil {
		b.t.Fatalf("%s: %v", condition, err)
	}
	return holds
}

func (b tab) await(condition string) {
	b.t.Helper()
	for !b.holds(condition) {
		time.Sleep(50 * time.Millisecond)
	}
}

func (b tab) shows(id, text string) {
	b.t.Helper()
	b.await(fmt.Sprintf("document.getElementById(%q).innerText.includes(%q)", id, text))
}

// showsIn waits for text in any of the elements that a selector picks.
func (b tab) showsIn(selector, text string) {
	b.t.Helper()
	b.await(fmt.Sprintf("[...document.querySelectorAll(%q)].some((e) => e.innerText.includes(%q))", selector, text))
}

func (b tab) choose(name string) {
	b.t.Helper()
	b.await(fmt.Sprintf(`document.querySelector("[data-name=%s]")?.click() === undefined && `+
		`document.getElementById("title").innerText.startsWith(%[1]q)`, name))
}

// target returns the path of the first link that a selector picks.
func (b tab) target(selector string) string {
	b.t.Helper()
	path, err := chromedp.Run(b.ctx,
		chromedp.Evaluate[string](fmt.Sprintf(`document.querySelector(%q).getAttribute("href")`, selector)))
	check(b.t, err)
	return path
}

// drop drops files together. It takes each one's name and then its text.
func (b tab) drop(files ...string) {
	b.t.Helper()
	code := "{ const dataTransfer = new DataTransfer();"
	for file := range slices.Chunk(files, 2) {
		code += fmt.Sprintf("dataTransfer.items.add(new File([%q], %q));", file[1], file[0])
	}
	b.run("dropping", chromedp.Evaluate[chromedp.Void](code+
		`document.getElementById("drop").dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true })); }`))
}

// photograph writes the picture that -screenshot names, with a suffix.
func (b tab) photograph(suffix string) {
	if *screenshot != "" {
		picture, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
		check(b.t, err)
		check(b.t, os.WriteFile(*screenshot+suffix, picture, 0o600))
	}
}

// fitsAPhone checks that neither the page nor any part of it scrolls sideways.
func (b tab) fitsAPhone(name string) {
	b.t.Helper()
	b.run("narrowing", chromedp.EmulateViewport(390, 800))
	b.await("innerWidth == 390")
	if *phoneShots {
		b.photograph("." + name + ".png")
	}
	if b.holds(`[...document.querySelectorAll("html, header, section, ul, ol, #found")]
		.some((e) => e.scrollWidth > e.clientWidth)`) {
		b.t.Errorf("%s: the page scrolls sideways at 390 px", name)
	}
	b.run("widening", chromedp.EmulateViewport(1240, 800))
}

func TestThePageInABrowser(t *testing.T) {
	b := tab{t, browser(t)}
	f := start(t, time.Minute)
	file := f.populate()
	f.keepAdding()

	b.run("opening", chromedp.EmulateViewport(1240, 800), chromedp.Navigate(f.URL()))
	b.shows("health", "4 of 4 servers answer")
	b.await(`parseInt(document.getElementById("rate").innerText) > 0`)
	b.shows("deals", "delivered, as entry 1")
	b.shows("deals", "van sale")
	b.shows("deals", "to accept")
	b.shows("deals", fmt.Sprintf("party %s (you), record %s, cluster %s", brief(f.client.Key().String()),
		brief(idOf("car 7731 passes to the buyer")), brief(f.client.Cluster().ID().String())))
	for name, count := range map[string]string{"revoked": "4", "clock": "2", "deeds": "1"} {
		b.await(fmt.Sprintf(`document.querySelector("[data-name=%s] .count")?.innerText == %q`, name, count))
	}
	b.choose("audit")
	b.await(`document.querySelectorAll("#records li").length == 50`)
	b.run("paging", chromedp.Click("#more"))
	b.await(`document.querySelectorAll("#records li").length == 100`)
	b.choose("clock")
	b.shows("records", "12:30 out")
	b.shows("records", "by "+brief(f.client.Key().String())+", 2")
	if v := f.verdict("", f.get(b.target("#export"))); !v.Valid || v.Claim.Count != 2 {
		t.Errorf("the ledger's export: %+v", v)
	}
	b.choose("deeds")
	b.shows("records", "by deal")
	b.choose("revoked")
	b.run("choosing a set", chromedp.SetValue("#lookup-set", "revoked"))
	b.run("choosing a file", chromedp.SetUploadFiles("#lookup-file", []string{file}))
	b.shows("found", "Yes. contract.pdf is in revoked")
	if *screenshot != "" {
		b.run("letting the plot fill", chromedp.Sleep(25*time.Second))
		b.photograph("")
	}
	b.fitsAPhone("usual")

	f.addMarkup()
	b.shows("deals", "<b>bus</b> sale")
	b.choose("clock")
	b.choose("revoked")
	b.shows("records", script)
	for text, want := range map[string]string{
		script: "Yes. That text", "never added": "No. That text",
		client.IDOf([]byte(script)).String(): "Yes. That record",
	} {
		b.run("looking up", chromedp.SetValue("#lookup-text", text), chromedp.Click("#lookup button"))
		b.shows("found", want)
	}
	b.drop("<i>other</i>.pdf", "other bytes")
	b.shows("found", "No. <i>other</i>.pdf is not in revoked")

	large, err := client.DigestOf(bytes.NewReader(make([]byte, 3<<20)))
	check(t, err)
	_, err = f.client.Add(t.Context(), "revoked", large.Record())
	check(t, err)
	b.run("dropping a large file", chromedp.Evaluate[chromedp.Void](`{
		const dataTransfer = new DataTransfer();
		dataTransfer.items.add(new File([new Uint8Array(3 << 20)], "scan.tiff"));
		document.getElementById("drop").dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
	}`))
	b.shows("found", "Yes. scan.tiff is in revoked by its digest")

	f.checkEvidence(b)
	b.showsIn("#servers .wait", "This gateway's own observation")

	if b.holds(`window.pwned || document.querySelector("main script, main img, main i, #deals b")`) {
		t.Fatal("a record became part of the page")
	}
	if b.holds(`performance.getEntriesByType("resource").some((r) => !r.name.startsWith(location.origin + "/"))`) {
		t.Fatal("the page loaded something from elsewhere")
	}

	check(t, f.swarm.Stop("s4"))
	b.shows("health", "3 of 4 servers answer")
	b.shows("servers", "connection refused")
	b.fitsAPhone("stopped")

	// The gateway passes on the refusal of servers that know no details.
	b.run("refusing details", chromedp.Evaluate[chromedp.Void](`{
		const plain = fetch, refusal = '{"error": {"code": "refused", "message": "refused"}}';
		window.fetch = async (url, request) =>
			url.includes("details") ? new Response(refusal, { status: 403 }) : plain(url, request);
	}`))
	b.choose("clock")
	b.shows("note", "did not say who")
	b.shows("records", "12:30 out")
}

func brief(id string) string { return "…" + id[len(id)-8:] }

// checkEvidence drops what the page's links give, with and before the files that it is about.
func (f fixture) checkEvidence(b tab) {
	b.drop("will.txt", "the will")
	b.shows("found", "No. will.txt is not in revoked. Get a proof of absence")
	absence := f.get(b.target("#found a"))
	digest, err := client.DigestOf(strings.NewReader("the will"))
	check(f.t, err)
	id, err := f.client.Add(f.t.Context(), "revoked", digest.Record())
	check(f.t, err)
	receipt := f.get(fmt.Sprint("/v1/sets/revoked/records/", id, "/receipt?details=true"))

	b.drop("will.txt", "the will", "<i>r</i>.json", receipt)
	b.shows("found", "Valid. <i>r</i>.json is a receipt. will.txt is in set revoked by its digest")
	b.shows("found", "Added by "+brief(f.client.Key().String()))
	b.shows("found", fmt.Sprintf("trusts cluster %s, with n = 4 and f = 1. Signed by s", f.client.Cluster().ID()))
	if b.holds(`document.getElementById("found").innerText.includes("Warning") || document.querySelector("main i")`) {
		f.t.Error("there is a warning, or a file's name became part of the page")
	}
	b.fitsAPhone("receipt")
	b.drop("will.txt", "another will")
	b.shows("found", "Not proved.")
	b.drop("forged.json", strings.Replace(receipt, "revoked", "granted", 1))
	b.shows("found", "Invalid. forged.json")
	b.drop("absence.json", absence)
	b.shows("found", "Absent. absence.json is a proof of absence. Record")
	b.drop("will.txt", "the will")
	b.shows("found", "is a proof of absence. will.txt was not in set revoked by its digest at 2")
	b.drop("export.jsonl", f.get("/v1/export?name=revoked"), "will.txt", "the will")
	b.shows("found", "It holds will.txt")
	b.run("forgetting", chromedp.Click("#forget"))
	b.drop("will.txt", "the will")
	b.shows("found", "Yes. will.txt is in revoked")
}

func TestThePageNamesALiarAndWarnsOfAClusterThatToleratesNone(t *testing.T) {
	b := tab{t, browser(t)}
	t.Parallel()
	f := startCluster(t, time.Minute, 4, map[string]liar.Mode{"s4": liar.Equivocate})
	b.run("opening", chromedp.EmulateViewport(1240, 800), chromedp.Navigate(f.URL()))
	for i := 0; !b.holds(`document.getElementById("health").innerText.startsWith("s4 caught lying")`); i++ {
		f.expect(http.StatusOK, "POST", "/v1/sets/"+strings.Repeat("long", 16)+"/records", fmt.Sprint("entry ", i))
		time.Sleep(50 * time.Millisecond)
	}
	b.showsIn("#health.bad", "caught lying: it has signed")
	b.showsIn("#servers .dot.bad", "caught lying")
	b.showsIn("#servers .remarks .bad", "it has signed two different batches")
	if !b.holds(`document.querySelectorAll("#servers .dot.good").length == 3`) {
		t.Error("a correct server is not green")
	}
	b.shows("records", "entry")
	b.fitsAPhone("liar")

	// This status is made up, and shown before the next poll can replace it.
	b.run("loading", chromedp.Evaluate[chromedp.Void](`void import("./servers.js").then((m) => (window.view = m))`))
	b.await("window.view")
	if !b.holds(`view.showServers({ healthy: true, quorum: 1, servers: [
			{ name: "s1", id: "x", reachable: true, rtt_ms: 1, lag: 0, excused: "it lost its disk" }] }) ??
		document.querySelectorAll("#health.wait, #servers .dot.wait, #servers .remarks .wait").length == 3`) {
		t.Error("an excused server is not amber")
	}

	alone := startCluster(t, time.Minute, 1, nil)
	alone.expect(http.StatusOK, "POST", "/v1/ordered/s/entries", "one")
	b.run("opening", chromedp.Navigate(alone.URL()))
	b.shows("health", "1 of 1")
	b.drop("r.json", alone.get("/v1/ordered/s/entries/1/receipt"), "one.txt", "one")
	b.shows("found", "one.txt is entry 1 of ordered ledger s.")
	b.shows("found", "Warning: f is 0")
}
