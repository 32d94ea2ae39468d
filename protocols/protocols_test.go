package protocols

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/ipfs/go-cid"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/internal/memcap"
	"github.com/bdso-project/bdso/protocols/pb"
)

var testKey = identity.KeyFromSeed([32]byte{1})

func signed(t testing.TB, records ...[]byte) *Request {
	t.Helper()
	r, err := SignRequest(testKey, identity.ClusterID{}, Header{Kind: KindAdd, Name: "s"}, records)
	if err != nil {
		t.Fatal(err)
	}
	return r.Request()
}

func TestARecordsIDIsItsRawCID(t *testing.T) {
	for _, record := range []string{"", "hello", strings.Repeat("x", 1000)} {
		want, _ := cid.V1Builder{Codec: cid.Raw, MhType: 0x12}.Sum([]byte(record))
		id := IDOf([]byte(record))
		if back, err := ParseRecordID(want.String()); id.String() != want.String() || err != nil || back != id {
			t.Errorf("got %s and %s (%v), want %s", id, back, err, want)
		}
		if _, err := ParseRecordID(cid.NewCidV1(cid.DagProtobuf, want.Hash()).String()); err == nil {
			t.Error("a CID of another codec was taken for a record ID")
		}
	}
}

func TestNames(t *testing.T) {
	for name, valid := range map[string]bool{
		"a": true, "0._-": true, strings.Repeat("a", 64): true,
		"": false, "A": false, ".a": false, "a/b": false, "a\n": false, "é": false, strings.Repeat("a", 65): false,
	} {
		if _, err := ParseName(name); (err == nil) != valid {
			t.Errorf("%q: %v", name, err)
		}
	}
}

func TestChangingAnyByteOfARequestBreaksIt(t *testing.T) {
	r := signed(t, []byte("one"), nil, []byte("three"))
	if got, err := VerifyRequest(identity.ClusterID{}, r.Bytes); err != nil || got.Request().Digest != r.Digest ||
		string(got.Request().Record(2)) != "three" {
		t.Fatalf("the request did not survive: %v", err)
	}
	for i := range r.Bytes {
		changed := bytes.Clone(r.Bytes)
		changed[i] ^= 1
		if _, err := VerifyRequest(identity.ClusterID{}, changed); err == nil {
			t.Errorf("byte %d can be changed", i)
		}
	}
}

func TestRequestLimits(t *testing.T) {
	largest := slices.Repeat([][]byte{make([]byte, MaxRecordSize/MaxRequestRecords)}, MaxRequestRecords)
	signed(t, largest...)
	for what, records := range map[string][][]byte{
		"no records":       nil,
		"too many records": make([][]byte, MaxRequestRecords+1),
		"a large record":   {make([]byte, MaxRecordSize+1)},
		"too many bytes":   {make([]byte, MaxRecordSize), {1}},
	} {
		if _, err := SignRequest(testKey, identity.ClusterID{}, Header{Kind: KindAdd, Name: "s"}, records); err == nil {
			t.Errorf("a request with %s was made", what)
		}
	}
}

func TestARequestOfALaterVersionIsRefused(t *testing.T) {
	encode := func(change func(*pb.RequestHeader), extra ...byte) []byte {
		header := Header{Kind: KindAdd, Name: "s"}.proto()
		header.Sizes = []uint32{0}
		change(header)
		return protowire.AppendBytes(make([]byte, identity.SignatureSize), append(pb.Marshal(header), extra...))
	}
	if _, err := ParseRequest(encode(func(*pb.RequestHeader) {})); err != nil {
		t.Fatal(err)
	}
	for _, data := range [][]byte{
		encode(func(h *pb.RequestHeader) { h.Version++ }),
		encode(func(h *pb.RequestHeader) { h.Kind = 99 }),
		encode(func(*pb.RequestHeader) {},
			protowire.AppendVarint(protowire.AppendTag(nil, 99, protowire.VarintType), 1)...),
	} {
		if _, err := ParseRequest(data); err == nil || !strings.Contains(err.Error(), "does not know") {
			t.Errorf("got %v", err)
		}
	}
}

func TestAPeersTextIsMadeHarmless(t *testing.T) {
	if got := Printable("a\x1b[2J\n\u009b\u202eb"); got != "a [2J   b" {
		t.Errorf("got %q", got)
	}
	if got := Printable(strings.Repeat("x", 1<<20)); len(got) > 2*maxDetail {
		t.Errorf("kept %d bytes", len(got))
	}
}

// withSizes returns an unsigned request whose header has some lists of empty records.
func withSizes(lists, records int) []byte {
	list := pb.Marshal(&pb.RequestHeader{Sizes: make([]uint32, records)})
	header := append(pb.Marshal(Header{Kind: KindAdd, Name: "s"}.proto()), bytes.Repeat(list, lists)...)
	return protowire.AppendBytes(make([]byte, identity.SignatureSize), header)
}

