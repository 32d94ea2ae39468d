package state

import "encoding/binary"

func firmKey(place Place) []byte { return appendWords([]byte{tagFirm}, uint64(place)) }

// SaveFirm notes that this server has accepted a write firmly.
func (s *State) SaveFirm(place Place) { s.kv.Set(firmKey(place), nil) }

// DeleteFirm is for a firm write that is stored, or void.
func (s *State) DeleteFirm(place Place) { s.kv.Delete(firmKey(place)) }

// FirmWrites returns where those are that are not stored.
func (v *View) FirmWrites() (places []Place) {
	v.scanAbove([]byte{tagFirm}, nil, 8, func(place []byte) bool {
		places = append(places, Place(binary.BigEndian.Uint64(place)))
		return true
	})
	return places
}
