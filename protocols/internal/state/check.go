package state

import (
	"bytes"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/ledger"
)

// Census counts what a check has gone through.
type Census struct {
	Requests uint64 `json:"requests"`
	Batches  uint64 `json:"batches"`
	Records  uint64 `json:"records"`
	Entries  uint64 `json:"entries"`
}

// Check verifies every hash and chain in the state, every signature but those of adds that are not
// stored, and that its parts agree with each other. Err reports what it finds.
func (v *View) Check(committee *identity.Committee) (c Census) {
	pending := map[Place]Held{}
	for e := range v.epoch + 1 {
		in := v.In(e)
		in.Broadcasts(committee.At(e))
		for _, p := range in.Pending() {
			pending[p.Place] = p.Held
		}
		for _, last := range in.Progress(committee.At(e)) {
			for number := uint64(1); number <= last.Number && v.Err() == nil; number++ {
				in.checkBatch(committee.At(e), last.At(number))
				c.Batches++
			}
		}
	}
	v.ScanLog(func(place Place, r *protocols.Request) {
		e := v.EpochOf(place)
		held, isPending := pending[place]
		if !isPending {
			held, _ = v.In(e).Settled(r.Digest)
		}
		v.checkRequest(committee.At(e), place, r, held)
		c.Requests++
	})
	v.ScanNames(nil, func(key []byte) bool {
		switch o, err := protocols.ParseObjectKey(string(key)); {
		case err != nil:
			v.damaged(key)
		case o.Kind == protocols.KindAdd:
			c.Records += v.checkSet(o.Name)
		default:
			c.Entries += v.checkLedger(o)
		}
		return v.Err() == nil
	})
	v.scanAbove([]byte{tagDeal}, nil, len(protocols.DealID{}), func(id []byte) bool {
		return v.Deal(protocols.DealID(id)) != nil
	})
	return c
}

func (v *View) checkRequest(committee *identity.Committee, place Place, r *protocols.Request, held Held) {
	// A liar may have endorsed an add with a wrong signature, which is then held but never stored.
	inSet := r.Kind == protocols.KindAdd && gset.Stored(committee, held.Endorsers())
	if held.Place != place || held.Object != r.Object() ||
		(inSet || r.Kind != protocols.KindAdd) && r.Verify(committee.ID()) != nil {
		v.damagedLog(place)
		return
	}
	for i := 0; inSet && i < len(r.IDs); i++ {
		if !v.Has(held.Name, r.IDs[i]) {
			v.damaged(v.recordKey(held.Name, r.IDs[i]))
		}
	}
}

func (v *View) checkBatch(committee *identity.Committee, slot brb.Slot) {
	key := slotKey(tagBatch, slot)
	value, _ := v.kv.Get(key)
	b, err := brb.VerifyBatch(committee, value[min(len(value), protocols.DigestSize):])
	if err != nil || b.Slot != slot || !bytes.HasPrefix(value, b.Digest[:]) {
		v.damaged(key)
	}
}

func (v *View) checkSet(set protocols.Name) (records uint64) {
	v.ScanIDs(set, nil, func(id []byte) bool {
		v.Records(set, []protocols.RecordID{protocols.RecordID(id)}, 1)
		records++
		return v.Err() == nil
	})
	return records
}

func (v *View) checkLedger(l protocols.Object) uint64 {
	var buffer []byte
	head := ledger.Head{}
	end := v.Head(l)
	for head.Length < end.Length && v.Err() == nil {
		for _, e := range v.Entries(l, head.Length+1, min(head.Length+gset.PageSize, end.Length)) {
			buffer = v.AppendEntry(buffer[:0], head, e)
			head = head.Next(e.ID)
		}
	}
	if head != end {
		v.damaged(ledgerKey(tagHead, l))
	}
	return end.Length
}
