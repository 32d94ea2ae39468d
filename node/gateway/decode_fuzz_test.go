package gateway

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/bdso-project/bdso/node/internal/memcap"
)

func posting(body string) *http.Request {
	return &http.Request{Body: io.NopCloser(strings.NewReader(body))}
}

func batchOf(record string, count int) string {
	return `{"records":[` + strings.Repeat(record+",", count-1) + record + `]}`
}

func TestABatchOfJunkIsRefusedBeforeItIsDecoded(t *testing.T) {
	for _, junk := range []string{"0", "{}", `{"":0}`} {
		body := batchOf(junk, 100_000)
		memcap.Check(t, 4*len(body), func() {
			if _, err := batchBody(posting(body)); err == nil {
				t.Errorf("a batch of %s was accepted", junk)
			}
		})
	}
}

func TestTheDensestBatchesPass(t *testing.T) {
	for _, record := range []string{`{"text":""}`, `{"text":"","base64":null}`, `{"text":",,,,\",,,,,,,,,\\"}`} {
		if records, err := batchBody(posting(batchOf(record, 10_000))); err != nil || len(records) != 10_000 {
			t.Errorf("%s: got %d records, %v", record, len(records), err)
		}
	}
}

// FuzzBodies gives each body to the readers of a record, a batch and a text. A deal is a text,
// and has a target beside its parser. A body has a part that repeats, which mutation would not find.
func FuzzBodies(f *testing.F) {
	f.Add(`{"records": [`, `{"text": "two"}, `, uint16(1), `{"base64": "AAE="}]}`)
	f.Add(`{"records":[`, `{"text":""},`, uint16(1000), `{}]}`)
	f.Add(`{"records":[`, `0,`, uint16(5000), `0]}`)
	f.Add(`{"records":[{`, `"unknown":0,`, uint16(1000), `"":0}]}`)
	f.Add(`{"records":[{"text":"`, `\u00e9`, uint16(1000), `"}]}`)
	f.Add(`{"records":`, `[`, uint16(5000), ``)
	f.Add("\xff\xfe", "\x00\x08", uint16(5000), "\r\x00")
	f.Fuzz(func(t *testing.T, start, repeated string, times uint16, end string) {
		body := start + strings.Repeat(repeated, min(int(times), 32<<10/max(len(repeated), 1))) + end
		memcap.Check(t, 4*len(body)+4<<10, func() { _, _ = rawBody(posting(body)) })
		memcap.Check(t, 12*len(body)+128<<10, func() { _, _ = readText(posting(body)) })
		// The library takes about 200 bytes for an empty record, and 40 for each "[" that it is inside.
		memcap.Check(t, 48*len(body)+32<<10, func() { _, _ = batchBody(posting(body)) })
	})
}
