package deal

import (
	"strings"
	"testing"
	"unicode"
)

func TestALabelMayHaveWhateverAnyVersionOfGoPrints(t *testing.T) {
	assigned := []*unicode.RangeTable{unicode.Cc, unicode.Cf, unicode.Co, unicode.Cs, unicode.Z}
	for r := range rune(unicode.MaxRune + 1) {
		// A later version may print what is unassigned now. Noncharacters never will be assigned.
		mayBePrinted := unicode.IsPrint(r) || !unicode.In(r, assigned...) && r&0xFFFE != 0xFFFE
		if mayBePrinted && isHidden(r) {
			t.Fatalf("%U is refused", r)
		}
	}
	terms := sale(t, 0)
	terms.Label = "sale \U0001FAE9 \U00050000"
	if err := terms.Seal(); err != nil {
		t.Fatal(err)
	}
	if _, err := ParseTerms(terms.Encode()); err != nil {
		t.Fatal(err)
	}
}

func TestALabelCannotHideOrReorderText(t *testing.T) {
	labels := []string{"a\xffb", "a\u200bb", "a\u2028b", "a\u00a0b", "a\U000E0041b", strings.Repeat("a", maxLabel+1)}
	for r := range rune(0x3000) {
		if unicode.In(r, unicode.Cc, unicode.Bidi_Control) {
			labels = append(labels, "a"+string(r)+"b")
		}
	}
	for _, label := range labels {
		terms := sale(t, 0)
		terms.Label = label
		if terms.Seal() == nil {
			t.Errorf("%q is taken", label)
		}
	}
}
