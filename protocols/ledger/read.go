package ledger

import (
	"errors"
	"maps"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A Source is a ledger of either kind that a cluster can be asked about. A read finds
// its [Length], and then for each page gets the [Mark] of the last entry and checks a
// [Fetch] against that. So what it returns is always an unbroken part of one chain.
type Source struct {
	Committee *identity.Committee
	Ledger    protocols.Object
}

// A query is the same frame for every server.
type query []byte

// Ask returns the query.
func (q query) Ask(identity.Member) []byte { return q }

func (s Source) query(q *pb.Query) query {
	q.Ordered = s.Ledger.Kind == protocols.KindOrder
	return pb.Marshal(q)
}

func (s Source) headQuery(index uint64) query {
	return s.query(&pb.Query{Of: &pb.Query_Head{Head: &pb.HeadQuery{Ledger: s.Ledger.Proto(), Index: index}}})
}

// Length is the [protocols.Exchange] that finds how many entries a read shows. It
// applies a set's rule to each index: a default read ends when Q servers have said that
// they hold an entry, and Q have said, during the read, that they lack the next.
type Length struct {
	query
	committee   *identity.Committee
	consistency gset.Consistency
	// least and most are the extremes of what each server has said.
	least, most map[identity.Member]uint64
}

// Length starts a read.
func (s Source) Length(consistency gset.Consistency) *Length {
	return &Length{s.headQuery(0), s.Committee, consistency, map[identity.Member]uint64{}, map[identity.Member]uint64{}}
}

// Hear takes a server's length.
func (l *Length) Hear(from identity.Member, reply *pb.Reply) error {
	length := reply.GetHead().GetLength()
	if reply.GetHead() == nil || length > protocols.MaxIndex {
		return protocols.ErrWrongReply
	}
	if least, heard := l.least[from]; !heard || length < least {
		l.least[from] = length
	}
	l.most[from] = max(l.most[from], length)
	return nil
}

// Done reports whether the length is decided.
func (l *Length) Done() bool {
	need := l.consistency.Replies(l.committee)
	return len(l.most) >= need && (l.consistency == gset.Eventual ||
		l.Result() >= slices.Sorted(maps.Values(l.least))[need-1])
}

// Result returns the length, once the exchange is done.
func (l *Length) Result() uint64 {
	holders := l.committee.Quorum()
	if l.consistency == gset.Eventual {
		holders = l.committee.OneCorrect()
	}
	return slices.Sorted(maps.Values(l.most))[len(l.most)-holders]
}

// Mark is the [protocols.Exchange] that gets the hash of a stored entry from f+1 servers.
type Mark struct {
	query
	committee *identity.Committee
	said      map[identity.Member]protocols.Digest
	// Head is the entry, and Holders the servers that vouch for it, once it is done.
	Head    Head
	Holders identity.MemberSet
}

// Mark asks about an entry that some correct server has stored.
func (s Source) Mark(index uint64) *Mark {
	return &Mark{
		query: s.headQuery(index), committee: s.Committee, said: map[identity.Member]protocols.Digest{},
		Head: Head{Length: index},
	}
}

// Hear takes a server's hash.
func (m *Mark) Hear(from identity.Member, reply *pb.Reply) error {
	if len(reply.GetHead().GetHash()) != protocols.DigestSize {
		return errors.New("it does not have the entry yet")
	}
	m.Head.Hash = protocols.Digest(reply.GetHead().GetHash())
	m.Holders = 0
	m.said[from] = m.Head.Hash
	for member, hash := range m.said {
		if hash == m.Head.Hash {
			m.Holders = m.Holders.With(member)
		}
	}
	return nil
}

// Done reports whether f+1 servers agree.
func (m *Mark) Done() bool { return m.Holders.Len() >= m.committee.OneCorrect() }

// Fetch is the [protocols.Exchange] that gets entries from one server, and checks that
// they chain up to a head that is known to be right.
type Fetch struct {
	query
	first uint64
	end   Head
	// Records and IDs hold, once it is done, all the entries or the first of them.
	Records [][]byte
	IDs     []protocols.RecordID
}

// Fetch asks for the entries from first up to end, at most [gset.PageSize] of them.
func (s Source) Fetch(first uint64, end Head) *Fetch {
	q := &pb.Query{
		Of: &pb.Query_Entries{Entries: &pb.EntriesQuery{Ledger: s.Ledger.Proto(), First: first, Last: end.Length}},
	}
	return &Fetch{query: s.query(q), first: first, end: end}
}

// Hear checks a server's entries.
func (f *Fetch) Hear(_ identity.Member, reply *pb.Reply) error {
	entries := reply.GetEntries()
	rest, err := protocols.SplitHashes[protocols.RecordID](entries.GetRest(), gset.PageSize)
	count := len(entries.GetRecords().GetSizes())
	if err != nil || len(entries.GetPrevious()) != protocols.DigestSize ||
		uint64(count+len(rest)) != f.end.Length+1-f.first ||
		len(rest) > 0 && len(entries.GetRecords().GetData()) < gset.FetchBytes {
		return errors.New("it did not send the entries that were asked for")
	}
	records, err := protocols.CutRecords(entries.GetRecords())
	if err != nil {
		return err
	}
	ids := make([]protocols.RecordID, count)
	head := Head{f.first - 1, protocols.Digest(entries.GetPrevious())}
	for i, record := range records {
		ids[i] = protocols.IDOf(record)
	}
	for _, id := range slices.Concat(ids, rest) {
		head = head.Next(id)
	}
	if head != f.end {
		return protocols.CorruptError("it sent entries that break the hash chain")
	}
	f.Records = records
	f.IDs = ids
	return nil
}

// Done reports whether some server has sent the entries.
func (f *Fetch) Done() bool { return len(f.Records) > 0 }
