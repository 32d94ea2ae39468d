package sim

import (
	"fmt"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/ledger"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// This file has the ways in which clients and liars make requests that never settle.

// writerAt returns a client that only some servers let write.
func (c *cluster) writerAt(servers ...*server) client {
	writer := c.stranger()
	for _, s := range servers {
		s.rules.allow(writer.key.Public(), "", protocols.Write)
	}
	return writer
}

// padding returns records that bring a request's cost to about so many bytes, or as near as it can. Many empty ones
// cost the most for their size.
func padding(cost int) [][]byte {
	if cost < 64<<10 {
		return [][]byte{make([]byte, max(cost-1300, 0))}
	}
	return make([][]byte, min((cost-1300)/41, protocols.MaxRequestRecords))
}

// junk signs adds that cost about so many bytes in all, each of which costs at most a piece.
func (c client) junk(cost, piece int) (requests []protocols.VerifiedRequest) {
	for cost > 0 {
		r := c.sign(protocols.Header{Kind: protocols.KindAdd, Name: "junk"}, padding(min(cost, piece))...)
		requests = append(requests, r)
		cost -= r.Request().Cost()
		c.sets.allowed[element{"junk", r.Request().IDs[0]}] = true // Padding is all alike, so it would tell nothing.
	}
	return requests
}

// appendTo signs one append to any of the client's ledgers.
func (c client) appendTo(
	name protocols.Name, after ledger.Head, records ...[]byte,
) (protocols.VerifiedRequest, ledger.Head) {
	r := c.sign(protocols.Header{Kind: protocols.KindAppend, Name: name, First: after.Length + 1, Previous: after.Hash},
		records...)
	return r, ledger.RunOf(r.Request()).Head()
}

// history signs a ledger from its start, with a mark for its first entry, that costs about so many bytes.
func (c client) history(name protocols.Name, mark string, cost int) []protocols.VerifiedRequest {
	r, head := c.appendTo(name, ledger.Head{}, []byte(mark), nil)
	requests := []protocols.VerifiedRequest{r}
	piece := cost / 4
	for cost -= r.Request().Cost(); cost > 2000; cost -= r.Request().Cost() {
		records := padding(min(cost, piece))
		if c.fewEntries {
			records = [][]byte{make([]byte, max(min(cost, piece, protocols.MaxRecordSize)-1300, 0))}
		}
		r, head = c.appendTo(name, head, records...)
		requests = append(requests, r)
	}
	return requests
}

func (w *world) newName() protocols.Name { return protocols.Name(fmt.Sprint("l", w.rng.Uint64())) }

// orphan gives one server a long history, and the rest a rival first entry. That is stored, and the history is then
// neither stored nor dead until the ledger grows past it.
func (c client) orphan(victim *server, cost int) {
	name := c.newName()
	victim.take(c.history(name, "long", cost)...)
	rival, _ := c.appendTo(name, ledger.Head{}, []byte("short"))
	for _, s := range c.servers {
		if s != victim {
			s.take(rival)
		}
	}
}

// fork gives each of some servers another history of one ledger.
func (c client) fork(cost int, servers ...*server) {
	name := c.newName()
	for _, s := range servers {
		s.take(c.history(name, fmt.Sprint(s.id), cost)...)
	}
}

// take hands requests straight to a server, in order, and counts those that it accepts.
func (s *server) take(requests ...protocols.VerifiedRequest) (accepted *int) {
	accepted = new(int)
	for _, r := range requests {
		s.write(r, false, func(reply *pb.Reply) {
			if reply.GetAccepted() != nil {
				*accepted++
			}
		})
	}
	return accepted
}

// copies signs an acceptance again and again, each time with another nonce.
func (b *bargain) copies(promises deal.Promises, count int) (requests []protocols.VerifiedRequest) {
	header := b.sign(0, promises).Request().Header
	for range count {
		requests = append(requests, client{b.clusters[0], b.keys[0]}.sign(header, b.records[0]))
	}
	return requests
}

// A dealer is a puppet that names whatever it likes in its batches, and supplies that to whoever asks.
type dealer struct {
	*server
	stock map[protocols.Digest][]byte
	slot  brb.Slot
}

func (c *cluster) dealer(m identity.Member) *dealer {
	d := &dealer{server: c.puppet(m), stock: map[protocols.Digest][]byte{}, slot: brb.Origin{Member: m}.At(0)}
	d.overhear = func(from identity.Member, f replica.Frame) {
		var want pb.Want
		if f.Channel == replica.Want && pb.Unmarshal(f.Data, &want, len(f.Data)) == nil {
			d.supply(from, &want)
		}
	}
	return d
}

func (d *dealer) supply(to identity.Member, want *pb.Want) {
	digests, _ := protocols.SplitHashes[protocols.Digest](want.GetRequests(), brb.MaxEndorsements)
	supply := &pb.Supply{Id: want.GetId()}
	size := 0
	for _, digest := range digests {
		if data := d.stock[digest]; data != nil && size < 1<<20 {
			supply.Requests = append(supply.Requests, data)
			size += len(data)
		}
	}
	d.send(d.server, []replica.Frame{{To: to.Set(), Channel: replica.Supply, Data: pb.Marshal(supply)}})
}

// sign makes a batch for its present slot, in which the requests are fresh.
func (d *dealer) sign(requests ...*protocols.Request) *brb.Batch {
	var digests []protocols.Digest
	for _, r := range requests {
		d.stock[r.Digest] = r.Bytes
		digests = append(digests, r.Digest)
	}
	return brb.SignBatch(d.key, d.committee.ID(), d.slot, digests, nil)
}

// endorse sends everyone its next batch, with its votes.
func (d *dealer) endorse(requests ...protocols.VerifiedRequest) *brb.Batch {
	d.slot.Number++
	b := d.sign(plain(requests...)...)
	d.say(d.committee.All(), b, replica.Send, replica.Ready)
	return b
}

func plain(verified ...protocols.VerifiedRequest) (requests []*protocols.Request) {
	for _, v := range verified {
		requests = append(requests, v.Request())
	}
	return requests
}

// debt returns what a server's disk last said that a member owes.
func (s *server) debt(of identity.Member) int { return s.view().Debts(s.committee).Members[of].Bytes }

// pendingCost returns the cost of the requests that a server has in memory.
func (s *server) pendingCost() (cost int) {
	for _, p := range s.view().Pending() {
		cost += int(p.Cost)
	}
	return cost
}

// heldCost returns the cost of the requests on a server's disk that a function picks.
func (s *server) heldCost(counts func(*protocols.Request) bool) (cost int) {
	s.view().ScanLog(func(_ state.Place, r *protocols.Request) {
		if counts(r) {
			cost += r.Cost()
		}
	})
	return cost
}

// promptly is how long an honest write may take on a healthy network.
const promptly = 5 * time.Second
