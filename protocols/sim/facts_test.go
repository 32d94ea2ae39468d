package sim

import (
	"slices"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/ledger"
	"github.com/bdso-project/bdso/protocols/liar"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/receipt"
	"github.com/bdso-project/bdso/protocols/replica"
)

// facts is what has really happened, which evidence is held to. It is empty unless the run is about evidence.
type facts struct {
	authors map[item][]identity.PublicKey
	// finished has the default writes, in the order in which they did.
	finished []finish
	// stored has when a correct server first stored each record, and claims lists those in that order.
	stored map[receipt.Claim]time.Time
	claims []receipt.Claim
}

// An item is a record in a set or a ledger.
type item struct {
	protocols.Object
	id protocols.RecordID
}

type finish struct {
	item
	at time.Time
}

func setNamed(name protocols.Name) protocols.Object {
	return protocols.Object{Kind: protocols.KindAdd, Name: name}
}

// keepFacts must come before the servers start.
func (c *cluster) keepFacts() {
	c.facts = facts{authors: map[item][]identity.PublicKey{}, stored: map[receipt.Claim]time.Time{}}
}

func (c *cluster) noteSigned(r *protocols.Request) {
	if c.facts.authors == nil {
		return
	}
	for _, id := range r.IDs {
		c.facts.authors[item{r.Object(), id}] = append(c.facts.authors[item{r.Object(), id}], r.Author)
	}
}

func (c *cluster) noteFinished(request protocols.VerifiedRequest) {
	r := request.Request()
	for _, id := range r.IDs {
		c.facts.finished = append(c.facts.finished, finish{item{r.Object(), id}, c.trueTime()})
	}
}

// noteStored looks at a disk that has just been written to.
func (s *server) noteStored(d *disk) {
	if s.facts.stored == nil || s.liar != nil || !d.dirty() {
		return
	}
	view := state.NewView(d)
	for _, o := range objectsIn(view) {
		for i, id := range idsIn(view, o) {
			if claim := receipt.ClaimOf(o, uint64(i+1), id); s.facts.stored[claim].IsZero() {
				s.facts.stored[claim] = s.trueTime()
				s.facts.claims = append(s.facts.claims, claim)
			}
		}
	}
}

func objectsIn(view *state.View) (objects []protocols.Object) {
	view.ScanNames(nil, func(key []byte) bool {
		o, _ := protocols.ParseObjectKey(string(key))
		objects = append(objects, o)
		return true
	})
	return objects
}

func idsIn(view *state.View, o protocols.Object) (ids []protocols.RecordID) {
	if o.Kind == protocols.KindAdd {
		view.ScanIDs(o.Name, nil, func(id []byte) bool {
			ids = append(ids, protocols.RecordID(id))
			return true
		})
		return ids
	}
	for _, e := range view.Entries(o, 1, view.Head(o).Length) {
		ids = append(ids, e.ID)
	}
	return ids
}

func (s *server) viewOf(o protocols.Object) *state.View {
	if o.Kind == protocols.KindOrder {
		return state.NewView(s.orderer.disk.synced)
	}
	return s.view()
}

// An export is the records of some sets and ledgers, in order.
type export []exportedPart

type exportedPart struct {
	protocols.Object
	ids []protocols.RecordID
}

// export returns what a plan holds, if the server has come that far.
func (s *server) export(plan receipt.Plan) (e export, found bool) {
	reader := replica.Reader{Committee: s.committee, Access: liar.AllowAll{}, PageSize: gset.PageSize}
	for _, p := range plan.Parts {
		if p.Kind != protocols.KindAdd {
			ids := idsIn(s.viewOf(p.Object), p.Object)
			if uint64(len(ids)) < p.Length {
				return nil, false
			}
			e = append(e, exportedPart{p.Object, ids[:p.Length]})
			continue
		}
		delta := &gset.Delta{Until: plan.Cut, Epoch: s.committee.Epoch()}
		listing := gset.Listing{Committee: s.committee, Set: p.Name, Delta: delta}
		query, _ := replica.ParseQuery(listing.Page("").Ask(s.id))
		page, found := s.lookUp(reader, query).GetOf().(*pb.Reply_Page)
		if !found {
			return nil, false
		}
		ids, _ := protocols.SplitHashes[protocols.RecordID](page.Page, gset.PageSize)
		e = append(e, exportedPart{p.Object, ids})
	}
	return e, true
}

func (e export) tally() (t receipt.Tally) {
	for _, p := range e {
		var records ledger.Head
		for _, id := range p.ids {
			records = records.Next(id)
		}
		t = t.With(p.Object, records)
	}
	return t
}

// lacks reports whether the export leaves out a record. One that is not whole speaks only of the parts that it shows.
func (e export) lacks(it item, isWhole bool) bool {
	for _, p := range e {
		if p.Object == it.Object && len(p.ids) > 0 {
			return !slices.Contains(p.ids, it.id)
		}
	}
	return isWhole
}

// checkEvidence demands that a receipt which has been verified is true. A seal comes with its export.
func (c *cluster) checkEvidence(r *receipt.Receipt, e export) {
	switch r.Kind {
	case receipt.KindAbsent:
		for _, f := range c.facts.finished {
			c.expect(f.item != item{setNamed(r.Name), r.Record} || f.at.After(r.AsOf.UTC()),
				"false absence: as of %v, and the add had finished at %v", r.AsOf, f.at)
		}
	case receipt.KindSeal:
		c.checkSeal(r, e)
	default:
		first, isStored := c.facts.stored[r.Claim]
		c.expect(isStored, "false receipt: no correct server has stored %v", r.Claim)
		c.expect(r.StoredBy == 0 || !r.StoredBy.UTC().Before(first), "false time: %v, and it was first stored at %v",
			r.StoredBy, first)
		for _, author := range r.Authors {
			c.expect(slices.Contains(c.facts.authors[item{r.Object(), r.Record}], author),
				"false author: %v never signed %v", author, r.Claim)
		}
	}
}

func (c *cluster) checkSeal(r *receipt.Receipt, e export) {
	c.expect(e.tally().Claim(r.Whole) == r.Claim, "false seal: it is not that of the export that was asked for")
	for _, p := range e {
		for i, id := range p.ids {
			claim := receipt.ClaimOf(p.Object, uint64(i+1), id)
			c.expect(!c.facts.stored[claim].IsZero(), "false seal: no correct server has stored %v", claim)
		}
	}
	for _, f := range c.facts.finished {
		c.expect(f.at.After(r.AsOf.UTC()) || !e.lacks(f.item, r.Whole),
			"false seal: as of %v, it lacks a write of kind %d that had finished at %v", r.AsOf, f.Kind, f.at)
	}
}
