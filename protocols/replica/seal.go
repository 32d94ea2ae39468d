package replica

import (
	"cmp"
	"errors"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/ledger"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/receipt"
)

// A seal says that an export holds only what is stored, and all that had finished by some time. The server notes that
// time, catches up, and marks how far it has come: its floor. It seals only an export that is at or past the floor.
//
// That can be much work, so it is done in steps. The client keeps the server's notes between them, as a signed ticket.

// partCost is how many records' worth of work it takes to begin a part.
const partCost = 256

var errLeavesOut = protocols.Refuse(protocols.NotYet, "the export leaves out something that it had stored")

func (r Reader) mark(stores stores) (*pb.Reply, error) {
	switch {
	case !r.Access.AllowsSome(r.Caller, protocols.Read):
		return nil, protocols.Refuse(protocols.Denied, "no read access to anything")
	case r.Noted == 0:
		return nil, errNotCaughtUp
	}
	t := &pb.Ticket{
		Time: int64(r.Noted), Floor: stores.main.Progress(r.Committee).Proto(), OrderedFloor: r.orderedSize(),
	}
	return &pb.Reply{Of: &pb.Reply_Status{Status: &pb.Status{Progress: t.GetFloor(), Ticket: r.signTicket(t)}}}, nil
}

func (r Reader) orderedSize() uint64 {
	if r.Ordered == nil {
		return 0
	}
	return r.Ordered.LogSize()
}

func (r Reader) signTicket(t *pb.Ticket) []byte {
	encoded := pb.Marshal(t)
	signature := r.Key.Sign(identity.PurposeTicket, r.Committee.Domain(), encoded)
	return append(signature[:], encoded...)
}

func (r Reader) openTicket(data []byte) (*pb.Ticket, error) {
	const size = identity.SignatureSize
	if len(data) < size ||
		!r.Key.Public().Verify(identity.PurposeTicket, r.Committee.Domain(), data[size:], identity.Signature(data)) {
		return nil, errors.New("the ticket is not this server's")
	}
	t := new(pb.Ticket)
	return t, proto.Unmarshal(data[size:], t)
}

// A sealing is one step of the work on a seal.
type sealing struct {
	Reader
	stores
	ticket     *pb.Ticket
	floor, cut brb.Cut
	tally      receipt.Tally
	// budget is how many more records this step may go through.
	budget int
}

func (r Reader) seal(stores stores, q *pb.SealQuery) (*pb.Reply, error) {
	t, err := r.openTicket(q.GetTicket())
	parts, partsErr := receipt.ParseParts(q.GetParts())
	if err := cmp.Or(err, partsErr); err != nil {
		return nil, err
	}
	if t.GetCut() == nil {
		t.Cut = cmp.Or(q.GetCut(), new(pb.Progress))
		t.Whole = q.GetWhole()
	}
	floor, _ := brb.ParseProgress(r.Committee, t.GetFloor())
	cut, err := brb.ParseProgress(r.Committee, t.GetCut())
	if err != nil {
		return nil, err
	}
	s := &sealing{
		Reader: r, stores: stores, ticket: t, floor: floor.Cut(), cut: cut.Cut(),
		tally:  receipt.Tally{Count: t.GetCount(), Parts: ledger.HeadOf(t.GetParts())},
		budget: max(r.PageSize*r.PageSize/64, r.PageSize),
	}
	if s.floor.Ahead(s.cut) > 0 {
		return nil, errLeavesOut
	}
	// A ticket outlasts a lost disk, and the server cannot miss what it has yet to get back.
	if s.floor.Ahead(stores.main.Progress(r.Committee).Cut()) > 0 || t.GetOrderedFloor() > r.orderedSize() {
		return nil, errNotThatFar
	}
	m, err := s.step(parts, q.GetMore())
	return &pb.Reply{Of: &pb.Reply_Sealing{Sealing: m}}, err
}

