package gateway

import (
	"bufio"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/protocols/receipt"
)

// another starts a gateway with the same key and a home of its own, which hears of nothing until it is used.
func (f fixture) another(timeout time.Duration) fixture {
	home := configs.Home(f.t.TempDir())
	key, err := f.swarm.Dir().Client().Key()
	check(f.t, err)
	check(f.t, home.CreateKey(key))
	check(f.t, home.CreateCluster(f.client.Cluster()))
	g, err := Start(Config{Home: home, Address: "127.0.0.1:0", Token: token, Timeout: timeout})
	check(f.t, err)
	f.t.Cleanup(func() { check(f.t, g.Close()) })
	return fixture{g, f.t, f.swarm}
}

// signedBy returns a receipt for a record of the set x, with just those servers' signatures.
func (f fixture) signedBy(text string, names ...string) string {
	for range 1000 { // A receipt has the signatures that are at hand.
		r := decode[client.Receipt](f.t, f.get("/v1/sets/x/records/"+idOf(text)+"/receipt"))
		r.Signatures = slices.DeleteFunc(r.Signatures, func(s receipt.Signature) bool {
			server, _ := f.client.Cluster().Find(s.Server)
			return !slices.Contains(names, server.Name)
		})
		if len(r.Signatures) == len(names) {
			line, err := json.Marshal(r)
			check(f.t, err)
			return string(line) + "\n"
		}
	}
	f.t.Fatalf("%v never signed together", names)
	return ""
}

func (f fixture) stealFrom(name string) {
	f.t.Helper()
	_, err := f.swarm.Replace(f.t.Context(), name, true)
	check(f.t, err)
}

func TestTheGatewayFollowsAChangeOfMembers(t *testing.T) {
	t.Parallel()
	f := startCluster(t, time.Minute, 4, nil)
	idle := map[string]fixture{}
	for _, use := range []string{"status", "verify", "long", "strict", "import", "cursor"} {
		idle[use] = f.another(time.Minute)
	}
	cutOff := f.another(200 * time.Millisecond)
	posts := map[string]string{
		"/v1/sets/x/watch": "/v1/sets/x/records", "/v1/ledgers/me/x/follow": "/v1/ledgers/me/x/entries",
		"/v1/ordered/x/follow": "/v1/ordered/x/entries",
	}
	streams := map[string]*bufio.Scanner{}
	for path := range posts {
		response := f.open("GET", path, "")
		defer response.Body.Close()
		streams[path] = bufio.NewScanner(response.Body)
	}
	expect := func(e heard, text string) {
		t.Helper()
		if e.kind != "" || *decode[client.RecordJSON](t, e.data).Text != text {
			t.Fatalf("heard %+v, want %q", e, text)
		}
	}
	cursors := map[string]map[string]string{}
	write := func(text string) {
		cursors[text] = map[string]string{}
		for path, post := range posts {
			f.expect(http.StatusOK, "POST", post, text)
			e := f.hear(streams[path])
			expect(e, text)
			cursors[text][path] = e.id
		}
	}
	write("before")
	tainted := f.signedBy("before", "s1", "s4")
	sound := f.signedBy("before", "s1", "s2", "s4")
	f.stealFrom("s4")
	write("after")
	for path := range posts {
		expect(f.firstEvent(path, "Last-Event-ID", cursors["before"][path]), "after")
	}
	write("last")
	const watch = "/v1/sets/x/watch"
	expect(idle["cursor"].firstEvent(watch, "Last-Event-ID", cursors["after"][watch]), "last")

	status := decode[statusJSON](t, idle["status"].get("/v1/status"))
	if status.Epoch != 1 || !status.Healthy || len(status.Servers) != 4 || status.Servers[3].Name != "s5" {
		t.Errorf("status: %+v", status)
	}
	if metrics := f.get("/metrics"); !strings.Contains(metrics, `"s5"`) || strings.Contains(metrics, `"s4"`) {
		t.Errorf("metrics: %s", metrics)
	}
	imported := idle["import"].expect(http.StatusOK, "POST", "/v1/import", f.get("/v1/export?name=x"))
	if decode[importedJSON](t, imported).Seal != sealVerified {
		t.Errorf("import: %s", imported)
	}

	later := f.signedBy("after", "s1", "s5")
	isStolen := func(s client.Signer) bool { return s.Stolen }
	v := idle["verify"].verdict("", tainted+later)
	if !v.Valid || v.Epoch != 0 || v.LatestEpoch != 1 || len(v.Others) != 1 || v.Others[0].Epoch != 1 {
		t.Fatalf("receipts of two epochs: %+v", v)
	}
	for _, s := range slices.Concat(v.Signers, v.Others[0].Signers) {
		if s.Stolen != (s.Name == "s4") {
			t.Errorf("signer %+v", s)
		}
	}
	padded := strings.Repeat(later+strings.Repeat(" ", maxKept/2), 3)
	if v := idle["long"].verdict("", padded); !v.Valid || v.Matches != 3 {
		t.Errorf("a long file: %+v", v)
	}
	if v := idle["strict"].verdict("?strict=true", tainted); v.Valid || !strings.Contains(v.Problem, "not stolen") {
		t.Errorf("strictly, with one sound signer: %+v", v)
	}
	v = f.verdict("?strict=true", sound)
	if !v.Valid || len(v.Signers) != 2 || slices.ContainsFunc(v.Signers, isStolen) {
		t.Errorf("strictly, with two: %+v", v)
	}
	f.expect(http.StatusBadRequest, "POST", "/v1/verify?strict=very", sound)
	for _, file := range []string{later, padded} {
		v := f.verdict("", strings.Replace(file, `"epoch":1`, `"epoch":2`, 1))
		if v.Valid || !strings.Contains(v.Problem, "has not reached") {
			t.Errorf("an epoch that is yet to come: %+v", v)
		}
	}

	check(t, f.swarm.Close())
	cutOff.expect(http.StatusServiceUnavailable, "POST", "/v1/verify", later)
	if v := cutOff.verdict("?strict=true", tainted); !v.Valid || v.LatestEpoch != 0 {
		t.Errorf("with no server to ask: %+v", v)
	}
}

