package gset

import (
	"flag"
	"os"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // The command line can still choose another.
	_ = flag.Set("rapid.checks", "500")
	os.Exit(m.Run())
}

func listing(n int, consistency Consistency) Listing {
	keys := make([]identity.PublicKey, n)
	for i := range keys {
		keys[i][0] = byte(i)
	}
	committee, _ := identity.NewCommittee(identity.Nonce{}, identity.MaxFaults(n), keys)
	return Listing{Committee: committee, Consistency: consistency, Set: "s", PageSize: 8}
}

func key(b byte) Key { return string(append(make([]byte, 31), b)) }

// answer is what a server that holds the given keys replies.
func answer(held []byte, frame []byte) *pb.Reply {
	var q pb.Query
	_ = pb.Unmarshal(frame, &q, len(frame))
	if q.GetProbe() != nil {
		var bits []byte
		for asked := range slices.Chunk(q.GetProbe().GetKeys(), 32) {
			bits = append(bits, 0)
			if slices.Contains(held, asked[31]) {
				bits[len(bits)-1] = 1
			}
		}
		return &pb.Reply{Of: &pb.Reply_Held{Held: bits}}
	}
	var keys []byte
	for _, b := range slices.Compact(slices.Sorted(slices.Values(held))) {
		if key(b) > string(q.GetPage().GetAfter()) && len(keys) < 8*32 {
			keys = append(keys, key(b)...)
		}
	}
	return &pb.Reply{Of: &pb.Reply_Page{Page: keys}}
}

// Liars answer each call from a different set, and the order of all replies is
// arbitrary; the read must still be exact, in a number of pages that liars cannot raise.
func TestAReadIsExactWhateverLiarsSayAndWhenever(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		l := listing(rapid.IntRange(1, 10).Draw(t, "n"), Consistency(rapid.IntRange(0, 1).Draw(t, "consistency")))
		held := rapid.SliceOfNDistinct(rapid.Byte(), 0, 40, rapid.ID).Draw(t, "held")
		var got []byte
		pages := 0
		for above, more := Key(""), true; more; pages++ {
			read := l.Page(above)
			for !read.Done() {
				for _, m := range rapid.Permutation(slices.Collect(l.Committee.All().Members())).Draw(t, "order") {
					says := held
					if int(m) < l.Committee.F() {
						says = rapid.SliceOfN(rapid.Byte(), 0, 200).Draw(t, "lie")
					}
					if frame := read.Ask(m); frame != nil && !read.Done() {
						_ = read.Hear(m, answer(says, frame))
					}
				}
			}
			for _, f := range read.Found() {
				got = append(got, f.Key[31])
			}
			above, more = read.Next()
		}
		slices.Sort(held)
		if !slices.Equal(got, held) || pages > len(held)/2+1 {
			t.Fatalf("got %v in %d pages, want %v", got, pages, held)
		}
	})
}

func TestAWriteWaitsForItsOwnThreshold(t *testing.T) {
	stored := protocols.Outcome{}.Reply()
	accepted := protocols.Accepted()
	for _, tc := range []struct {
		wait  Wait
		reply *pb.Reply
		need  int // At n = 6 and f = 1.
	}{
		{WaitVisible, stored, 4}, {WaitStored, stored, 2}, {WaitAccepted, accepted, 3}, {WaitVisible, accepted, 7},
		{WaitStored, accepted, 7},
	} {
		w := NewWrite(listing(6, Linearizable).Committee, tc.wait, nil)
		for m := range identity.Member(6) {
			_ = w.Hear(m, tc.reply)
			_ = w.Hear(m, tc.reply)
			if w.Done() != (int(m)+1 >= tc.need) {
				t.Errorf("wait %d: done is %v after %d servers said %v", tc.wait, w.Done(), m+1, tc.reply)
			}
		}
	}
}

// One server's reply, whatever it is, never decides a read or passes for records.
func FuzzReply(f *testing.F) {
	l := listing(4, Linearizable)
	f.Add(pb.Marshal(answer([]byte{1, 2, 3}, l.Page("").Ask(0))))
	f.Add(pb.Marshal(answer([]byte{1}, l.Find(key(1)).Ask(0))))
	f.Add(pb.Marshal(&pb.Reply{Of: &pb.Reply_Records{Records: &pb.Records{Sizes: []uint32{1}, Data: []byte{1}}}}))
	f.Fuzz(func(t *testing.T, data []byte) {
		var reply pb.Reply
		if pb.Unmarshal(data, &reply, len(data)) != nil {
			return
		}
		for _, exchange := range []protocols.Exchange{
			l.Page(""), l.Find(key(1)), NewFetch("s", []Finding{{Key: key(1)}}),
		} {
			exchange.Ask(0)
			_ = exchange.Hear(0, &reply)
			if exchange.Done() {
				t.Errorf("%T was settled by one reply", exchange)
			}
		}
	})
}
