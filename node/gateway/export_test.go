package gateway

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/protocols/receipt"
)

func cutSeal(export string) (lines, seal string) {
	last := strings.LastIndex(strings.TrimSpace(export), "\n") + 1
	return export[:last], export[last:]
}

func TestAnExportVerifiesAndOnlyAGoodOneIsImported(t *testing.T) {
	f := start(t, time.Minute)
	for _, path := range []string{"/v1/sets/a/records", "/v1/ledgers/me/b/entries", "/v1/ordered/c/entries"} {
		f.expect(http.StatusOK, "POST", path, "kept")
	}
	for query, count := range map[string]uint64{"": 3, "?name=a,c": 2, "?name=a&name=me/b": 2} {
		v := f.verdict("?id="+idOf("kept"), f.get("/v1/export"+query))
		if !v.Valid || v.Claim.Kind != receipt.KindSeal || v.Claim.Count != count || v.AsOf == 0 {
			t.Errorf("%s: got %+v", query, v)
		}
	}
	f.expect(http.StatusNotFound, "GET", "/v1/export?name=a,missing", "")
	f.expect(http.StatusBadRequest, "GET", "/v1/export?name=", "")
	f.expect(http.StatusOK, "HEAD", "/v1/export", "")

	export := f.get("/v1/export")
	if v := f.verdict("?id="+idOf("other"), export); v.Valid {
		t.Errorf("got %+v", v)
	}
	lines, seal := cutSeal(export)
	forged := decode[client.Receipt](t, seal)
	forged.Signatures[0].Signature[0] ^= 1
	forgedSeal, err := json.Marshal(forged)
	check(t, err)
	f.expect(http.StatusBadRequest, "POST", "/v1/import", lines+string(forgedSeal))
	if f.verdict("", lines+string(forgedSeal)).Valid {
		t.Error("a forged seal is valid")
	}
	other := startCluster(t, time.Minute, 1, nil)
	for _, bad := range []string{"", lines, seal, export + seal, strings.Replace(export, `"c"`, `"d"`, 1)} {
		other.expect(http.StatusBadRequest, "POST", "/v1/import", bad)
		if f.verdict("", bad).Valid {
			t.Errorf("this is valid: %s", bad)
		}
	}
	if objects := other.get("/v1/objects"); objects != `{"objects":[]}`+"\n" {
		t.Errorf("something was written: %s", objects)
	}

	got := decode[importedJSON](t, other.expect(http.StatusOK, "POST", "/v1/import", export))
	if got.Seal != sealForeign || len(got.Imported) != 3 || got.Imported[1].Skipped == "" ||
		got.Imported[2].Appended != 1 {
		t.Errorf("got %+v", got)
	}
	other.get("/v1/sets/a/records/" + idOf("kept"))
	got = decode[importedJSON](t, f.expect(http.StatusOK, "POST", "/v1/import", export))
	isChanged := func(i client.Imported) bool { return i.Appended != 0 || i.Skipped != "" }
	if got.Seal != sealVerified || len(got.Imported) != 3 || slices.ContainsFunc(got.Imported, isChanged) {
		t.Errorf("got %+v", got)
	}

	padded := lines + strings.Repeat(strings.Repeat(" ", 1<<20)+"\n", maxBody>>20) + seal
	f.expect(http.StatusOK, "POST", "/v1/import", padded)
	if v := f.verdict("", padded); !v.Valid {
		t.Errorf("over %d bytes: got %+v", maxBody, v)
	}
}

// A cancellingWriter ends its request's context at the first byte.
type cancellingWriter struct {
	http.ResponseWriter
	cancel context.CancelFunc
}

func (w cancellingWriter) Write(p []byte) (int, error) {
	w.cancel()
	return w.ResponseWriter.Write(p)
}

func TestAnExportThatFailsLateBreaksItsConnection(t *testing.T) {
	f := start(t, time.Minute)
	f.expect(http.StatusOK, "POST", "/v1/sets/a/records", strings.Repeat("x", client.MaxRecordSize))
	f.expect(http.StatusOK, "POST", "/v1/sets/b/records", "never sent")
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithCancel(r.Context())
		defer cancel()
		f.routes().ServeHTTP(cancellingWriter{w, cancel}, r.WithContext(ctx))
	}))
	defer server.Close()
	r, err := http.NewRequestWithContext(t.Context(), http.MethodGet, server.URL+"/v1/export", nil)
	check(t, err)
	response, err := server.Client().Do(r)
	check(t, err)
	defer response.Body.Close()
	_, err = io.Copy(io.Discard, response.Body)
	if response.StatusCode != http.StatusOK || !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("got %s, and then %v", response.Status, err)
	}
}
