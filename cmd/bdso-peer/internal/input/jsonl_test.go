package input

import (
	"bytes"
	"encoding/json"
	"testing"

	"github.com/bdso-project/bdso/node/client"
)

func FuzzAnyRecordSurvivesJSONAndAnyLineIsSafeToParse(f *testing.F) {
	for _, seed := range []string{"", "\xff", "a\u2028\"", `{"text": "a"}`, `{"base64": "YQ==", "deals": [[]]}`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		_, _ = parseJSONRecord(data)
		line, _ := json.Marshal(client.Record{ID: client.IDOf(data), Data: data}.JSON())
		if again, err := parseJSONRecord(line); err != nil || !bytes.Equal(again, data) {
			t.Errorf("%s gives %q, %v", line, again, err)
		}
	})
}
