package replica

import (
	"bytes"
	"cmp"
	"maps"
	"slices"

	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/ledger"
)

// A Visitor is given records one at a time, and must not keep them. An error ends the walk.
type Visitor func(o protocols.Object, id protocols.RecordID, record []byte) error

// Walk visits what a server's storages hold of the wanted sets and ledgers, in the order of an export. Ordered may be
// nil. It includes the writes that are firm and not stored, since their clients may have been told that they are done.
func Walk(main, ordered protocols.Reader, wanted func(protocols.Object) bool, visit Visitor) error {
	w := walker{stores: newStores(state.NewView(main), ordered), visit: visit}
	firm := map[string][]*protocols.Request{}
	for _, place := range w.main.FirmWrites() {
		if r := w.main.RequestAt(place); r != nil {
			firm[r.Object().Key()] = append(firm[r.Object().Key()], r)
		}
	}
	unnamed := slices.Sorted(maps.Keys(firm))
	for key := ""; w.failure() == nil; {
		key = w.nextName(key)
		if len(unnamed) > 0 && (key == "" || unnamed[0] <= key) {
			key = unnamed[0]
			unnamed = unnamed[1:]
		}
		switch o, _ := protocols.ParseObjectKey(key); {
		case key == "":
			return w.failure()
		case !wanted(o):
		case o.Kind == protocols.KindAdd:
			w.set(o, firm[key])
		default:
			w.ledger(o, firm[key])
		}
	}
	return w.failure()
}

type walker struct {
	stores
	visit    Visitor
	visitErr error
}

func (w *walker) failure() error { return cmp.Or(w.err(), w.visitErr) }

// pass never lets a record out that was read from a damaged store.
func (w *walker) pass(o protocols.Object, id protocols.RecordID, record []byte) {
	if w.failure() == nil {
		w.visitErr = w.visit(o, id, record)
	}
}

func (w *walker) set(o protocols.Object, firm []*protocols.Request) {
	unstored := map[string][]byte{}
	for _, r := range firm {
		for i, id := range r.IDs {
			if !w.main.Has(o.Name, id) {
				unstored[string(id[:])] = r.Record(i)
			}
		}
	}
	order := slices.Sorted(maps.Keys(unstored))
	passUnstored := func(below []byte) {
		for ; len(order) > 0 && (below == nil || order[0] < string(below)); order = order[1:] {
			w.pass(o, protocols.RecordID([]byte(order[0])), unstored[order[0]])
		}
	}
	for above := []byte(nil); w.failure() == nil; {
		var ids []protocols.RecordID
		w.main.ScanIDs(o.Name, above, func(id []byte) bool {
			ids = append(ids, protocols.RecordID(id))
			return len(ids) < gset.PageSize
		})
		data, sizes := w.main.Records(o.Name, ids, gset.FetchBytes)
		if len(sizes) == 0 {
			break
		}
		for i, size := range sizes {
			passUnstored(ids[i][:])
			w.pass(o, ids[i], data[:size])
			data = data[size:]
		}
		above = bytes.Clone(ids[len(sizes)-1][:])
	}
	passUnstored(nil)
}

func (w *walker) ledger(o protocols.Object, firm []*protocols.Request) {
	view := w.of(o)
	var head ledger.Head
	var record []byte
	for length := view.Head(o).Length; head.Length < length && w.failure() == nil; {
		for _, e := range view.Entries(o, head.Length+1, min(head.Length+gset.PageSize, length)) {
			record = view.AppendEntry(record[:0], head, e)
			w.pass(o, e.ID, record)
			head = head.Next(e.ID)
		}
	}
	slices.SortFunc(firm, func(a, b *protocols.Request) int { return cmp.Compare(a.First, b.First) })
	for _, r := range firm { // They follow the head, with no gap.
		for run := ledger.RunOf(r); run.Covers(head.Length + 1); {
			i := int(head.Length + 1 - r.First)
			w.pass(o, r.IDs[i], r.Record(i))
			head = head.Next(r.IDs[i])
		}
	}
}
