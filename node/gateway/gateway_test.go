package gateway

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/swarm"
	"github.com/bdso-project/bdso/protocols/liar"
)

const token = "sesame"

type fixture struct {
	*Gateway
	t     *testing.T
	swarm *swarm.Swarm
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func start(t *testing.T, timeout time.Duration) fixture {
	t.Parallel()
	return startCluster(t, timeout, 4, map[string]liar.Mode{"s4": liar.Forge})
}

func startCluster(t *testing.T, timeout time.Duration, servers int, liars map[string]liar.Mode) fixture {
	s, err := swarm.Temporary(swarm.Layout{Servers: servers, Ordered: true}, swarm.Options{Byzantine: liars})
	check(t, err)
	t.Cleanup(func() { check(t, s.Close()) })
	g, err := Start(Config{Home: s.Dir().Client(), Address: "127.0.0.1:0", Token: token, Timeout: timeout})
	check(t, err)
	t.Cleanup(func() { check(t, g.Close()) })
	return fixture{g, t, s}
}

// open sends a request, with the token unless the headers, in pairs, say otherwise.
func (f fixture) open(method, path, body string, headers ...string) *http.Response {
	f.t.Helper()
	r, err := http.NewRequestWithContext(f.t.Context(), method, f.URL()+path, strings.NewReader(body))
	check(f.t, err)
	r.Header.Set("Authorization", "Bearer "+token)
	for pair := range slices.Chunk(headers, 2) {
		r.Header.Set(pair[0], pair[1])
		if pair[0] == "Host" {
			r.Host = pair[1]
		}
	}
	response, err := http.DefaultClient.Do(r)
	check(f.t, err)
	return response
}

func (f fixture) expect(status int, method, path, body string, headers ...string) string {
	f.t.Helper()
	response := f.open(method, path, body, headers...)
	defer response.Body.Close()
	text, _ := io.ReadAll(response.Body)
	if response.StatusCode != status {
		f.t.Fatalf("%s %s %v: %d %s", method, path, headers, response.StatusCode, text)
	}
	return string(text)
}

func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	check(t, json.Unmarshal([]byte(text), &value))
	return value
}

func TestOtherSitesAndWritesWithoutTheTokenAreRefused(t *testing.T) {
	f := start(t, time.Minute)
	for route := range f.api() {
		method, path, _ := strings.Cut(route, " ")
		for _, header := range [][]string{
			{"Origin", "http://other.example"}, {"Origin", "null"}, {"Origin", "http://127.0.0.1:1"},
			{"Host", "other.example"},
			{"Host", "127.0.0.1.other.example:80"}, {"Sec-Fetch-Site", "cross-site"},
		} {
			f.expect(http.StatusForbidden, method, path, "x", header...)
		}
		isRead := strings.HasSuffix(path, "/status") || strings.HasSuffix(path, "/lookup") || path == "/v1/verify"
		if method == http.MethodPost && !isRead {
			for _, wrong := range []string{"", "Bearer", "Bearer " + token + "x", "Basic " + token} {
				f.expect(http.StatusUnauthorized, method, path, "x", "Authorization", wrong)
			}
		}
	}
	if objects := f.expect(http.StatusOK, "GET", "/v1/objects", "", "Origin", f.URL(), "Authorization",
		""); objects != `{"objects":[]}`+"\n" {
		t.Errorf("something was written: %s", objects)
	}
	for _, address := range []string{":0", "0.0.0.0:0", "other.example:0"} {
		if _, err := Start(Config{Home: f.swarm.Dir().Client(), Address: address}); err == nil ||
			!strings.Contains(err.Error(), "loopback") {
			t.Errorf("listening on %s: %v", address, err)
		}
	}
}

func TestSetsAndLedgersArePagedWithNothingLostOrRepeated(t *testing.T) {
	f := start(t, time.Minute)
	var texts, items []string
	for i := range 250 {
		texts = append(texts, fmt.Sprint("r", i))
		items = append(items, fmt.Sprintf(`{"text":"r%d"}`, i))
	}
	batch := `{"records":[` + strings.Join(items, ",") + `]}`
	for _, object := range []string{"/v1/sets/x", "/v1/ledgers/me/x", "/v1/ordered/x"} {
		f.expect(http.StatusOK, "POST", object+"/batch", batch)
		var got []string
		path := object + "/entries"
		key := "from"
		next := ""
		if strings.Contains(object, "sets") {
			path = object + "/records"
			key = "after"
		}
		for pages := 1; pages <= 3; pages++ {
			page := decode[struct {
				Records, Entries []client.RecordJSON
				Next             json.RawMessage
			}](t, f.expect(http.StatusOK, "GET", path+"?"+key+"="+next, ""))
			for _, r := range slices.Concat(page.Records, page.Entries) {
				got = append(got, *r.Text)
			}
			next = strings.Trim(string(page.Next), `"`)
			if (next == "") != (pages == 3) {
				t.Fatalf("%s: page %d has next %q", object, pages, next)
			}
		}
		if key == "after" && !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(texts))) ||
			key == "from" && !slices.Equal(got, texts) {
			t.Errorf("%s gave %v", object, got)
		}
	}
	for range 2 {
		if got := decode[writtenJSON](t, f.expect(http.StatusOK, "POST", "/v1/ordered/x/entries", "once",
			"Idempotency-Key", "k")); got.Indexes[0] != 251 {
			t.Errorf("got %v", got)
		}
	}
}

