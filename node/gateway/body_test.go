package gateway

import (
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"testing"
	"time"
)

func TestABodyThatStallsEndsOnEveryRoute(t *testing.T) {
	f := start(t, time.Minute)
	hasty := &Gateway{client: f.client, token: token, stallTimeout: 100 * time.Millisecond}
	server := httptest.NewServer(hasty.guard(hasty.routes()))
	defer server.Close()
	conns := map[string]net.Conn{}
	for _, route := range []string{"GET /v1/objects", "GET /", "POST /v1/sets/s/records"} {
		conn, err := net.Dial("tcp", server.Listener.Addr().String())
		check(t, err)
		defer func() { _ = conn.Close() }()
		_, err = fmt.Fprintf(conn, "%s HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer %s\r\n"+
			"Content-Length: 10\r\n\r\nhalf", route, token)
		check(t, err)
		conns[route] = conn
	}
	for route, conn := range conns {
		check(t, conn.SetReadDeadline(time.Now().Add(time.Minute)))
		if _, err := conn.Read(make([]byte, 1)); os.IsTimeout(err) {
			t.Errorf("%s: neither an answer nor a hang-up", route)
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
