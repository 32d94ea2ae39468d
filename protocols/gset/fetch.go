package gset

import (
	"errors"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

// FetchBytes is the size at which a reply to a fetch is full.
const FetchBytes = 1 << 20

// A Fetch is the [protocols.Exchange] that gets records by their IDs. Each record is
// checked against its ID, so one server is enough.
type Fetch struct {
	ids   []protocols.RecordID
	query []byte
	// Records holds, once the fetch is done, all that were asked for, or the first
	// of them if the reply was full. So a server cannot drip them one by one.
	Records [][]byte
}

// NewFetch returns the fetch of at least one record.
func NewFetch(set protocols.Name, wanted []Finding) *Fetch {
	f := &Fetch{ids: make([]protocols.RecordID, min(len(wanted), PageSize))}
	for i := range f.ids {
		f.ids[i] = wanted[i].ID()
	}
	f.query = pb.Marshal(&pb.Query{
		Of: &pb.Query_Fetch{Fetch: &pb.FetchQuery{Set: string(set), Ids: protocols.JoinHashes(f.ids)}},
	})
	return f
}

// Ask returns the query.
func (f *Fetch) Ask(identity.Member) []byte { return f.query }

// Hear checks a server's records.
func (f *Fetch) Hear(_ identity.Member, reply *pb.Reply) error {
	count := len(reply.GetRecords().GetSizes())
	size := len(reply.GetRecords().GetData())
	if count > len(f.ids) || count < len(f.ids) && size < FetchBytes {
		return errors.New("it did not send the records that were asked for")
	}
	records, err := protocols.CutRecords(reply.GetRecords())
	for i, record := range records {
		if protocols.IDOf(record) != f.ids[i] {
			return protocols.CorruptError("it sent a record that does not match its ID")
		}
	}
	f.Records = records
	return err
}

// Done reports whether some server has sent the records.
func (f *Fetch) Done() bool { return len(f.Records) > 0 }
