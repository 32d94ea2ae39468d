package gateway

import (
	"fmt"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/bdso-project/bdso/node/client"
)

func TestALookUpTakesRecordsAndIDsAndAnswersInOrder(t *testing.T) {
	f := start(t, time.Minute)
	ids, err := f.client.AddMany(t.Context(), "s", [][]byte{[]byte("one"), {0, 1}})
	check(t, err)
	body := fmt.Sprintf(`{"records": [{"text": "no"}, {"base64": "AAE="}, {"id": %q}, {"text": "one"}]}`, ids[0])
	got := decode[lookUpJSON](t, f.expect(http.StatusOK, "POST", "/v1/sets/s/lookup", body, "Authorization", ""))
	wantIDs := []client.ID{client.IDOf([]byte("no")), ids[1], ids[0], ids[0]}
	if !slices.Equal(got.Present, []bool{false, true, true, true}) || !slices.Equal(got.IDs, wantIDs) {
		t.Errorf("got %v", got)
	}
	for _, item := range []string{`{}`, `{"id": "x"}`, fmt.Sprintf(`{"id": %q, "text": "one"}`, ids[0])} {
		f.expect(http.StatusBadRequest, "POST", "/v1/sets/s/lookup", `{"records": [`+item+`]}`)
	}
	f.expect(http.StatusBadRequest, "POST", "/v1/sets/s/batch", fmt.Sprintf(`{"records": [{"id": %q}]}`, ids[0]))

	receipt := f.expect(http.StatusOK, "GET", fmt.Sprint("/v1/sets/s/records/", ids[0], "/receipt"), "")
	trust := decode[client.Trust](t, f.expect(http.StatusOK, "POST", "/v1/verify", receipt))
	if trust.Cluster != f.client.Cluster().ID() || trust.N != 4 || trust.F != 1 || len(trust.Signers) < 2 {
		t.Errorf("the verdict trusts %+v", trust)
	}
}
