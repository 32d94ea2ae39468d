package pb

import (
	"bytes"
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"
)

func TestEachElementOfAListCounts(t *testing.T) {
	const unpacked, packed = "\x08\x01", "\x0a\x01\x01" // One of a Records' sizes.
	piece := Marshal(&Reply{Of: &Reply_Records{Records: &Records{Sizes: []uint32{1}}}})
	state := &DealState{Indexes: make([]uint64, 99)}
	for name, c := range map[string]struct {
		data   []byte
		into   proto.Message
		fields int
	}{
		"packed":            {Marshal(&Records{Sizes: []uint32{0, 300, 1 << 20}, Data: piece}), new(Records), 4},
		"packed, inside":    {Marshal(&Reply{Of: &Reply_Deal{Deal: state}}), new(Reply), 100},
		"packed and empty":  {[]byte("\x0a\x00"), new(Records), 1},
		"unpacked":          {[]byte(unpacked + unpacked), new(Records), 2},
		"in pieces":         {[]byte(packed + packed + packed), new(Records), 1 + 2 + 3},
		"a piece at last":   {[]byte(unpacked + unpacked + packed), new(Records), 2 + 3},
		"in merged parents": {bytes.Repeat(piece, 3), new(Reply), 3 + 1 + 2 + 3},
		"of bytes":          {Marshal(&Signed{Requests: [][]byte{[]byte("one"), []byte("two")}}), new(Signed), 2},
	} {
		if fields, err := CountFields(c.data, c.into, c.fields); fields != c.fields || err != nil {
			t.Errorf("%s: counted %d (%v), want %d", name, fields, err, c.fields)
		}
		if Unmarshal(c.data, c.into, c.fields-1) == nil {
			t.Errorf("%s: it passed a limit of %d", name, c.fields-1)
		}
	}
}

func TestGroupsAreRefusedOnlyWhereNoneCanHaveBeenStored(t *testing.T) {
	nested := slices.Concat(bytes.Repeat([]byte{0x73}, 2000), bytes.Repeat([]byte{0x74}, 2000)) // Of field 14.
	for _, m := range []proto.Message{new(Hello), new(Query), new(Parcel), new(Terms)} {
		if Unmarshal(nested, m, 8) == nil {
			t.Errorf("a %T may have a group", m)
		}
	}
	for _, m := range []proto.Message{new(Acceptance), new(Posting), new(Admissions)} {
		if err := Unmarshal(nested, m, 8); err != nil {
			t.Errorf("%T: %v", m, err)
		}
	}
}