func TestBytesSurviveAndErrorsHaveTheirStatus(t *testing.T) {
	f := start(t, 3*time.Second)
	const binary = "<script>\xff\x00"
	record := "/v1/sets/s/records/" +
		decode[writtenJSON](t, f.expect(http.StatusOK, "POST", "/v1/sets/s/records", binary)).IDs[0].String()
	response := f.open("GET", record+"/raw", "")
	defer response.Body.Close()
	if got, _ := io.ReadAll(response.Body); string(got) != binary ||
		response.Header.Get("Content-Type") != "application/octet-stream" {
		t.Errorf("got %q as %s", got, response.Header.Get("Content-Type"))
	}
	receipt := f.expect(http.StatusOK, "GET", record+"/receipt", "")
	for text, want := range map[string]bool{receipt: true, strings.Replace(receipt, `"s"`, `"t"`, 1): false} {
		if got := decode[verdictJSON](t, f.expect(http.StatusOK, "POST", "/v1/verify", text)); got.Valid != want {
			t.Errorf("got %+v", got)
		}
	}
	f.expect(http.StatusNotFound, "GET", strings.Replace(record, "/s/", "/t/", 1), "")
	f.expect(http.StatusNotFound, "GET", "/v1/nothing", "")
	f.expect(http.StatusRequestEntityTooLarge, "POST", "/v1/sets/s/records",
		strings.Repeat("x", client.MaxRecordSize+1))
	f.expect(http.StatusForbidden, "POST", "/v1/ledgers/"+f.swarm.Cluster().Servers()[0].Key.String()+"/l/entries", "x")
	for _, path := range []string{
		"/v1/sets/S/records", "/v1/sets/s/records?limit=0", "/v1/sets/s/records?after=x", "/v1/ledgers/x/l/entries",
		"/v1/sets/S/watch",
	} {
		f.expect(http.StatusBadRequest, "GET", path, "")
	}
	for _, body := range []string{
		"", `{"records":[{}]}`, `{"records":[{"txt":"a"}]}`, "{\"records\":[{\"text\":\"caf\xe9\"}]}",
	} {
		f.expect(http.StatusBadRequest, "POST", "/v1/sets/s/batch", body)
	}
	check(t, errors.Join(f.swarm.Stop("s1"), f.swarm.Stop("s2")))
	f.expect(http.StatusServiceUnavailable, "GET", record, "")
}

func TestEventsArePushedAndResume(t *testing.T) {
	f := start(t, time.Minute)
	for events, post := range map[string]string{
		"/v1/sets/x/watch": "/v1/sets/x/records", "/v1/ledgers/me/x/follow": "/v1/ledgers/me/x/entries",
		"/v1/ordered/x/follow": "/v1/ordered/x/entries",
	} {
		last := ""
		for _, text := range []string{"one\n\ndata: two", "three"} {
			response := f.open("GET", events, "", "Last-Event-ID", last)
			f.expect(http.StatusOK, "POST", post, text)
			for lines := bufio.NewScanner(response.Body); ; {
				if !lines.Scan() {
					t.Fatal("the stream ended")
				} else if id, found := strings.CutPrefix(lines.Text(), "id: "); found {
					last = id
				} else if data, found := strings.CutPrefix(lines.Text(), "data: "); found {
					if got := decode[client.RecordJSON](t, data); *got.Text != text {
						t.Errorf("%s gave %q, want %q", events, *got.Text, text)
					}
					break
				}
			}
			check(t, response.Body.Close())
		}
	}
}

func TestTheOpenAPIFileDescribesExactlyTheRoutes(t *testing.T) {
	text, err := files.ReadFile("openapi.yaml")
	check(t, err)
	var spec struct {
		Paths, Components map[string]map[string]yaml.Node
	}
	check(t, yaml.Unmarshal(text, &spec))
	var described []string
	for path, methods := range spec.Paths {
		for method := range methods {
			described = append(described, strings.ToUpper(method)+" "+path)
		}
	}
	slices.Sort(described)
	if !slices.Equal(described, slices.Sorted(maps.Keys(new(Gateway).api()))) {
		t.Errorf("it describes %q", described)
	}
	for _, ref := range regexp.MustCompile(`#/components/(\w+)/(\w+)`).FindAllStringSubmatch(string(text), -1) {
		if _, defined := spec.Components[ref[1]][ref[2]]; !defined {
			t.Errorf("%s is not defined", ref[0])
		}
	}
}
