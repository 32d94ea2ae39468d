package deal

import (
	"fmt"
	"strings"
	"unicode/utf8"
)

// maxLabel is the longest label, in bytes.
const maxLabel = 200

// hidden lists, as inclusive ranges, the characters that a label may not have.
//
// The list must never change, nor come from package unicode, whose tables differ between versions of
// Go: servers store terms, and would disagree on which are valid. No version of unicode.IsPrint takes
// any of these, so every label that was ever stored passes. Characters that Unicode has yet to assign
// pass too, so whatever shows a label in a terminal must quote it.
var hidden = [][2]rune{
	{0x0000, 0x001F},    // Controls.
	{0x007F, 0x00A0},    // Controls, and the no-break space.
	{0x00AD, 0x00AD},    // The soft hyphen.
	{0x061C, 0x061C},    // The Arabic letter mark.
	{0x1680, 0x1680},    // The Ogham space.
	{0x180E, 0x180E},    // The Mongolian vowel separator.
	{0x2000, 0x200F},    // Spaces, joiners and marks of direction.
	{0x2028, 0x202F},    // Ends of lines, overrides of direction and a space.
	{0x205F, 0x2064},    // A space, and invisible operators.
	{0x2066, 0x206F},    // Isolates of direction, and controls of shaping.
	{0x3000, 0x3000},    // The ideographic space.
	{0xE000, 0xF8FF},    // Private use.
	{0xFEFF, 0xFEFF},    // The byte order mark.
	{0xFFF9, 0xFFFB},    // Annotations.
	{0xE0001, 0xE0001},  // The language tag.
	{0xE0020, 0xE007F},  // Tags.
	{0xF0000, 0x10FFFF}, // Private use.
}

func isHidden(r rune) bool {
	for _, span := range hidden {
		if span[0] <= r && r <= span[1] {
			return true
		}
	}
	return false
}

func checkLabel(label string) error {
	if len(label) > maxLabel || !utf8.ValidString(label) || strings.ContainsFunc(label, isHidden) {
		return fmt.Errorf("the label must be one line of at most %d bytes, with no invisible characters", maxLabel)
	}
	return nil
}
