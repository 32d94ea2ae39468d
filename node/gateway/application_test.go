package gateway

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/bdso-project/bdso/node/client"
)

func TestAThousandWatchersAllHearAndWritesGoOn(t *testing.T) {
	f := start(t, time.Minute)
	var watchers []*bufio.Scanner
	for i := range 1000 {
		response := f.open("GET", []string{"/v1/sets/x/watch", "/v1/ordered/x/follow"}[i%2], "")
		defer response.Body.Close()
		watchers = append(watchers, bufio.NewScanner(response.Body))
	}
	f.expect(http.StatusOK, "POST", "/v1/sets/x/records", "news")
	f.expect(http.StatusOK, "POST", "/v1/ordered/x/entries", "news")
	for i, lines := range watchers {
		for !strings.HasPrefix(lines.Text(), "data: ") {
			if !lines.Scan() {
				t.Fatalf("the stream of watcher %d has ended", i)
			}
		}
		if !strings.Contains(lines.Text(), `"text":"news"`) {
			t.Fatalf("watcher %d got %s", i, lines.Text())
		}
	}
}

func TestABatchMeansOneThingOrIsRefused(t *testing.T) {
	f := start(t, time.Minute)
	for _, body := range []string{
		`{"records":[{"text":"a\ud800b"}]}`,
		`{"records":[{"text":"a","TEXT":"b"}]}`,
		`{"records":[{"text":"a","text":"b"}]}`,
		`{"records":[{"text":"a"}],"Records":[{"text":"b"}]}`,
		`{"records":[{"text":"a"}]}]`,
		`{"records":[{"text":"a"}]}{}`,
		`{"records":[{"base64":"*"}]}`,
	} {
		f.expect(http.StatusBadRequest, "POST", "/v1/sets/s/batch", body)
	}
	for _, path := range []string{
		"/v1/sets/s/batch", "/v1/sets/s/records", "/v1/ordered/s/entries", "/v1/verify", "/v1/import",
	} {
		f.expect(http.StatusUnsupportedMediaType, "POST", path, "\x1f\x8b", "Content-Encoding", "gzip")
	}
	f.expect(http.StatusBadRequest, "POST", "/v1/sets/s/records?wait=visible&wait=accepted", "x")
	if objects := f.expect(http.StatusOK, "GET", "/v1/objects", ""); objects != `{"objects":[]}`+"\n" {
		t.Errorf("something was written: %s", objects)
	}

	const fine = `{"Records":[{"Text":"\ud83d\ude00"},{"text":null,"base64":"YWJj\n"}]}`
	ids := decode[writtenJSON](t, f.expect(http.StatusOK, "POST", "/v1/sets/s/batch", fine)).IDs
	if ids[0] != client.IDOf([]byte("😀")) || ids[1] != client.IDOf([]byte("abc")) {
		t.Errorf("got %v", ids)
	}
}

func TestEveryRefusalIsJSONAndReachesItsCaller(t *testing.T) {
	f := start(t, time.Minute)
	for route, status := range map[string]int{
		"DELETE /v1/sets/s/records":           http.StatusMethodNotAllowed,
		"GET /v1/sets/s/batch":                http.StatusMethodNotAllowed,
		"POST /":                              http.StatusMethodNotAllowed,
		"POST /v1/nothing":                    http.StatusNotFound,
		"GET /v1/sets/s/watch?cursor=rubbish": http.StatusBadRequest,
	} {
		method, path, _ := strings.Cut(route, " ")
		if got := decode[problemJSON](t, f.expect(status, method, path, "")); got.Error.Code == "" {
			t.Errorf("%s: %+v", route, got)
		}
	}
	for range 2 { // The second would wait behind the first, on the same connection.
		f.expect(http.StatusOK, "HEAD", "/v1/sets/s/watch", "")
	}

	// This caller sends all of its body before it reads.
	for token, status := range map[string]int{token: http.StatusRequestEntityTooLarge, "": http.StatusUnauthorized} {
		conn, err := net.Dial("tcp", strings.TrimPrefix(f.URL(), "http://"))
		check(t, err)
		defer func() { _ = conn.Close() }()
		const size = 2 * maxBody
		_, err = fmt.Fprintf(conn, "POST /v1/sets/s/batch HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer %s\r\n"+
			"Content-Length: %d\r\n\r\n%s", token, size, make([]byte, size))
		check(t, err)
		response, err := http.ReadResponse(bufio.NewReader(conn), nil)
		check(t, err)
		check(t, response.Body.Close())
		if response.StatusCode != status {
			t.Errorf("got %s, want %d", response.Status, status)
		}
	}
}

func TestAnOutageEndsNoBrowsersStreamForGoodAndHoldsUpNoStatus(t *testing.T) {
	f := start(t, time.Second)
	check(t, errors.Join(f.swarm.Stop("s1"), f.swarm.Stop("s2")))
	f.expect(http.StatusServiceUnavailable, "GET", "/v1/sets/s/watch", "")
	for _, path := range []string{"/v1/sets/s/watch", "/v1/ordered/s/follow"} {
		events := f.expect(http.StatusOK, "GET", path, "", "Accept", "text/event-stream")
		if !strings.Contains(events, "event: problem") || !strings.Contains(events, "no_quorum") {
			t.Errorf("got %q", events)
		}
	}

	// s1's port now takes connections, and says nothing. The gateway answers before its dial gives up.
	port := f.swarm.Cluster().Servers()[0].Addresses[0][1].Value()
	silent, err := net.Listen("tcp", "127.0.0.1:"+port)
	check(t, err)
	defer func() { _ = silent.Close() }()
	patient, err := Start(Config{Home: f.swarm.Dir().Client(), Address: "127.0.0.1:0", Timeout: time.Hour})
	check(t, err)
	defer func() { check(t, patient.Close()) }()
	f.Gateway = patient
	if status := decode[statusJSON](t, f.expect(http.StatusOK, "GET", "/v1/status", "")); status.Healthy {
		t.Errorf("got %+v", status)
	}
	dial, err := silent.Accept()
	check(t, err)
	defer func() { _ = dial.Close() }()
	check(t, dial.SetReadDeadline(time.Now().Add(10*time.Millisecond)))
	if _, err := io.Copy(io.Discard, dial); err == nil {
		t.Error("the status waited for the dial to end")
	}
}
