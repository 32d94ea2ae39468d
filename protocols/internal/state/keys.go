// Package state lays a server's durable state out as keys and values. The
// server and the simulator share it, so a simulated restart reads back exactly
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
// (zeros if it has none), its name and a zero; a location is place, offset and size as
// uvarints. Keys that start with
// a zero byte belong to whoever provides the storage.
const (
	tagOpen       = 'a' // ledger, place → first and last index: an append that may yet be stored
	tagBatch      = 'b' // slot → digest, batch: echoed or delivered
	tagName       = 'c' // catalogue key → nothing
	tagSettled    = 'd' // request digest → RequestState
	tagEntry      = 'e' // ledger, index → entry hash, record ID, location
	tagDigest     = 'g' // place → request digest
	tagHead       = 'h' // ledger → length, hash of the last entry
	tagDeal       = 'k' // deal ID → DealState
	tagLog        = 'l' // place, chunk number → part of a request
	tagMatched    = 'm' // deal ID → nothing: all have accepted, and some leg is undelivered
	tagNext       = 'n' // → the next place in the log
	tagOwn        = 'o' // → the last slot that this server filled
	tagProgress   = 'p' // origin → the last number delivered
	tagPending    = 'q' // place → RequestState
	tagReady      = 'r' // slot → digest: this server's READY, until delivery
	tagRecord     = 's' // set name, 0, record ID → a location for each request that brought it
	tagProvenance = 'v' // name, 0, provenance key → nothing
	tagParty      = 'y' // party, 0, deal ID → nothing
)

const (
	originSize = 3
	slotSize   = originSize + 8
)

func originKey(tag byte, o brb.Origin) []byte {
	return binary.BigEndian.AppendUint16(append(make([]byte, 0, 1+slotSize), tag, byte(o.Member)), uint16(o.Incarnation))
}

func slotKey(tag byte, s brb.Slot) []byte {
	return binary.BigEndian.AppendUint64(originKey(tag, s.Origin), s.Number)
}

// slotOf reads slotSize bytes.
func slotOf(b []byte) brb.Slot {
	origin := brb.Origin{Member: identity.Member(b[0]), Incarnation: brb.Incarnation(binary.BigEndian.Uint16(b[1:]))}
	return origin.At(binary.BigEndian.Uint64(b[originSize:]))
}

func placeKey(tag byte, place Place) []byte {
	return binary.BigEndian.AppendUint64(append(make([]byte, 0, 11), tag), uint64(place))
}

func chunkKey(place Place, chunk uint32) []byte {
	return binary.BigEndian.AppendUint16(placeKey(tagLog, place), uint16(chunk))
}

func settledKey(d protocols.Digest) []byte { return append([]byte{tagSettled}, d[:]...) }

// setPrefix leaves room to append a record ID without allocating.
func setPrefix(set protocols.Name) []byte {
	key := append(make([]byte, 0, 2+len(set)+len(protocols.RecordID{})), tagRecord)
	return append(append(key, set...), 0)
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
