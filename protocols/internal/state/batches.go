package state

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
)

var _ brb.Log = (*State)(nil)

// SaveOwn is part of [brb.Log].
func (s *State) SaveOwn(slot brb.Slot) { s.kv.Set([]byte{tagOwn}, slotKey(tagOwn, slot)[1:]) }

// SaveEcho is part of [brb.Log].
func (s *State) SaveEcho(b *brb.Batch) {
	s.kv.Set(slotKey(tagBatch, b.Slot), slices.Concat(b.Digest[:], b.Bytes))
}

// SaveReady is part of [brb.Log].
func (s *State) SaveReady(v brb.Vote) { s.kv.Set(slotKey(tagReady, v.Slot), v.Digest[:]) }

// SaveDelivered is part of [brb.Log].
func (s *State) SaveDelivered(b *brb.Batch, echoed bool) {
	if !echoed {
		s.SaveEcho(b)
	}
	s.deliveries++
	s.kv.Delete(slotKey(tagReady, b.Slot))
	s.kv.Set(originKey(tagProgress, b.Slot.Origin), binary.BigEndian.AppendUint64(nil, b.Slot.Number))
}

// Delivered is part of [brb.Log].
func (v *View) Delivered(origin brb.Origin, first, last uint64) []brb.Vote {
	var votes []brb.Vote
	from := slotKey(tagBatch, origin.At(first))
	v.scanVotes(from, slotKey(tagBatch, origin.At(last+1)), func(vote brb.Vote, _ []byte) {
		votes = append(votes, vote)
	})
	if uint64(len(votes)) != last+1-first {
		v.damaged(from)
	}
	return votes
}

// Batch is part of [brb.Log].
func (v *View) Batch(vote brb.Vote) []byte {
	value, _ := v.kv.Get(slotKey(tagBatch, vote.Slot))
	if batch, match := bytes.CutPrefix(value, vote.Digest[:]); match {
		return batch
	}
	return nil
}

// scanVotes visits keys that are slots, with values that start with a digest.
func (v *View) scanVotes(from, to []byte, visit func(vote brb.Vote, rest []byte)) {
	v.kv.Scan(from, to, func(key, value []byte) bool {
		if len(key) != 1+slotSize || len(value) < protocols.DigestSize {
			v.damaged(key)
			return false
		}
		visit(brb.Vote{Slot: slotOf(key[1:]), Digest: protocols.Digest(value)}, value[protocols.DigestSize:])
		return true
	})
}

// Progress returns the last slot delivered from each origin that has one.
func (v *View) Progress(committee *identity.Committee) brb.Progress {
	var progress brb.Progress
	v.scanPrefix([]byte{tagProgress}, func(key, value []byte) bool {
		progress = append(progress, v.checkedSlot(committee, key, slices.Concat(key[1:], value)))
		return true
	})
	return progress
}

func (v *View) checkedSlot(committee *identity.Committee, key, encoded []byte) brb.Slot {
	if len(encoded) == slotSize {
		if slot, err := brb.ParseSlot(committee, slotOf(encoded).Proto()); err == nil {
			return slot
		}
	}
	v.damaged(key)
	return brb.Slot{}
}

// Broadcasts reads back what the [brb.Log] has kept.
func (s *State) Broadcasts(committee *identity.Committee) brb.Saved {
	saved := s.View.Broadcasts(committee)
	s.deliveries = s.Deliveries(saved.Progress.Cut().Ahead(nil))
	return saved
}

// Broadcasts is like [State.Broadcasts], for whoever will deliver nothing.
func (v *View) Broadcasts(committee *identity.Committee) brb.Saved {
	saved := brb.Saved{Progress: v.Progress(committee)}
	if value, found := v.kv.Get([]byte{tagOwn}); found {
		saved.Own = v.checkedSlot(committee, []byte{tagOwn}, value)
	}
	v.scanVotes([]byte{tagReady}, []byte{tagReady + 1}, func(vote brb.Vote, _ []byte) {
		key := slotKey(tagReady, vote.Slot)
		vote.Slot = v.checkedSlot(committee, key, key[1:])
		saved.Ready = append(saved.Ready, vote)
	})
	echoed := func(vote brb.Vote, data []byte) {
		b, err := brb.VerifyBatch(committee, bytes.Clone(data))
		if err != nil || b.Vote() != vote {
			v.damaged(slotKey(tagBatch, vote.Slot))
			return
		}
		saved.Echoed = append(saved.Echoed, b)
	}
	// The undelivered batches lie in the gaps between the origins' delivered runs.
	from := []byte{tagBatch}
	for _, slot := range saved.Progress {
		v.scanVotes(from, originKey(tagBatch, slot.Origin), echoed)
		from = slotKey(tagBatch, slot.At(slot.Number+1))
	}
	v.scanVotes(from, []byte{tagBatch + 1}, echoed)
	return saved
}

// Endorsed returns the requests that an origin's delivered batches, first to last, name.
func (v *View) Endorsed(
	committee *identity.Committee, origin brb.Origin, first, last uint64,
) (requests []protocols.Digest) {
	v.scanVotes(slotKey(tagBatch, origin.At(first)), slotKey(tagBatch, origin.At(last+1)),
		func(vote brb.Vote, data []byte) {
			if b, err := brb.ParseBatch(committee, data); err == nil && b.Vote() == vote {
				requests = append(requests, b.Requests()...)
			} else {
				v.damaged(slotKey(tagBatch, vote.Slot))
			}
		})
	return requests
}
