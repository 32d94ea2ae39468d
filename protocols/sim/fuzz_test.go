package sim

import (
	"bytes"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/memcap"
	"github.com/bdso-project/bdso/protocols/internal/order"
	"github.com/bdso-project/bdso/protocols/internal/voteliar"
	"github.com/bdso-project/bdso/protocols/ledger"
	"github.com/bdso-project/bdso/protocols/liar"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/receipt"
	"github.com/bdso-project/bdso/protocols/replica"
)

// busyCluster returns the same cluster every time, in the middle of an add. Server 3
// is the fuzzer's.
func busyCluster(w *world, tap func(replica.Frame)) (*cluster, client) {
	c := w.newCluster(4)
	c.tap = tap
	c.servers[3].lie(liar.Slow)
	c.giveClocks()
	user := c.start().user()
	user.drop(user.request("s", "a"), c.servers[0])
	c.runFor(4 * tickTime)
	user.add("s", gset.WaitVisible, "b")
	c.runFor(3 * ms)
	return c, user
}

// Whatever frame a member sends, it is refused or does no harm.
func FuzzMemberFrame(f *testing.F) {
	seen := map[replica.Channel]int{}
	c, _ := busyCluster(newWorld(0), func(frame replica.Frame) {
		seen[frame.Channel]++
		if seen[frame.Channel] <= 3 {
			f.Add(uint8(frame.Channel), frame.Data)
		}
	})
	c.runFor(time.Second)
	if len(seen) != int(replica.Channels) {
		f.Fatalf("the seeds cover only %v", seen)
	}
	f.Fuzz(func(t *testing.T, channel uint8, data []byte) {
		frame := replica.Frame{To: group(0, 1, 2), Channel: replica.Channel(channel) % replica.Channels, Data: data}
		if _, err := replica.Decode(c.committee, frame.Channel, data); err != nil {
			return
		}
		if _, failure := simulate(t, 0, func(w *world) {
			c, _ := busyCluster(w, nil)
			c.send(c.servers[3], []replica.Frame{frame})
			w.converge()
		}); failure != "" {
			t.Fatal(failure)
		}
	})
}

// troubledCluster returns one in which requests are parked, accounts are in debt, and server 0 has recovered.
func troubledCluster(w *world, tap func(replica.Frame)) *cluster {
	c := w.newCluster(4)
	c.budgets = tightBudgets
	c.giveClocks()
	c.tap = tap
	s := c.start().servers[0]
	user := c.user()
	c.runFor(time.Second)
	s.wipe()
	s.awaitRecovery()
	user.orphan(s, c.budgets.Client/2)
	s.burden()
	c.outwait()
	request, _ := user.appendTo("l", ledger.Head{}, nil)
	s.take(request, user.request("s", "a"))
	c.runFor(3 * ms)
	return c
}

// A member's frame takes a small multiple of its size to decode, besides the records of a full Supply.
func FuzzDecodeMemberFrame(f *testing.F) {
	seen := map[[2]int]bool{}
	c := troubledCluster(newWorld(0), func(frame replica.Frame) {
		if kind := [2]int{int(frame.Channel), len(frame.Data) / 32}; !seen[kind] && len(frame.Data) < 2000 {
			seen[kind] = true
			f.Add(uint8(frame.Channel), frame.Data)
		}
	})
	dense := c.stranger().junk(1, 1)[0].Request()
	dense = c.stranger().sign(dense.Header, make([][]byte, protocols.MaxRequestRecords)...).Request()
	f.Add(uint8(replica.Supply), pb.Marshal(&pb.Supply{Requests: slices.Repeat([][]byte{dense.Bytes}, 24)}))
	f.Add(uint8(replica.Echo), bytes.Repeat([]byte{0x0a, 0}, 6000))
	f.Add(uint8(replica.Progress), bytes.Repeat([]byte{0x0a, 0}, 4000))
	f.Fuzz(func(t *testing.T, channel uint8, data []byte) {
		limit := 8*len(data) + 1<<20
		if replica.Channel(channel)%replica.Channels == replica.Supply {
			limit += 1 << 20
		}
		memcap.Check(t, limit, func() {
			_, _ = replica.Decode(c.committee, replica.Channel(channel)%replica.Channels, data)
		})
	})
}

// evidenceQueries returns one of each kind for server 0, whose ticket is good.
func evidenceQueries(c client, id protocols.RecordID) [][]byte {
	s := c.servers[0]
	reader := replica.Reader{Committee: c.committee, Key: s.key, Access: s.rules, Caller: c.key.Public(), Noted: 1}
	marking := &pb.Query{Of: &pb.Query_Mark{Mark: &pb.Empty{}}}
	tickets := map[identity.Member][]byte{0: s.lookUp(reader, marking).GetStatus().GetTicket()}
	parts := []receipt.Part{{Object: orderedLedger}, {Object: setNamed("s")}}
	return [][]byte{
		pb.Marshal(marking),
		pb.Marshal(&pb.Query{Of: &pb.Query_Accusations{Accusations: &pb.Empty{}}}),
		receipt.NewDetails(c.committee, []receipt.Claim{receipt.ClaimOf(setNamed("s"), 0, id)}, true).Ask(0),
		receipt.NewAbsence(c.committee, "s", []protocols.RecordID{id, {}}).Ask(0),
		receipt.NewSeal(c.committee, receipt.Plan{Cut: s.point().Cut, Parts: parts}, tickets).Ask(0),
		receipt.NewSeal(c.committee, receipt.Plan{Cut: s.point().Cut, Whole: true}, tickets).Ask(0),
	}
}

