package gateway

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"
)

func TestABodyThatStallsEndsOnEveryRoute(t *testing.T) {
	f := start(t, time.Minute)
	deadline := time.Now().Add(stallTimeout + 5*time.Second)
	conns := map[string]net.Conn{}
	for _, route := range []string{"GET /v1/objects", "GET /", "POST /v1/sets/s/records"} {
		conn, err := net.Dial("tcp", strings.TrimPrefix(f.URL(), "http://"))
		check(t, err)
		defer func() { _ = conn.Close() }()
		_, err = fmt.Fprintf(conn, "%s HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer %s\r\n"+
			"Content-Length: 10\r\n\r\nhalf", route, token)
		check(t, err)
		conns[route] = conn
	}
	time.Sleep(time.Until(deadline))
	for route, conn := range conns {
		check(t, conn.SetReadDeadline(time.Now().Add(100*time.Millisecond)))
		if _, err := conn.Read(make([]byte, 1)); os.IsTimeout(err) {
			t.Errorf("%s: neither an answer nor a hang-up, 5 s after stallTimeout", route)
		}
	}
}

func TestAParameterThatCannotBeDecodedIsRefused(t *testing.T) {
	f := start(t, time.Minute)
	for _, path := range []string{
		"/v1/sets/s/watch?cursor=%zz", "/v1/sets/s/watch?cursor=a;b", "/v1/sets/s/records?after=50%",
	} {
		response := f.open("GET", path, "")
		check(t, response.Body.Close())
		if response.StatusCode != http.StatusBadRequest {
			t.Errorf("%s: %s", path, response.Status)
		}
	}
}

func TestABatchWithUnknownKeysIsRefused(t *testing.T) {
	f := start(t, time.Minute)
	f.expect(http.StatusBadRequest, "POST", "/v1/sets/s/batch", `{"_records":[{"_text":"a"},{"t-e-x-t":"b"}]}`)
}
