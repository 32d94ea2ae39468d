package gset

import (
	"strings"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A Listing is a sorted collection of keys that a cluster can be asked about.
type Listing struct {
	Committee   *identity.Committee
	Consistency Consistency
	// Set is the set whose record IDs are the keys. Empty means the catalogue of names.
	Set protocols.Name
	// Delta, if it is set, narrows the set to the records that it gained between two cuts.
	Delta *Delta
	// Subjects, if it is set, makes the keys the provenance of those records of Set.
	Subjects []protocols.Digest
	// Deals makes the keys the IDs of the deals that name the caller.
	Deals bool
	// Ordered asks the store of the ordered ledgers in place of the main one.
	Ordered bool
	// PageSize is the constant of that name everywhere but in the simulator.
	PageSize int
	// Limit, if it is set, makes pages smaller.
	Limit int
}

func (l Listing) scope() *pb.Scope {
	switch {
	case l.Subjects != nil:
		of := &pb.Provenance{Name: string(l.Set), Subjects: protocols.JoinHashes(l.Subjects)}
		return &pb.Scope{Of: &pb.Scope_Provenance{Provenance: of}}
	case l.Deals:
		return &pb.Scope{Of: &pb.Scope_Deals{Deals: &pb.Empty{}}}
	case l.Delta != nil:
		return &pb.Scope{Of: &pb.Scope_Delta{Delta: l.Delta.proto(l.Set)}}
	case l.Set == "":
		return &pb.Scope{Of: &pb.Scope_Names{Names: &pb.Empty{}}}
	}
	return &pb.Scope{Of: &pb.Scope_Set{Set: string(l.Set)}}
}

// Page returns the read of the keys that follow one, or of the first if it is empty.
func (l Listing) Page(above Key) *Read {
	r := l.Find()
	r.page = newPage(r.probe, KeyWidth(r.scope), l.PageSize, above)
	query := &pb.PageQuery{Scope: r.scope, After: []byte(above)}
	if l.Limit > 0 && l.Limit < l.PageSize {
		r.page.size = l.Limit
		query.Limit = uint32(l.Limit)
	}
	r.pageQuery = pb.Marshal(&pb.Query{
		Ordered: l.Ordered, Of: &pb.Query_Page{Page: query},
	})
	return r
}

// Find returns the read of the given keys.
func (l Listing) Find(keys ...Key) *Read {
	return &Read{
		scope: l.scope(), ordered: l.Ordered, probe: newProbe(l.Committee, l.Consistency, keys...),
		asked: make([][]Key, l.Committee.N()),
	}
}

// A Read is the [protocols.Exchange] that decides which of some keys are in. It asks
// for a page until that has a bound, and then only about the undecided keys.
type Read struct {
	scope     *pb.Scope
	ordered   bool
	page      *page
	pageQuery []byte
	probe     *probe
	// asked holds the keys that each server was last asked. Nil stands for the page.
	asked [][]Key
	// stamped has the first page of each server that has stamped one.
	stamped map[identity.Member]*pb.Reply
}

func (r *Read) paging() bool { return r.page != nil && !r.page.bounded }

// Ask returns the query for a server.
func (r *Read) Ask(to identity.Member) []byte {
	if r.paging() {
		return r.pageQuery
	}
	r.asked[to] = r.probe.question(to)
	if r.asked[to] == nil {
		return nil
	}
	return pb.Marshal(&pb.Query{
		Ordered: r.ordered, Of: &pb.Query_Probe{
			Probe: &pb.ProbeQuery{Scope: r.scope, Keys: []byte(strings.Join(r.asked[to], ""))},
		},
	})
}

// Hear takes a server's reply.
func (r *Read) Hear(from identity.Member, reply *pb.Reply) error {
	if asked := r.asked[from]; asked != nil {
		return r.probe.onAnswer(from, asked, reply.GetHeld())
	}
	keys, isPage := reply.GetOf().(*pb.Reply_Page)
	if !isPage || r.page == nil {
		return protocols.ErrWrongReply
	}
	r.noteStamp(from, reply)
	return r.page.onReply(from, keys.Page)
}

// Done reports whether every key is decided.
func (r *Read) Done() bool { return !r.paging() && len(r.probe.open) == 0 }

// Found returns the keys that are in, in order.
func (r *Read) Found() []Finding {
	found := make([]Finding, 0, len(r.probe.keys))
	for _, e := range r.probe.keys {
		if e.verdict == in {
			found = append(found, e.Finding)
		}
	}
	return found
}

// Next returns the key that the next page follows, unless this page is the last.
func (r *Read) Next() (above Key, more bool) { return Key(r.page.bound), r.page.bound != "" }

// KeyWidth returns the width of a scope's keys, in bytes.
func KeyWidth(scope *pb.Scope) int {
	switch {
	case scope.GetNames() != nil:
		return protocols.ObjectKeySize
	case scope.GetProvenance() != nil:
		return protocols.ProvenanceSize
	}
	return protocols.DigestSize
}