func (s *sealing) step(parts []receipt.Part, hasMore bool) (*pb.Sealing, error) {
	t := s.ticket
	for s.budget > 0 {
		for len(parts) > 0 && parts[0].Key() <= string(t.GetPart()) {
			parts = parts[1:]
		}
		if len(parts) == 0 && hasMore && len(t.GetAfter()) == 0 {
			break
		}
		part, found := s.next(parts)
		if !found {
			claim := s.tally.Claim(t.GetWhole())
			statement := claim.State(s.Key, s.Committee.Domain(), protocols.Time(t.GetTime()))
			return &pb.Sealing{Count: claim.Count, Hash: claim.Hash[:], Statement: statement}, nil
		}
		if err := s.take(part); err != nil {
			return nil, err
		}
	}
	t.Count = s.tally.Count
	t.Parts = s.tally.Parts.Proto()
	return &pb.Sealing{Ticket: s.signTicket(t), Last: t.GetPart()}, nil
}

// next returns the part to work on. A whole export has those too that the client has not named, with no entries.
func (s *sealing) next(named []receipt.Part) (_ receipt.Part, found bool) {
	key := string(s.ticket.GetPart())
	switch {
	case len(s.ticket.GetAfter()) > 0:
	case s.ticket.GetWhole():
		key = s.nextName(key)
	default:
		key = ""
	}
	if len(named) > 0 && (key == "" || named[0].Key() <= key) {
		return named[0], true
	}
	o, _ := protocols.ParseObjectKey(key)
	return receipt.Part{Object: o}, key != ""
}

func (s *sealing) take(p receipt.Part) error {
	if !s.Access.Allows(s.Caller, protocols.Read, p.Name) { // Its name is not to be given away.
		return protocols.Refuse(protocols.Denied, "no read access to all that is to be exported")
	}
	s.ticket.Part = []byte(p.Key())
	defer func() { s.budget -= partCost }()
	if p.Kind == protocols.KindAdd {
		return s.takeSet(p.Object)
	}
	view := s.of(p.Object)
	if view == nil || p.Length > view.Head(p.Object).Length {
		return errNotThatFar
	}
	if s.isUnderFloor(view, p.Object, p.Length+1) {
		return errLeavesOut
	}
	s.tally = s.tally.With(p.Object, ledger.Head{Length: p.Length, Hash: view.EntryHash(p.Object, p.Length)})
	return nil
}

func (s *sealing) takeSet(set protocols.Object) error {
	atCut, err := s.listDelta(s.main, set.Name, &gset.Delta{Epoch: s.Committee.Epoch(), Until: s.cut})
	if err != nil {
		return err
	}
	t := s.ticket
	records := ledger.HeadOf(t.GetRecords())
	above := t.GetAfter()
	t.After = nil
	atCut.scan(above, func(id []byte) bool {
		records = records.Next(protocols.RecordID(id))
		s.budget--
		if s.budget <= 0 {
			t.After = slices.Clone(id)
		}
		return s.budget > 0
	})
	if t.After == nil {
		s.tally = s.tally.With(set, records)
		records = ledger.Head{}
	}
	t.Records = records.Proto()
	return nil
}

// isUnderFloor reports whether a ledger's entry had been stored at the mark, or was bound to be.
func (s *sealing) isUnderFloor(view *state.View, l protocols.Object, index uint64) bool {
	var places []state.Place
	switch {
	case index <= view.Head(l).Length:
		e := view.Entries(l, index, index)[0]
		if l.Kind == protocols.KindOrder {
			return uint64(e.Place) < s.ticket.GetOrderedFloor()
		}
		if e.Deliveries <= view.Deliveries(s.floor.Ahead(nil)) {
			return true
		}
		places = append(places, e.Place)
	case l.Kind == protocols.KindAppend:
		reach := state.Open{First: index - min(index, protocols.MaxRequestRecords)}
		for _, run := range view.ParkedRuns(l, reach, index, maxParkedListed) {
			if run.Last >= index && len(places) < maxRivals {
				places = append(places, run.Place)
			}
		}
	}
	// An append that was parked is stored only some time after its endorsements are delivered.
	return slices.ContainsFunc(places, func(place state.Place) bool {
		held, _ := view.Settled(view.DigestAt(place))
		return held.EndorsersAt(s.floor).Len() >= s.Committee.Quorum()
	})
}
