package replica

import (
	"bytes"
	"errors"
	"slices"

	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/ledger"
	"github.com/bdso-project/bdso/protocols/pb"
)

const (
	// maxRivals is how many open appends one query reads in search of a conflict.
	maxRivals = 16
	// maxParkedListed is how many parked ones it looks through for those.
	maxParkedListed = 8192
)

// ledger checks that the caller may read a ledger. An owner that may write to its
// ledger must be able to find its place there.
func (r Reader) ledger(m *pb.Ledger) (l protocols.Object, err error) {
	l, err = protocols.ParseLedger(m)
	if err != nil || l.Owner == r.Caller && r.Access.Allows(r.Caller, protocols.Write, l.Name) {
		return l, err
	}
	_, err = r.readable(m.GetName())
	return l, err
}

func (r Reader) head(view *state.View, q *pb.HeadQuery) (*pb.Reply, error) {
	l, err := r.ledger(q.GetLedger())
	if err != nil {
		return nil, err
	}
	head := &pb.Head{Length: view.Head(l).Length}
	if q.GetIndex() <= head.GetLength() {
		hash := view.EntryHash(l, q.GetIndex())
		head.Hash = hash[:]
	}
	return &pb.Reply{Of: &pb.Reply_Head{Head: head}}, nil
}

func (r Reader) entries(view *state.View, q *pb.EntriesQuery) (*pb.Reply, error) {
	l, err := r.ledger(q.GetLedger())
	first := q.GetFirst()
	last := q.GetLast()
	switch {
	case err != nil:
		return nil, err
	case first == 0 || last < first || last-first >= gset.PageSize:
		return nil, errors.New("the range of entries is bad")
	case last > view.Head(l).Length:
		return nil, protocols.Refuse(protocols.NotYet, "it does not have those entries yet")
	}
	head := ledger.Head{Length: first - 1, Hash: view.EntryHash(l, first-1)}
	reply := &pb.Entries{Previous: bytes.Clone(head.Hash[:]), Records: &pb.Records{}}
	for _, e := range view.Entries(l, first, last) {
		if records := reply.GetRecords(); len(records.GetData()) < gset.FetchBytes {
			records.Sizes = append(records.Sizes, e.Span.Size)
			records.Data = view.AppendEntry(records.GetData(), head, e)
		} else {
			reply.Rest = append(reply.Rest, e.ID[:]...)
		}
		head = head.Next(e.ID)
	}
	return &pb.Reply{Of: &pb.Reply_Entries{Entries: reply}}, nil
}

func (r Reader) signed(view *state.View, q *pb.SignedQuery) (*pb.Reply, error) {
	l, err := r.ledger(q.GetLedger())
	if err != nil {
		return nil, err
	}
	index := q.GetIndex()
	if l.Kind != protocols.KindAppend || index == 0 {
		return nil, errors.New("there is no such signed entry")
	}
	var places []state.Place
	if index <= view.Head(l).Length {
		places = append(places, view.Entries(l, index, index)[0].Place)
	} else {
		for _, open := range slices.Concat(view.Open(l), view.ParkedRuns(l, state.Open{}, index, maxParkedListed)) {
			if open.First <= index && index <= open.Last && len(places) < maxRivals {
				places = append(places, open.Place)
			}
		}
	}
	signed := new(pb.Signed)
	if !q.GetConflictOnly() || len(places) > 1 {
		signed.Requests = rivals(view, places, index)
		if q.GetConflictOnly() && len(signed.Requests) < 2 {
			signed.Requests = nil
		}
	}
	return &pb.Reply{Of: &pb.Reply_Signed{Signed: signed}}, nil
}

// rivals returns two appends that follow one entry with different ones, or else the
// first append.
func rivals(view *state.View, places []state.Place, index uint64) (found [][]byte) {
	type successor struct {
		hash    protocols.Digest
		request []byte
	}
	successors := map[protocols.Digest]successor{}
	for _, place := range places {
		request := view.RequestAt(place)
		if request == nil {
			return nil
		}
		run := ledger.RunOf(request)
		if !run.Covers(index) {
			continue
		}
		if other, seen := successors[run.Hash(index-1)]; seen && other.hash != run.Hash(index) {
			return [][]byte{other.request, request.Bytes}
		}
		successors[run.Hash(index-1)] = (successor{run.Hash(index), request.Bytes})
		if found == nil {
			found = [][]byte{request.Bytes}
		}
	}
	return found
}
