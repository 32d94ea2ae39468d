// Package state lays a server's durable state out as keys, values and a log of requests.
// The server and the simulator share it, so a simulated restart reads back exactly
// what a real one would.
package state

import (
	"encoding/binary"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
)

// The first byte of a key says what it holds. Numbers are big-endian, and a
// slot is member (1 byte), incarnation (2) and number (8). A ledger is its owner's key
// (zeros if it has none), its name and a zero. values.go describes a location and a held. Keys
// that start with a zero byte belong to whoever provides the storage.
const (
	tagChange     = 'C' // → the attempt at a change of members that this server has joined
	tagDecided    = 'D' // number → how an attempt has ended
	tagEpochs     = 'N' // → for each epoch after the first, the size of the log when it began
	tagScope      = 'S' // epoch (4 bytes), a key of that epoch's own → its value
	tagProof      = 'E' // member → the length of a batch, that batch, and another that it has signed for the same slot
	tagTimed      = 'T' // → the time since which all that is stored has a time of its own
	tagFirm       = 'F' // place → nothing: a write that this server has accepted firmly, and not stored
	tagOpen       = 'a' // ledger, place → first and last index: a pending append that may yet be stored
	tagBatch      = 'b' // slot → digest, batch: echoed or delivered
	tagName       = 'c' // catalogue key → nothing
	tagSettled    = 'd' // request digest, epoch unless 0 → held; then, unless all are zero, sponsors, marks and time
	tagEntry      = 'e' // ledger, index → entry hash, record ID, location; then its time and deliveries
	tagKeyDebt    = 'f' // key → debt
	tagParkedRun  = 'g' // ledger, first index, place → last index: a parked append that may yet be stored
	tagHead       = 'h' // ledger → length, hash of the last entry
	tagDebts      = 'i' // → the accounts' clock, when the last debt runs out, and each member's debt
	tagRevisit    = 'j' // place → nothing: a request that was parked before it could be judged
	tagDeal       = 'k' // deal ID → DealState
	tagLives      = 'l' // → how far this server has recovered (1 byte), and the lives that it knows of
	tagMatched    = 'm' // deal ID → nothing: all have accepted, and some leg is undelivered
	tagSearch     = 'n' // ledger → nothing: its parked appends are to be searched
	tagOwn        = 'o' // → the last slot that this server filled
	tagProgress   = 'p' // origin → the last number delivered
	tagPending    = 'q' // group → for each request: sponsors, cost, marks, held
	tagReady      = 'r' // slot → digest: this server's READY, until delivery
	tagRecord     = 's' // set name, 0, record ID → a location for each request that brought it
	tagAttempts   = 't' // an [AttemptKey] → for each attempt: first index, records, whether it is resumable
	tagPartial    = 'u' // request digest → how many of its records an earlier request brought
	tagProvenance = 'v' // name, 0, provenance key → nothing
	tagParked     = 'w' // → nothing: some request has been parked
	tagPin        = 'x' // slot → the only digest that this server may echo there
	tagParty      = 'y' // party, 0, deal ID → nothing
	tagBond       = 'z' // ledger, entry hash → the hash of the only entry that this server may endorse after it
)

const (
	originSize = 3
	slotSize   = originSize + 8
)

func originKey(tag byte, o brb.Origin) []byte {
	return binary.BigEndian.AppendUint16(append(make([]byte, 0, 1+slotSize), tag, byte(o.Member)),
		uint16(o.Incarnation))
}

func slotKey(tag byte, s brb.Slot) []byte {
	return binary.BigEndian.AppendUint64(originKey(tag, s.Origin), s.Number)
}

// slotOf reads slotSize bytes.
func slotOf(b []byte) brb.Slot {
	origin := brb.Origin{Member: identity.Member(b[0]), Incarnation: brb.Incarnation(binary.BigEndian.Uint16(b[1:]))}
	return origin.At(binary.BigEndian.Uint64(b[originSize:]))
}

// settledKey and recordKey return a key that is valid until either is called again.
func (v *View) settledKey(d protocols.Digest) []byte {
	v.key = append(append(v.key[:0], tagSettled), d[:]...)
	return v.key
}

func (v *View) recordKey(set protocols.Name, id protocols.RecordID) []byte {
	v.key = append(appendSet(v.key[:0], set), id[:]...)
	return v.key
}

func appendSet(key []byte, set protocols.Name) []byte {
	return append(append(append(key, tagRecord), set...), 0)
}

// ledgerKey leaves room to append an index without allocating.
func ledgerKey(tag byte, ledger protocols.Object) []byte {
	key := append(make([]byte, 0, 10+len(ledger.Owner)+len(ledger.Name)), tag)
	return append(append(append(key, ledger.Owner[:]...), ledger.Name...), 0)
}

// after returns the least key above all that start with prefix, whose last
// byte is never 0xff.
func after(prefix []byte) []byte {
	end := append([]byte(nil), prefix...)
	end[len(end)-1]++
	return end
}
