package replica

import (
	"bytes"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A deltaScan lists the records that a set gained between two cuts.
type deltaScan struct {
	*gset.Delta
	committee *identity.Committee
	view      *state.View
	set       protocols.Name
	pageSize  int
	// held saves looking one request up for each of its records.
	held map[state.Place]state.Held
}

func (r Reader) delta(view *state.View, m *pb.Delta) (listing, error) {
	set, err := r.readable(m.GetSet())
	if err != nil {
		return listing{}, err
	}
	delta, err := gset.ParseDelta(r.Committee, m)
	if err != nil {
		return listing{}, err
	}
	return r.listDelta(view, set, delta)
}

var errNotThatFar = protocols.Refuse(protocols.NotYet, "it has not come that far")

func (r Reader) listDelta(view *state.View, set protocols.Name, delta *gset.Delta) (listing, error) {
	committee := r.Committee.At(delta.Epoch)
	if delta.Epoch > view.Epoch() {
		return listing{}, errNotThatFar
	}
	isLatest := delta.Epoch == view.Epoch()
	view = view.In(delta.Epoch)
	progress := view.Progress(committee).Cut()
	if delta.Until.Ahead(progress) > 0 {
		return listing{}, errNotThatFar
	}
	if isLatest && delta.Since == nil && progress.Ahead(delta.Until) == 0 {
		return listSet(view, set), nil
	}
	d := deltaScan{
		Delta: delta, committee: committee, view: view, set: set, pageSize: r.PageSize,
		held: map[state.Place]state.Held{},
	}
	l := listing{has: d.has, scan: d.scanBatches}
	if d.Since == nil {
		l.scan = func(above []byte, visit func([]byte) bool) {
			view.ScanPlaces(set, above, func(id []byte, places []state.Place) bool {
				return !d.gains(places) || visit(id)
			})
		}
	}
	return l, nil
}

// storedAt reports whether a request has its endorsements within a cut.
func (d deltaScan) storedAt(cut brb.Cut, h state.Held) bool {
	return gset.Stored(d.committee, h.EndorsersAt(cut))
}

func (d deltaScan) has(id []byte) bool { return d.gains(d.view.Places(d.set, protocols.RecordID(id))) }

// gains reports whether one of the requests that brought a record did so by the later cut, and none by the earlier.
func (d deltaScan) gains(places []state.Place) (gained bool) {
	if len(d.held) > 16*gset.PageSize {
		clear(d.held)
	}
	for _, place := range places {
		if e := d.view.EpochOf(place); e != d.Epoch { // They come oldest first.
			return gained || e < d.Epoch && d.Since == nil
		}
		h, known := d.held[place]
		if !known {
			h = d.view.SettledAt(place)
			d.held[place] = h
		}
		if d.Since != nil && d.storedAt(d.Since, h) {
			return false
		}
		gained = gained || d.storedAt(d.Until, h)
		if gained && d.Since == nil {
			break
		}
	}
	return gained
}

// scanBatches finds the records by way of the batches between the cuts, so that its work
// does not grow with the set.
func (d deltaScan) scanBatches(above []byte, visit func(id []byte) bool) {
	for {
		ids := d.candidates(above)
		for _, id := range ids {
			if d.has(id[:]) && !visit(id[:]) {
				return
			}
		}
		if len(ids) < d.pageSize {
			return
		}
		above = ids[len(ids)-1][:]
	}
}

// candidates returns the lowest page of IDs, above one, of the requests that reached their
// threshold between the cuts.
func (d deltaScan) candidates(above []byte) (ids []protocols.RecordID) {
	trim := func() {
		slices.SortFunc(ids, func(a, b protocols.RecordID) int { return bytes.Compare(a[:], b[:]) })
		ids = slices.Compact(ids)
		ids = ids[:min(len(ids), d.pageSize)]
	}
	seen := map[protocols.Digest]bool{}
	for _, last := range d.Until.Progress() {
		for _, digest := range d.view.Endorsed(d.committee, last.Origin, d.Since[last.Origin]+1, last.Number) {
			if seen[digest] {
				continue
			}
			h, _ := d.view.Settled(digest)
			if h.Kind != protocols.KindAdd || h.Name != d.set || d.storedAt(d.Since, h) || !d.storedAt(d.Until, h) {
				continue
			}
			seen[digest] = true
			d.held[h.Place] = h
			if request := d.view.Request(h, digest); request != nil {
				ids = append(ids, slices.DeleteFunc(request.IDs, func(id protocols.RecordID) bool {
					return bytes.Compare(id[:], above) <= 0
				})...)
			}
			if len(ids) > 4*d.pageSize {
				trim()
			}
		}
	}
	trim()
	return ids
}
