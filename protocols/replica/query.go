package replica

import (
	"crypto/sha256"
	"errors"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/receipt"
)

// A Reader answers one client's queries. It needs no [Replica], only a view of
// storage that holds nothing unsynced, so reads never wait for the server's loop.
type Reader struct {
	Committee *identity.Committee
	// Key is the server's, for receipts.
	Key    *identity.Key
	Access protocols.Access
	// Policy is the server's rules for deals.
	Policy deal.Policy
	// Caller is the key that the client has proved that it holds.
	Caller identity.PublicKey
	// PageSize is [gset.PageSize] everywhere but in the simulator.
	PageSize int
	// Ordered is the storage of the ordered ledgers, if they are on. Only exports and learners read it.
	Ordered protocols.Reader
	// Noted is the time that the server noted before it caught up, for a query that [Reader.MustCatchUp] is true of.
	Noted protocols.Time
	// Offers are [Replica.Offers], or nil.
	Offers Guests
	// Coordinators are passed on to learners. They may be nil.
	Coordinators *deal.Coordinators
}

const (
	// maxQueryFields bounds the fields of a query. The largest hold two progresses.
	maxQueryFields = 2*brb.MaxProgressFields + 8*receipt.MaxClaims
	// maxReplyFields is the same for a reply. The largest hold one progress, or a page of record sizes.
	maxReplyFields = max(brb.MaxProgressFields, gset.PageSize) + 64
)

// ParseQuery decodes a client's frame.
func ParseQuery(frame []byte) (*pb.Query, error) {
	query := new(pb.Query)
	if pb.Unmarshal(frame, query, maxQueryFields) != nil {
		return nil, errors.New("the query is malformed")
	}
	return query, nil
}

// ParseReply decodes a server's frame, and says which call it answers. The reply must not be changed.
func ParseReply(frame []byte) (call uint64, reply *pb.Reply, _ error) {
	if call, reply := protocols.ParseAcknowledgement(frame); reply != nil {
		return call, reply, nil
	}
	reply = new(pb.Reply)
	if pb.Unmarshal(frame, reply, maxReplyFields) != nil {
		return 0, nil, errors.New("it sent a malformed reply")
	}
	return reply.GetCall(), reply, nil
}

// Answer returns the reply to a query, which may be a refusal. An error means
// that the storage cannot be read.
func (r Reader) Answer(storage protocols.Reader, q *pb.Query) (*pb.Reply, error) {
	view := state.NewView(storage)
	stores := newStores(view, r.Ordered)
	reply, err := r.answer(stores, q)
	if failure := stores.err(); failure != nil {
		return nil, failure
	}
	if err == nil {
		return reply, nil
	}
	if refusal, ok := errors.AsType[*protocols.Refusal](err); ok {
		return refusal.Reply(), nil
	}
	return protocols.Refuse(protocols.Invalid, err.Error()).Reply(), nil
}

func (r Reader) answer(stores stores, q *pb.Query) (*pb.Reply, error) {
	view := stores.main
	// In the storage of the ordered ledgers, every set would seem empty.
	if q.GetOrdered() && (q.GetAbsence() != nil || q.GetMark() != nil || q.GetSeal() != nil || q.GetArchive() != nil) {
		return nil, errors.New("that is no query about ordered ledgers")
	}
	switch of := q.GetOf().(type) {
	case *pb.Query_Page:
		return r.page(view, of.Page)
	case *pb.Query_Probe:
		return r.probe(view, of.Probe)
	case *pb.Query_Fetch:
		return r.fetch(view, of.Fetch)
	case *pb.Query_Head:
		return r.head(view, of.Head)
	case *pb.Query_Entries:
		return r.entries(view, of.Entries)
	case *pb.Query_Signed:
		return r.signed(view, of.Signed)
	case *pb.Query_Attest:
		return r.attest(view, of.Attest)
	case *pb.Query_Promise:
		return r.promise(of.Promise)
	case *pb.Query_Deal:
		return r.deal(view, of.Deal)
	case *pb.Query_Status:
		status := &pb.Status{Progress: view.Progress(r.Committee).Proto(), Accuses: view.HasProofs()}
		return &pb.Reply{Of: &pb.Reply_Status{Status: status}}, nil
	case *pb.Query_Details:
		return r.details(view, of.Details)
	case *pb.Query_Absence:
		return r.absence(view, of.Absence)
	case *pb.Query_Mark:
		return r.mark(stores)
	case *pb.Query_Seal:
		return r.seal(stores, of.Seal)
	case *pb.Query_Archive:
		return r.archive(stores, of.Archive)
	case *pb.Query_Accusations:
		return r.accusations(view), nil
	}
	return nil, errors.New("this server does not know the query")
}

