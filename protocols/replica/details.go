package replica

import (
	"cmp"
	"errors"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/receipt"
)

// maxRequestsRead is how many of the requests that brought one record are read for their authors.
const maxRequestsRead = 4 * receipt.MaxAuthors

// A tracer finds who added records, and when. Many records share a request, so it reads each only once.
type tracer struct {
	view    *state.View
	since   protocols.Time
	authors map[state.Place]identity.PublicKey
	times   map[state.Place]protocols.Time
}

func (r Reader) details(view *state.View, q *pb.DetailsQuery) (*pb.Reply, error) {
	if count := len(q.GetClaims()); count > receipt.MaxDetails || q.GetSigned() && count > receipt.MaxClaims {
		return nil, errors.New("there are too many claims")
	}
	t := tracer{view, view.TimedSince(), map[state.Place]identity.PublicKey{}, map[state.Place]protocols.Time{}}
	all := new(pb.Statements)
	for _, m := range q.GetClaims() {
		claim, err := receipt.ParseClaim(m)
		if err == nil {
			_, err = r.readable(string(claim.Name))
		}
		if err != nil {
			return nil, err
		}
		time, authors := t.trace(claim)
		if time == 0 {
			return nil, errNotStored
		}
		statement := &pb.Statement{Time: int64(time), Authors: protocols.JoinHashes(authors)}
		if q.GetSigned() {
			statement = claim.State(r.Key, r.Committee.Domain(), time, authors...)
		}
		all.Statements = append(all.Statements, statement)
	}
	return &pb.Reply{Of: &pb.Reply_Statements{Statements: all}}, nil
}

// trace returns no time if the claim does not hold.
func (t tracer) trace(c receipt.Claim) (_ protocols.Time, authors []identity.PublicKey) {
	if c.Kind != receipt.KindSet {
		e, isStored := storedEntry(t.view, c)
		if !isStored {
			return 0, nil
		}
		return cmp.Or(e.StoredAt, t.since), []identity.PublicKey{t.authorAt(e.Place)}
	}
	places := t.view.Places(c.Name, c.Record)
	if len(places) == 0 {
		return 0, nil
	}
	for _, place := range places[:min(len(places), maxRequestsRead)] {
		if author := t.authorAt(place); len(authors) < receipt.MaxAuthors && !slices.Contains(authors, author) {
			authors = append(authors, author)
		}
	}
	if _, isKnown := t.times[places[0]]; !isKnown {
		t.times[places[0]] = cmp.Or(t.view.SettledAt(places[0]).StoredAt, t.since)
	}
	return t.times[places[0]], authors
}

func (t tracer) authorAt(place state.Place) identity.PublicKey {
	if _, isKnown := t.authors[place]; !isKnown {
		t.authors[place] = t.view.AuthorAt(place)
	}
	return t.authors[place]
}

// MustCatchUp reports whether a query asks for this server's word that something is not there. The server must then
// note its time, run a [gset.CatchUp], and set [Reader.Noted], all before [Reader.ScopeOf].
func (r Reader) MustCatchUp(q *pb.Query) bool {
	if absence := q.GetAbsence(); absence != nil {
		_, err := r.readable(absence.GetSet())
		return err == nil
	}
	return q.GetMark() != nil && r.Access.AllowsSome(r.Caller, protocols.Read)
}

// CutOf returns the progress of a storage. If that cannot be read, the next query finds out.
func CutOf(storage protocols.Reader, committee *identity.Committee) brb.Cut {
	return state.NewView(storage).Progress(committee).Cut()
}

var errNotCaughtUp = protocols.Refuse(protocols.NotYet, "it has not caught up with a quorum")

func (r Reader) absence(view *state.View, q *pb.FetchQuery) (*pb.Reply, error) {
	set, err := r.readable(q.GetSet())
	ids, idsErr := protocols.SplitHashes[protocols.RecordID](q.GetIds(), receipt.MaxClaims)
	if err := cmp.Or(err, idsErr); err != nil {
		return nil, err
	}
	if r.Noted == 0 {
		return nil, errNotCaughtUp
	}
	all := new(pb.Statements)
	for _, id := range ids {
		statement := new(pb.Statement)
		if !view.Has(set, id) {
			claim := receipt.Claim{Kind: receipt.KindAbsent, Name: set, Record: id}
			statement = claim.State(r.Key, r.Committee.Domain(), r.Noted)
		}
		all.Statements = append(all.Statements, statement)
	}
	return &pb.Reply{Of: &pb.Reply_Statements{Statements: all}}, nil
}
