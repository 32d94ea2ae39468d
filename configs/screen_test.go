package configs

import (
	"fmt"
	"strings"
	"testing"

	"github.com/bdso-project/bdso/identity"
)

func TestNoFileTakesAKeyTwiceInAnySpelling(t *testing.T) {
	leg := fmt.Sprintf("party = '%s'\nset = 's'\nrecord = 'a'\n", identity.GenerateKey().Public())
	parseDeal := func(text []byte) error { _, err := ParseDeal(text, noRecordFile); return err }
	parseCluster := func(text []byte) error { _, err := ParseCluster(text); return err }
	parseRules := func(text []byte) error { _, err := parseAccess(text); return err }
	parseSettings := func(text []byte) error { _, err := decodeTOML[nodeFile](text, maxItems); return err }
	for text, parse := range map[string]func([]byte) error{
		"[[leg]]\n" + leg + "RECORD = 'b'\n[[leg]]\n" + leg: parseDeal,
		"[[leg]]\n" + leg + "[[Leg]]\n" + leg:               parseDeal,
		"leg = [{record = 'a', Record = 'b'}]":              parseDeal,
		"helpers.set = 'a'\nHelpers.set = 'b'":              parseDeal,
		"label = 'a'\n\"LABEL\" = 'b'":                      parseDeal,
		"F = 0\n" + string(sampleCluster(t).Encode()):       parseCluster,
		"[[grant]]\nkey = '*'\nKey = '*'":                   parseRules,
		"http = 'off'\nHTTP = 'off'":                        parseSettings,
	} {
		if err := parse([]byte(text)); err == nil || !strings.Contains(err.Error(), "given twice") {
			t.Errorf("%q: %v", text, err)
		}
	}
	other := strings.NewReplacer("record", "Record", "'s'", "'t'").Replace(leg)
	if err := parseDeal([]byte("[[Leg]]\n" + leg + "[[Leg]]\n" + other)); err != nil {
		t.Errorf("each key is given once in its own table: %v", err)
	}
}

// The library would take minutes over these.
func TestManyUnknownKeysAreRefusedAtTheFirst(t *testing.T) {
	var text strings.Builder
	for i := range 80_000 {
		fmt.Fprintf(&text, "k%d = 1\n", i)
	}
	if _, err := ParseDeal([]byte(text.String()), noRecordFile); !strings.Contains(fmt.Sprint(err), "more than") {
		t.Errorf("a deal: %v", err)
	}
	if _, err := parseAccess([]byte(text.String())); !strings.Contains(fmt.Sprint(err), "line 1: unknown key") {
		t.Errorf("access rules: %v", err)
	}
	if _, err := parseAccess([]byte(text.String() + "version = 2")); !strings.Contains(fmt.Sprint(err), "newer") {
		t.Errorf("a newer file: %v", err)
	}
}

func TestANoBreakSpaceIsNamed(t *testing.T) {
	if _, err := parseAccess([]byte("version =\u00a01")); !strings.Contains(fmt.Sprint(err), "no-break space") {
		t.Errorf("got %v", err)
	}
}