func (r Reader) readable(text string) (protocols.Name, error) {
	name, err := protocols.ParseName(text)
	if err == nil && !r.Access.Allows(r.Caller, protocols.Read, name) {
		return "", protocols.Deny(protocols.Read, name)
	}
	return name, err
}

// A listing is the keys of a scope that the caller may see.
type listing struct {
	scan func(above []byte, visit func(key []byte) bool)
	has  func(key []byte) bool
}

func listSet(view *state.View, set protocols.Name) listing {
	return listing{
		scan: func(above []byte, visit func([]byte) bool) { view.ScanIDs(set, above, visit) },
		has:  func(key []byte) bool { return view.Has(set, protocols.RecordID(key)) },
	}
}

func (r Reader) listing(view *state.View, scope *pb.Scope) (listing, error) {
	switch of := scope.GetOf().(type) {
	case *pb.Scope_Delta:
		return r.delta(view, of.Delta)
	case *pb.Scope_Provenance:
		return r.provenance(view, of.Provenance)
	case *pb.Scope_Deals:
		return r.deals(view), nil
	}
	if scope.GetNames() == nil {
		set, err := r.readable(scope.GetSet())
		return listSet(view, set), err
	}
	visible := func(key []byte) bool {
		object, err := protocols.ParseObjectKey(string(key))
		return err == nil && r.Access.Allows(r.Caller, protocols.Read, object.Name)
	}
	return listing{
		scan: func(above []byte, visit func([]byte) bool) {
			if r.Access.AllowsSome(r.Caller, protocols.Read) {
				view.ScanNames(above, func(key []byte) bool { return !visible(key) || visit(key) })
			}
		},
		has: func(key []byte) bool { return visible(key) && view.HasName(key) },
	}, nil
}

func (r Reader) page(view *state.View, q *pb.PageQuery) (*pb.Reply, error) {
	l, err := r.listing(view, q.GetScope())
	if err != nil {
		return nil, err
	}
	var keys []byte
	width := gset.KeyWidth(q.GetScope())
	size := r.PageSize
	if limit := q.GetLimit(); limit > 0 && limit < uint32(size) {
		size = int(limit)
	}
	l.scan(q.GetAfter(), func(key []byte) bool {
		keys = append(keys, key...)
		return len(keys) < size*width
	})
	reply := &pb.Reply{Of: &pb.Reply_Page{Page: keys}}
	if q.GetScope().GetSet() != "" {
		stamp := sha256.Sum256(pb.Marshal(view.Progress(r.Committee).Proto()))
		reply.Stamp = stamp[:16]
	}
	return reply, nil
}

func (r Reader) probe(view *state.View, q *pb.ProbeQuery) (*pb.Reply, error) {
	l, err := r.listing(view, q.GetScope())
	if err != nil {
		return nil, err
	}
	width := gset.KeyWidth(q.GetScope())
	if size := len(q.GetKeys()); size%width != 0 || size > gset.PageSize*width {
		return nil, errors.New("the probe's keys have a bad length")
	}
	var held []byte
	for key := range slices.Chunk(q.GetKeys(), width) {
		if l.has(key) {
			held = append(held, 1)
		} else {
			held = append(held, 0)
		}
	}
	return &pb.Reply{Of: &pb.Reply_Held{Held: held}}, nil
}

// fetch returns records in the order asked, up to the first that is not held.
func (r Reader) fetch(view *state.View, q *pb.FetchQuery) (*pb.Reply, error) {
	set, err := r.readable(q.GetSet())
	if err != nil {
		return nil, err
	}
	ids, err := protocols.SplitHashes[protocols.RecordID](q.GetIds(), gset.PageSize)
	if err != nil {
		return nil, err
	}
	records := new(pb.Records)
	records.Data, records.Sizes = view.Records(set, ids, gset.FetchBytes)
	return &pb.Reply{Of: &pb.Reply_Records{Records: records}}, nil
}
