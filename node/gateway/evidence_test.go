package gateway

import (
	"bufio"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/receipt"
)

func idOf(text string) string { return client.IDOf([]byte(text)).String() }

func (f fixture) get(path string) string {
	f.t.Helper()
	return f.expect(http.StatusOK, "GET", path, "", "Authorization", "")
}

func (f fixture) verdict(query, file string) verdictJSON {
	f.t.Helper()
	return decode[verdictJSON](f.t, f.expect(http.StatusOK, "POST", "/v1/verify"+query, file, "Authorization", ""))
}

// A heard is an event as its reader sees it.
type heard struct{ kind, id, data string }

func (f fixture) hear(lines *bufio.Scanner) (e heard) {
	f.t.Helper()
	for lines.Scan() {
		switch field, value, _ := strings.Cut(lines.Text(), ": "); field {
		case "event":
			e.kind = value
		case "id":
			e.id = value
		case "data":
			e.data = value
			return e
		}
	}
	f.t.Fatal("the stream ended")
	return e
}

func (f fixture) firstEvent(path string, headers ...string) heard {
	f.t.Helper()
	response := f.open("GET", path, "", headers...)
	defer response.Body.Close()
	return f.hear(bufio.NewScanner(response.Body))
}

func TestWhoAndWhenComeOnlyOnRequest(t *testing.T) {
	f := start(t, time.Minute)
	for _, o := range []struct{ list, stream, one string }{
		{"/v1/sets/x/records", "/v1/sets/x/watch", idOf("one")},
		{"/v1/ledgers/me/x/entries", "/v1/ledgers/me/x/follow", "1"},
		{"/v1/ordered/x/entries", "/v1/ordered/x/follow", "1"},
	} {
		f.expect(http.StatusOK, "POST", o.list, "one")
		receiptPath := o.list + "/" + o.one + "/receipt"
		for query, want := range map[string]bool{"": false, "?details=true": true} {
			signed := f.get(receiptPath + query)
			for _, text := range []string{
				f.get(o.list + query), f.get("/v1/sets/x/records/" + idOf("one") + query),
				f.firstEvent(o.stream + query).data, signed, f.expect(http.StatusOK, "POST", "/v1/verify", signed),
			} {
				hasAuthor := strings.Contains(text, fmt.Sprintf(`"authors":[%q]`, f.client.Key()))
				if hasAuthor != want || strings.Contains(text, `"stored_by":"2`) != want {
					t.Errorf("%s%s: got %s", o.list, query, text)
				}
			}
		}
		for _, path := range []string{o.list, o.stream, receiptPath} {
			f.expect(http.StatusBadRequest, "GET", path+"?details=maybe", "")
		}
	}
}

func TestAVerdictCoversTheWholeFileAndTheRecordAskedAbout(t *testing.T) {
	f := start(t, time.Minute)
	const records = "/v1/sets/s/records/"
	f.expect(http.StatusOK, "POST", "/v1/sets/s/records", "one")
	refusal := f.expect(http.StatusConflict, "GET", records+idOf("one")+"/absence", "")
	if decode[problemJSON](t, refusal).Error.Code != "present" {
		t.Errorf("got %s", refusal)
	}
	f.expect(http.StatusBadRequest, "GET", records+"x/absence", "")
	present := f.get(records + idOf("one") + "/receipt?details=true")
	both := present + f.get(records+idOf("two")+"/absence")

	if v := f.verdict("", both); !v.Valid || v.Matches != 2 || v.Claim.Kind != receipt.KindSet ||
		!slices.Equal(v.Authors, []identity.PublicKey{f.client.Key()}) || v.Others[0].Claim.Kind != receipt.KindAbsent {
		t.Errorf("got %+v", v)
	}
	for _, between := range []string{",", "&id="} {
		if v := f.verdict("?id="+idOf("three")+between+idOf("two"), both); !v.Valid || v.Matches != 1 ||
			v.Claim.Kind != receipt.KindAbsent || v.AsOf == 0 {
			t.Errorf("got %+v", v)
		}
	}
	many := strings.Repeat(present, maxOthers+5)
	if v := f.verdict("", many); v.Matches != maxOthers+5 || len(v.Others) != maxOthers {
		t.Errorf("got %d matches, and %d others", v.Matches, len(v.Others))
	}
	for what, v := range map[string]verdictJSON{
		"another record": f.verdict("?id="+idOf("three"), both),
		"a bad third":    f.verdict("?id="+idOf("one"), both+strings.Replace(present, `"s"`, `"t"`, 1)),
		"nothing":        f.verdict("", ""),
		"long junk":      f.verdict("", strings.Repeat("junk\n", 1<<20)),
	} {
		if v.Valid || v.Problem == "" || v.Claim != nil {
			t.Errorf("%s: got %+v", what, v)
		}
	}
	f.expect(http.StatusBadRequest, "POST", "/v1/verify?id=", present)
	f.expect(http.StatusBadRequest, "POST", "/v1/verify", "caf\xe9")
}

func TestAWatchSaysOnceThatItHasCaughtUp(t *testing.T) {
	f := start(t, time.Minute)
	f.expect(http.StatusOK, "POST", "/v1/sets/s/records", "old")
	response := f.open("GET", "/v1/sets/s/watch?caught_up=true", "")
	defer response.Body.Close()
	lines := bufio.NewScanner(response.Body)
	old, mark := f.hear(lines), f.hear(lines)
	if !strings.Contains(old.data, `"old"`) || old.kind != "" || mark.kind != "caught-up" ||
		decode[caughtUpJSON](t, mark.data).Cursor != mark.id {
		t.Fatalf("got %v and %v", old, mark)
	}
	f.expect(http.StatusOK, "POST", "/v1/sets/s/records", "new")
	for _, e := range []heard{f.hear(lines), f.firstEvent("/v1/sets/s/watch", "Last-Event-ID", mark.id)} {
		if e.kind != "" || !strings.Contains(e.data, `"new"`) {
			t.Errorf("got %v", e)
		}
	}
	f.expect(http.StatusBadRequest, "GET", "/v1/sets/s/watch?caught_up=maybe", "")
}

func TestCountsAreTrueAndTheForgerIsMetered(t *testing.T) {
	f := start(t, time.Minute)
	if metrics := f.get("/metrics"); strings.Count(metrics, "} 0\n") != 4*3 {
		t.Errorf("at the start: %s", metrics)
	}
	for _, object := range []string{"/v1/sets/x", "/v1/ledgers/me/x", "/v1/ordered/x"} {
		before := f.get(object + "/count")
		f.expect(http.StatusOK, "POST", object+"/batch", `{"records": [{"text": "a"}, {"text": "b"}]}`)
		if got := before + f.get(object+"/count"); got != "{\"count\":0}\n{\"count\":2}\n" {
			t.Errorf("%s: got %s", object, got)
		}
		f.expect(http.StatusBadRequest, "GET", object+"X/count", "")
	}
	for f.client.Observed(f.swarm.Cluster().Servers()[3].Key)[protocols.Forged] == 0 { // Its reply may come too late.
		f.get("/v1/sets/x/records")
	}
	metrics := f.get("/metrics")
	if !strings.Contains(metrics, `bdso_client_observed_lies_total{kind="forged",server="s4"} `) {
		t.Errorf("got %s", metrics)
	}
	for line := range strings.Lines(metrics) {
		isZero := strings.HasSuffix(line, "} 0\n")
		if isZero && strings.Contains(line, `"forged",server="s4"`) ||
			!isZero && line[0] != '#' && !strings.Contains(line, `"s4"`) {
			t.Errorf("got %s", line)
		}
	}
}
