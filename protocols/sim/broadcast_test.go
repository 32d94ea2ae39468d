package sim

import (
	"fmt"
	"maps"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// broadcastHistory is what correct servers have said and delivered, kept outside
// them so that it outlives their crashes.
type broadcastHistory struct {
	said      map[statement]protocols.Digest
	delivered map[brb.Slot]protocols.Digest
	progress  map[position]uint64
	// owed is the last number of each origin that all correct servers must deliver.
	owed map[brb.Origin]uint64
}

type statement struct {
	by      identity.Member
	channel replica.Channel
	slot    brb.Slot
}

type position struct {
	of     identity.Member
	origin brb.Origin
}

func newBroadcastHistory() broadcastHistory {
	return broadcastHistory{
		map[statement]protocols.Digest{}, map[brb.Slot]protocols.Digest{}, map[position]uint64{},
		map[brb.Origin]uint64{},
	}
}

// forget excuses a server that has lost its disk from what it said, and from
// delivering nothing twice.
func (h *broadcastHistory) forget(s *server) {
	maps.DeleteFunc(h.said, func(said statement, _ protocols.Digest) bool { return said.by == s.id })
	maps.DeleteFunc(h.progress, func(p position, _ uint64) bool { return p.of == s.id })
	maps.DeleteFunc(h.owed, func(o brb.Origin, _ uint64) bool { return o.Member == s.id })
	for slot := range h.delivered {
		h.owed[slot.Origin] = max(h.owed[slot.Origin], slot.Number)
	}
	for _, slot := range s.view().Progress(s.committee) {
		h.progress[position{s.id, slot.Origin}] = slot.Number
	}
}

// retire owes no more what a server that lies or stops for good has broadcast, unless another has delivered it.
func (h *broadcastHistory) retire(s *server) {
	maps.DeleteFunc(h.owed, func(o brb.Origin, _ uint64) bool { return o.Member == s.id })
	for at, number := range h.progress {
		if at.origin.Member == s.id && at.of != s.id {
			h.owed[at.origin] = max(h.owed[at.origin], number)
		}
	}
}

// checkFrame checks that a correct server never contradicts itself, and echoes
// only what it has saved.
func (c *cluster) checkFrame(s *server, f replica.Frame) {
	switch f.Channel {
	case replica.Send:
		// Receivers count this as its ECHO, which matters unless it has been delivered.
		if b, _ := brb.ParseBatch(c.committee, f.Data); b.Slot.Member == s.id &&
			c.broadcasts.delivered[b.Slot] != b.Digest {
			c.checkVote(s, replica.Echo, b.Vote())
		}
	case replica.Echo, replica.Ready:
		var votes pb.Votes
		_ = pb.Unmarshal(f.Data, &votes, len(f.Data))
		for _, v := range votes.GetVotes() {
			slot, _ := brb.ParseSlot(c.committee, v.GetSlot())
			c.checkVote(s, f.Channel, brb.Vote{Slot: slot, Digest: protocols.Digest(v.GetDigest())})
		}
	}
}

func (c *cluster) checkVote(s *server, channel replica.Channel, vote brb.Vote) {
	said := statement{s.id, channel, vote.Slot}
	if before, repeated := c.broadcasts.said[said]; repeated {
		if before != vote.Digest {
			c.failf("server %d voted for two batches in slot %v", s.id, vote.Slot)
		}
		return
	}
	c.broadcasts.said[said] = vote.Digest
	if channel == replica.Echo {
		c.checkEcho(s, vote)
	}
}

func (c *cluster) checkEcho(s *server, vote brb.Vote) {
	view := s.view()
	if c.broadcasts.progress[position{s.id, vote.Slot.Origin}] >= vote.Slot.Number {
		return // The delivered batch has taken its place.
	}
	data := view.Batch(vote)
	if data == nil {
		c.failf("save, then send: server %d echoed slot %v before saving its batch", s.id, vote.Slot)
	}
	var batch pb.Batch
	_ = pb.Unmarshal(data[identity.SignatureSize:], &batch, len(data))
	for digest := range slices.Chunk(slices.Concat(batch.GetFresh(), batch.GetSeconded()), protocols.DigestSize) {
		if !s.holds(protocols.Digest(digest)) {
			c.failf("save, then send: server %d echoed slot %v before saving its requests", s.id, vote.Slot)
		}
	}
	// Termination 1: it has broadcast this. A batch from a life that it has put behind it gets no more echoes.
	if vote.Slot.Member == s.id && !s.amnesic && vote.Slot.Incarnation >= s.recovery.Life {
		c.broadcasts.owed[vote.Slot.Origin] = max(c.broadcasts.owed[vote.Slot.Origin], vote.Slot.Number)
	}
}

func (s *server) holds(request protocols.Digest) bool {
	view := s.view()
	if _, settled := view.Settled(request); settled {
		return true
	}
	return slices.ContainsFunc(view.Pending(), func(p state.Pending) bool { return p.Digest == request })
}

func (c *cluster) checkDelivery(s *server, b *brb.Batch) {
	h := &c.broadcasts
	at := position{s.id, b.Slot.Origin}
	if c.log != nil {
		c.log(fmt.Sprintf("%8v server %d delivers %v %v", c.now, s.id, b.Slot, b.Digest))
	}
	c.fingerprint.Write(b.Digest[:])
	if h.progress[at]+1 != b.Slot.Number {
		c.failf("integrity: server %d delivered slot %v after number %d", s.id, b.Slot, h.progress[at])
	}
	if other, seen := h.delivered[b.Slot]; seen && other != b.Digest {
		c.failf("agreement: correct servers delivered two batches for slot %v", b.Slot)
	}
	if origin := c.servers[b.Slot.Member]; origin.liar == nil && origin.losses == 0 && !origin.amnesic &&
		origin.view().In(c.committee.Epoch()).Batch(b.Vote()) == nil {
		c.failf("validity: server %d delivered a batch for slot %v that its origin never broadcast", s.id, b.Slot)
	}
	h.progress[at] = b.Slot.Number
	h.delivered[b.Slot] = b.Digest
	h.owed[b.Slot.Origin] = max(h.owed[b.Slot.Origin], b.Slot.Number) // Termination 2.
}

// awaitDeliveries demands that every correct server that is up delivers all that
// any has broadcast or delivered so far.
func (c *cluster) awaitDeliveries() {
	owed := maps.Clone(c.broadcasts.owed)
	c.await(patience, func() string {
		for _, s := range c.correct() {
			for origin, number := range owed {
				number = min(number, c.broadcasts.owed[origin]) // Its member may have lost its disk since.
				if s.replica != nil && c.broadcasts.progress[position{s.id, origin}] < number {
					return fmt.Sprintf("termination: server %d has not delivered slot %v", s.id, origin.At(number))
				}
			}
		}
		return ""
	})
}