func TestTooManySizesAreRefusedBeforeTheyAreDecoded(t *testing.T) {
	for _, data := range [][]byte{withSizes(1, 60_000), withSizes(10, MaxRequestRecords)} {
		memcap.Check(t, 20<<10, func() {
			if _, err := ParseRequest(data); err == nil || !strings.Contains(err.Error(), "1 to 4096 records") {
				t.Errorf("got %v", err)
			}
		})
	}
}

// A request takes 40 bytes for a record that is one byte on the wire, so its cap is by what it is charged.
// A client's journal is read in this way too.
func FuzzParseRequest(f *testing.F) {
	f.Add(signed(f, []byte("one"), nil, []byte("three")).Bytes)
	f.Add(signed(f, make([][]byte, MaxRequestRecords)...).Bytes)
	f.Add(make([]byte, 70))
	f.Add(withSizes(10, MaxRequestRecords/10))
	f.Add(withSizes(1, 2*MaxRequestRecords))
	for _, header := range []Header{
		{Kind: KindAppend, Name: "l", First: 1},
		{Kind: KindOrder, Name: "l", Leg: &LegID{}},
		{Kind: KindAccept, Name: "deal", Attachment: make([]byte, 300)},
	} {
		r, err := SignRequest(testKey, identity.ClusterID{}, header, [][]byte{[]byte("one")})
		if err != nil {
			f.Fatal(err)
		}
		f.Add(r.Request().Bytes)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var cost int
		memcap.Check(t, 0, func() { cost = RequestCost(data) })
		limit := cost + cost/2 + 4<<10
		memcap.Check(t, limit, func() { _, _ = VerifyRequest(identity.ClusterID{}, data) })
		batch := slices.Repeat([][]byte{data}, minBatch)
		memcap.Check(t, minBatch*limit+32<<10, func() { VerifyRequests(identity.ClusterID{}, batch) })
		r, err := ParseRequest(data)
		if err != nil {
			return
		}
		if r.Cost() != cost {
			t.Errorf("it costs %d, and was charged %d", r.Cost(), cost)
		}
		for i, id := range r.IDs {
			if IDOf(r.Record(i)) != id {
				t.Errorf("record %d does not match its ID", i)
			}
		}
	})
}

func FuzzParseRecordID(f *testing.F) {
	f.Add(IDOf(nil).String())
	f.Add("QmYwAPJzv5CZsnA625s3Xf2nemtYgPpHdWEz79ojWnPbdG")
	f.Fuzz(func(t *testing.T, text string) {
		if id, err := ParseRecordID(text); err == nil {
			if again, _ := ParseRecordID(id.String()); again != id {
				t.Error("the ID changed on being written again")
			}
		}
	})
}

// What is decoded by hand is what protobuf would have decoded.
func FuzzHandDecoding(f *testing.F) {
	header := Header{Kind: KindAppend, Name: "s", First: 1 << 40, Attachment: []byte("a"), Leg: &LegID{}}.proto()
	header.Sizes = []uint32{0, 300, MaxRecordSize}
	f.Add(pb.Marshal(header))
	f.Add(append(pb.Marshal(header), pb.Marshal(header)[:2]...))
	for _, reply := range []*pb.Reply{Accepted(), Outcome{}.Reply(), Outcome{First: 1 << 50}.Reply()} {
		f.Add(EncodeReply(300, reply))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var byHand, header pb.RequestHeader
		if decodeHeader(data, &byHand) == nil && proto.Unmarshal(data, &header) == nil &&
			!proto.Equal(&byHand, &header) {
			t.Errorf("the header %v was decoded as %v", &header, &byHand)
		}
		if call, quick := ParseAcknowledgement(data); quick != nil {
			var reply pb.Reply
			if proto.Unmarshal(data, &reply) != nil || !proto.Equal(&reply, &pb.Reply{Call: call, Of: quick.GetOf()}) {
				t.Errorf("the reply %v was decoded as %v for call %d", &reply, quick, call)
			}
		}
	})
}

func TestRepliesAreEncodedAsProtobufWould(t *testing.T) {
	for _, reply := range []*pb.Reply{
		Accepted(), Outcome{}.Reply(), Outcome{First: 1}.Reply(), Outcome{First: MaxIndex}.Reply(),
		Refuse(Denied, "no").Reply(),
	} {
		frame := EncodeReply(1<<33, reply)
		if want := pb.Marshal(&pb.Reply{Call: 1 << 33, Of: reply.GetOf()}); !bytes.Equal(frame, want) {
			t.Errorf("%v is %x, not %x", reply, frame, want)
		}
		if _, quick := ParseAcknowledgement(frame); (quick == nil) != (reply.GetRefusal() != nil) {
			t.Errorf("%v was decoded as %v", reply, quick)
		}
	}
}
