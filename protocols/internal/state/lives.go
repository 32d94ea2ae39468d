package state

import (
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
)

// SaveLives keeps the record of package recovery.
func (s *State) SaveLives(record []byte) { s.kv.Set([]byte{tagLives}, record) }

// Lives passes the record of package recovery, if there is one, to a function that reports whether it is sound.
func (v *View) Lives(read func(record []byte) bool) (found bool) {
	record, found := v.kv.Get([]byte{tagLives})
	if found && !read(record) {
		v.damaged([]byte{tagLives})
	}
	return found
}

// HoldsRequests reports whether any request has been saved, in the first epoch.
func (v *View) HoldsRequests() bool { return v.epoch == 0 && v.kv.LogSize() > 0 }

// SavePin keeps the only digest that this server may echo in a slot.
func (s *State) SavePin(pin brb.Vote) { s.kv.Set(slotKey(tagPin, pin.Slot), pin.Digest[:]) }

// DeletePin undoes [State.SavePin].
func (s *State) DeletePin(slot brb.Slot) { s.kv.Delete(slotKey(tagPin, slot)) }

// Pins returns all that [State.SavePin] has kept.
func (v *View) Pins() map[brb.Slot]protocols.Digest {
	pins := map[brb.Slot]protocols.Digest{}
	v.scanVotes([]byte{tagPin}, []byte{tagPin + 1}, func(pin brb.Vote, _ []byte) { pins[pin.Slot] = pin.Digest })
	return pins
}