type readerFunc func([]byte) (int, error)

func (read readerFunc) Read(p []byte) (int, error) { return read(p) }

func TestALongFileWhoseEpochBeginsWhileItIsReadMustBeSentAgain(t *testing.T) {
	t.Parallel()
	f := startCluster(t, time.Minute, 4, nil)
	idle := f.another(time.Minute)
	rest := sync.OnceValue(func() io.Reader {
		f.stealFrom("s4")
		f.expect(http.StatusOK, "POST", "/v1/sets/x/records", "after")
		return strings.NewReader(f.signedBy("after", "s1", "s5"))
	})
	f.expect(http.StatusOK, "POST", "/v1/sets/x/records", "before")
	padding := strings.NewReader(strings.Repeat(f.signedBy("before", "s1", "s2")+strings.Repeat(" ", maxKept/2), 2))
	file := io.MultiReader(padding, readerFunc(func(p []byte) (int, error) { return rest().Read(p) }))
	if v, err := idle.answer(t.Context(), question{}, file); !errors.Is(err, errSendAgain) {
		t.Fatalf("got %+v, %v", v, err)
	}
}

func TestThePageFollowsAChangeOfMembers(t *testing.T) {
	b := tab{t, browser(t)}
	t.Parallel()
	f := startCluster(t, time.Minute, 4, nil)
	f.expect(http.StatusOK, "POST", "/v1/sets/x/records", "before")
	tainted := f.signedBy("before", "s1", "s4")
	b.run("opening", chromedp.EmulateViewport(1240, 800), chromedp.Navigate(f.URL()))
	b.shows("identity", "in epoch 0")
	b.shows("servers", "s4")

	f.stealFrom("s4")
	f.expect(http.StatusOK, "POST", "/v1/sets/x/records", "after")
	b.shows("identity", "in epoch 1")
	b.shows("servers", brief(f.swarm.Cluster().Servers()[3].Key.String()))
	b.shows("health", "4 of 4 servers answer")
	if b.holds(`document.getElementById("servers").innerText.match(/^s4\s/m)`) {
		t.Error("the page still lists s4")
	}
	b.drop("both.json", tainted+f.signedBy("after", "s1", "s5"))
	for _, text := range []string{
		"in epoch 0, with n = 4", "in epoch 1, with n = 4", "the key of s4 has since been marked as stolen",
		"without the stolen keys, too few have signed",
	} {
		b.shows("found", text)
	}
	b.photograph(".epoch.png")
	b.fitsAPhone("epoch")

	// This status is made up: the cluster has grown.
	b.run("loading", chromedp.Evaluate[chromedp.Void](`void import("./plot.js").then((m) => (window.view = m))`))
	b.await("window.view")
	if !b.holds(`view.plot({ f: 2, servers: [..."abcdefg"].map((id) => ({ id, reachable: true, stored: 1e6 })) }) ??
		document.getElementById("rate").innerText == "0"`) {
		t.Error("the plot takes what new members had stored for a rate")
	}
}