// Whatever a client asks, it gets an answer, and the store is not taken for damaged.
func FuzzQuery(f *testing.F) {
	c, user := busyCluster(newWorld(0), nil)
	c.converge()
	for _, l := range []gset.Listing{{Committee: c.committee, Set: "s"}, {Committee: c.committee}} {
		f.Add(l.Page("").Ask(0))
		f.Add(l.Find(string(make([]byte, 32))).Ask(0))
	}
	id := protocols.IDOf([]byte("a"))
	f.Add(gset.NewFetch("s", []gset.Finding{{Key: string(id[:])}}).Ask(0))
	for _, query := range evidenceQueries(user, id) {
		f.Add(query)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		query, err := replica.ParseQuery(data)
		if err != nil {
			return
		}
		for _, caller := range []identity.PublicKey{user.key.Public(), {}} {
			reader := replica.Reader{
				Committee: c.committee, Key: c.servers[0].key, Access: c.servers[0].rules, Policy: c.servers[0],
				Caller: caller, PageSize: pageSize, Noted: 1,
			}
			reply, err := reader.Answer(c.servers[0].disk.synced, query)
			if err != nil || pb.Marshal(reply) == nil {
				t.Fatalf("got %v, %v", reply, err)
			}
			leak := len(reply.GetPage()) + len(reply.GetRecords().GetData()) + len(reply.GetSealing().GetLast()) +
				len(reply.GetStatements().GetStatements()) + len(reply.GetStatus().GetTicket())
			if caller != user.key.Public() && leak > 0 {
				t.Fatalf("a key without access got %v", reply)
			}
		}
	})
}

// Whatever one value on disk turns into, a server starts or says that it cannot.
func FuzzStoredValue(f *testing.F) {
	c := troubledCluster(newWorld(0), nil)
	saved := c.servers[0].disk.table
	for i, key := range saved.keys() {
		if i > 0 && key[0] == saved.keys()[i-1][0] {
			continue
		}
		f.Add(uint16(i), saved.values[key])
		f.Add(uint16(i), saved.values[key][:len(saved.values[key])/2])
		f.Add(uint16(i), []byte{0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0}) // A slot with a vast number.
	}
	f.Fuzz(func(t *testing.T, index uint16, value []byte) {
		memcap.Check(t, 64*len(value)+4<<20, func() {
			disk := newDisk(saved.clone())
			disk.Set([]byte(saved.keys()[int(index)%len(saved.keys())]), value)
			s := c.servers[0]
			r, err := replica.New(replica.Config{
				Committee: c.committee, Key: s.key, Access: s.rules, Budgets: c.budgets, Storage: disk,
			})
			if (r == nil) == (err == nil) {
				t.Fatalf("got %v, %v", r, err)
			}
			for i := 0; i < 24 && err == nil; i++ {
				r.Tick()
				_, err = r.Flush()
			}
		})
	})
}

// busyOrdering returns the same cluster every time, in the middle of a failing round. Server 3 is the fuzzer's.
func busyOrdering(w *world, tap func(packet)) stage {
	w.runs = orderersOnly
	s := stage{w.newCluster(4).user()}
	s.servers[3].lieInVoting(voteliar.Flood)
	s.losing(func(p packet) bool {
		tap(p)
		return p.isPrecommit() && p.GetVote().GetVote().GetHeight() > 1
	})
	s.begin()
	s.give("second", 1, 2)
	s.runFor(3 * time.Second)
	return s
}

// Whatever frame a member sends about ordered ledgers, it is refused or does no harm.
func FuzzOrderFrame(f *testing.F) {
	seen := map[reflect.Type]bool{}
	busyOrdering(newWorld(0), func(p packet) {
		if kind := reflect.TypeOf(p.GetOf()); !seen[kind] {
			seen[kind] = true
			f.Add(false, pb.Marshal(p.Frame))
		}
	})
	f.Add(true, pb.Marshal(&pb.Relay{Of: &pb.Relay_Height{Height: 1 << 63}}))
	f.Fuzz(func(t *testing.T, smartBFT bool, data []byte) {
		frame := order.Frame{To: group(0, 1, 2), Data: data}
		if smartBFT {
			frame.Channel = order.SmartBFT
		}
		if _, failure := simulate(t, 0, func(w *world) {
			s := busyOrdering(w, func(packet) {})
			s.servers[3].orderer.transmit([]order.Frame{frame})
			s.end("first", "second")
		}); failure != "" {
			t.Fatal(failure)
		}
	})
}

// Whatever one value of the ordered ledgers' store turns into, a server starts or says that it cannot.
func FuzzStoredOrder(f *testing.F) {
	s := busyOrdering(newWorld(0), func(packet) {})
	saved := s.servers[0].orderer.disk.table
	for i, key := range saved.keys() {
		f.Add(uint16(i), saved.values[key][:len(saved.values[key])/2])
		f.Add(uint16(i), bytes.Repeat([]byte{0xff}, 8))
	}
	f.Fuzz(func(t *testing.T, index uint16, value []byte) {
		disk := newDisk(saved.clone())
		disk.Set([]byte(saved.keys()[int(index)%len(saved.keys())]), value)
		limit := 64*len(value) + 2*protocols.MaxRequestSize // A value may point at a request of any size.
		memcap.Check(t, limit, func() { _ = order.Check(disk, s.committee) })
		config := order.Config{Committee: s.committee, Key: s.servers[0].key, Storage: disk}
		m, err := replica.NewOrderer(config, func() error { return nil })
		if (m == nil) == (err == nil) {
			t.Fatalf("got %v, %v", m, err)
		}
		for i := 0; i < 60 && err == nil; i++ {
			m.Tick()
			_, err = m.Flush()
		}
	})
}
