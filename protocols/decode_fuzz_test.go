package protocols_test

import (
	"bytes"
	"encoding/base64"
	"math"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/memcap"
	"github.com/bdso-project/bdso/protocols/ledger"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/receipt"
	"github.com/bdso-project/bdso/protocols/replica"
)

func committeeOf(n int) *identity.Committee {
	var keys []identity.PublicKey
	for i := range n {
		keys = append(keys, keyOf(byte(i)).Public())
	}
	committee, _ := identity.NewCommittee(identity.Nonce{}, identity.MaxFaults(n), keys)
	return committee
}

// cutOf returns a cut in which each of n members has had some incarnations.
func cutOf(n, incarnations int) brb.Cut {
	cut := brb.Cut{}
	for member := range identity.Member(n) {
		for incarnation := range brb.Incarnation(incarnations) {
			cut[brb.Origin{Member: member, Incarnation: incarnation}] = 7
		}
	}
	return cut
}

func termsOf(t testing.TB, legs int) *deal.Terms {
	leg := deal.Leg{Into: protocols.Object{Kind: protocols.KindAdd, Name: "s"}}
	terms := &deal.Terms{Legs: slices.Repeat([]deal.Leg{leg}, legs)}
	if err := terms.Seal(); err != nil {
		t.Fatal(err)
	}
	return terms
}

func recordsReply(records *pb.Records) []byte {
	return protocols.EncodeReply(1, &pb.Reply{Of: &pb.Reply_Records{Records: records}})
}

func dealReply(state *pb.DealState) []byte {
	return protocols.EncodeReply(1, &pb.Reply{Of: &pb.Reply_Deal{Deal: state}})
}

func statusReply(status *pb.Status) []byte {
	return protocols.EncodeReply(1, &pb.Reply{Of: &pb.Reply_Status{Status: status}})
}

func statementsReply(all ...*pb.Statement) []byte {
	return protocols.EncodeReply(1, &pb.Reply{Of: &pb.Reply_Statements{Statements: &pb.Statements{Statements: all}}})
}

func sealOf(committee *identity.Committee, cut brb.Cut, parts ...receipt.Part) *receipt.Seal {
	return receipt.NewSeal(committee, receipt.Plan{Cut: cut, Parts: parts}, map[identity.Member][]byte{0: {1}})
}

// callCap is the cap for a query, a cursor or a reply. A valid progress has a field in every two bytes, so
// the cap goes by fields as well as by size. A server charges for a query's fields before it decodes them.
func callCap(data []byte, m proto.Message) int {
	fields, _ := pb.CountFields(data, m, math.MaxInt)
	tagged := min(fields, len(data)/2) // The rest are in packed lists.
	return 4*len(data) + 180*tagged + 12*fields + 16<<10
}

func TestTheLargestValidCallsPass(t *testing.T) {
	committee := committeeOf(identity.MaxMembers)
	cut := cutOf(identity.MaxMembers, brb.MaxIncarnations)
	delta := &gset.Delta{Since: cut, Until: cut}
	diary := protocols.Object{Kind: protocols.KindAppend, Name: "l", Owner: keyOf(0).Public()}
	claims := slices.Repeat([]receipt.Claim{receipt.ClaimOf(diary, 1, protocols.RecordID{})}, receipt.MaxClaims)
	for name, frame := range map[string][]byte{
		"a delta": gset.Listing{Committee: committee, Set: "s", Delta: delta, Ordered: true}.Page("after").Ask(0),
		"claims":  receipt.NewAttest(committee, claims).Ask(0),
		"details": receipt.NewDetails(committee, slices.Repeat(claims[:1], receipt.MaxDetails), false).Ask(0),
		"a seal":  sealOf(committee, cut, slices.Repeat([]receipt.Part{{Object: diary}}, 2000)...).Ask(0),
	} {
		if _, err := replica.ParseQuery(frame); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
	cursor := delta.Cursor(committee.ID(), "s", protocols.RecordID{})
	if _, _, err := gset.ParseCursor(committee, "s", cursor); err != nil {
		t.Errorf("a cursor: %v", err)
	}
	page := &pb.Records{Sizes: slices.Repeat([]uint32{256}, gset.PageSize), Data: make([]byte, 256*gset.PageSize)}
	entries := &pb.Entries{Previous: make([]byte, protocols.DigestSize), Records: page}
	statement := claims[0].State(keyOf(0), committee.ID(), 1, make([]identity.PublicKey, receipt.MaxAuthors)...)
	for name, frame := range map[string][]byte{
		"records": recordsReply(page),
		"details": statementsReply(slices.Repeat([]*pb.Statement{statement}, receipt.MaxDetails)...),
		"entries": protocols.EncodeReply(1, &pb.Reply{Of: &pb.Reply_Entries{Entries: entries}}),
		"a status": statusReply(&pb.Status{
			Version: "v", Progress: cut.Progress().Proto(), DiskFull: true, Height: 1, Leader: true, Stored: 1,
			Resumes: true, Problem: "p",
		}),
		"a deal": dealReply(&pb.DealState{
			Terms: termsOf(t, deal.MaxLegs).Encode(), Accepted: 1, Delivered: 1, Indexes: make([]uint64, deal.MaxLegs),
			Promises: &pb.Promises{Targets: make([][]byte, deal.MaxLegs)}, Problems: make([]string, deal.MaxLegs),
		}),
	} {
		if _, _, err := replica.ParseReply(frame); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestAPackedListInAReplyIsRefusedBeforeItIsDecoded(t *testing.T) {
	for name, frame := range map[string][]byte{
		"long":      dealReply(&pb.DealState{Indexes: make([]uint64, 2_300_000)}),
		"in pieces": bytes.Repeat(dealReply(&pb.DealState{Indexes: []uint64{0}}), 10_000),
	} {
		t.Run(name, func(t *testing.T) {
			memcap.Check(t, 1<<10, func() {
				if _, _, err := replica.ParseReply(frame); err == nil {
					t.Error("it was accepted")
				}
			})
		})
	}
}

// FuzzQueries gives each input to the decoders of a query, of all that a server reads from one, and of a cursor.
func FuzzQueries(f *testing.F) {
	committee := committeeOf(4)
	diary := protocols.Object{Kind: protocols.KindAppend, Name: "l", Owner: keyOf(0).Public()}
	source := ledger.Source{Committee: committee, Ledger: diary}
	for _, exchange := range []protocols.Exchange{
		gset.Listing{Committee: committee, Set: "s", Subjects: make([]protocols.Digest, 2)}.Page(""),
		gset.Listing{Committee: committee}.Find(diary.Key()),
		gset.NewFetch("s", []gset.Finding{{Key: string(make([]byte, protocols.DigestSize))}}),
		source.Mark(1),
		source.Fetch(1, ledger.Head{Length: 2}),
		source.Conflict(ledger.Head{}),
		receipt.NewAttest(committee, []receipt.Claim{receipt.ClaimOf(diary, 1, protocols.RecordID{}), {Kind: "deal"}}),
		deal.NewPledge(committee, deal.Take, termsOf(f, 2)),
		deal.NewInquiry(committee, protocols.DealID{}, nil, true),
		receipt.NewDetails(committee, []receipt.Claim{receipt.ClaimOf(diary, 1, protocols.RecordID{})}, true),
		receipt.NewAbsence(committee, "s", make([]protocols.RecordID, 2)),
		gset.NewMark(committee),
		sealOf(committee, cutOf(4, 2), receipt.Part{Object: diary, Length: 1}),
		sealOf(committee, nil, slices.Repeat([]receipt.Part{{Object: diary}}, 100)...),
	} {
		f.Add(exchange.Ask(0))
	}
	for _, cut := range []brb.Cut{cutOf(4, 1), cutOf(4, brb.MaxIncarnations)} {
		delta := &gset.Delta{Since: cut, Until: cut}
		cursor, _ := base64.RawURLEncoding.DecodeString(delta.Cursor(committee.ID(), "s", protocols.RecordID{}))
		f.Add(cursor)
		f.Add(gset.Listing{Committee: committee, Set: "s", Delta: delta}.Page("").Ask(0))
	}
	f.Add(pb.Marshal(&pb.Query{Of: &pb.Query_Attest{Attest: &pb.AttestQuery{Claims: make([]*pb.Claim, 2000)}}}))
	f.Add(bytes.Repeat([]byte("\x0a\x00\x12\x00"), 1000)) // Each of these replaces the last.
	f.Fuzz(func(t *testing.T, data []byte) {
		var query *pb.Query
		memcap.Check(t, callCap(data, new(pb.Query)), func() { query, _ = replica.ParseQuery(data) })
		memcap.Check(t, callCap(data, new(pb.Query))+dealCap, func() { readQuery(committee, query) })
		cursor := base64.RawURLEncoding.EncodeToString(data)
		memcap.Check(t, callCap(data, new(pb.Cursor)), func() { _, _, _ = gset.ParseCursor(committee, "s", cursor) })
	})
}

// dealCap is what terms may take besides their size: they have at most 528 fields.
const dealCap = 256 << 10

func readQuery(committee *identity.Committee, q *pb.Query) {
	for _, scope := range []*pb.Scope{q.GetPage().GetScope(), q.GetProbe().GetScope()} {
		_, _ = protocols.ParseName(scope.GetSet())
		_, _ = gset.ParseDelta(committee, scope.GetDelta())
		_, _ = protocols.SplitHashes[protocols.Digest](scope.GetProvenance().GetSubjects(), gset.PageSize)
	}
	for _, l := range []*pb.Ledger{q.GetHead().GetLedger(), q.GetEntries().GetLedger(), q.GetSigned().GetLedger()} {
		_, _ = protocols.ParseLedger(l)
	}
	for _, claim := range slices.Concat(q.GetAttest().GetClaims(), q.GetDetails().GetClaims()) {
		if _, err := receipt.ParseClaim(claim); err != nil {
			break
		}
	}
	_, _ = protocols.SplitHashes[protocols.RecordID](q.GetFetch().GetIds(), gset.PageSize)
	_, _ = deal.ParseTerms(q.GetPromise().GetTerms())
	_, _ = protocols.SplitHashes[protocols.RecordID](q.GetAbsence().GetIds(), receipt.MaxClaims)
	_, _ = receipt.ParseParts(q.GetSeal().GetParts())
	_, _ = brb.ParseProgress(committee, q.GetSeal().GetCut())
}

// FuzzReplies gives each input to the decoder of a reply, and the result to each of a client's exchanges.
func FuzzReplies(f *testing.F) {
	committee := committeeOf(4)
	terms := termsOf(f, 2)
	diary := protocols.Object{Kind: protocols.KindAppend, Name: "l", Owner: keyOf(0).Public()}
	source := ledger.Source{Committee: committee, Ledger: diary}
	empty := protocols.IDOf(nil)
	wanted := slices.Repeat([]gset.Finding{{Key: string(empty[:])}}, 64)
	claims := []receipt.Claim{receipt.ClaimOf(diary, 1, empty)}
	listing := gset.Listing{Committee: committee, Set: "s", PageSize: gset.PageSize}
	head := ledger.Head{}.Next(empty)
	exchanges := func() []protocols.Exchange {
		return []protocols.Exchange{
			listing.Page(""), listing.Find(wanted[0].Key), gset.NewFetch("s", wanted),
			gset.NewWrite(committee, gset.WaitStored, nil),
			source.Length(gset.Linearizable), source.Mark(1), source.Fetch(1, head), source.Successor(ledger.Head{}, 1),
			receipt.NewAttest(committee, claims), receipt.NewDetails(committee, claims, true),
			receipt.NewAbsence(committee, "s", []protocols.RecordID{empty}), sealOf(committee, nil),
			gset.NewMark(committee), gset.NewCatchUp(committee, true, func() gset.Point { return gset.Point{} }),
			deal.NewPledge(committee, deal.Take, terms), deal.NewInquiry(committee, terms.ID(), nil, true),
		}
	}

	header := protocols.Header{Kind: protocols.KindAppend, Name: "l", First: 1}
	for _, records := range []int{1, protocols.MaxRequestRecords} {
		signed, err := protocols.SignRequest(keyOf(0), committee.ID(), header, make([][]byte, records))
		if err != nil {
			f.Fatal(err)
		}
		both := &pb.Signed{Requests: [][]byte{signed.Request().Bytes, signed.Request().Bytes}}
		f.Add(protocols.EncodeReply(1, &pb.Reply{Of: &pb.Reply_Signed{Signed: both}}))
	}
	entries := &pb.Entries{Previous: make([]byte, protocols.DigestSize), Records: &pb.Records{Sizes: []uint32{0}}}
	signer := keyOf(0)
	for i := byte(1); signer.Public() != committee.Key(0); i++ {
		signer = keyOf(i)
	}
	statement := claims[0].State(signer, committee.ID(), 1, signer.Public())
	f.Add(statementsReply(statement))
	f.Add(statementsReply(make([]*pb.Statement, 2000)...))
	sealed := &pb.Sealing{Statement: receipt.Tally{}.Claim(false).State(signer, committee.ID(), 1)}
	batchOf := func(request byte) []byte {
		return brb.SignBatch(signer, committee.ID(), brb.Origin{}.At(1), []protocols.Digest{{request}}, nil).Bytes
	}
	accusations := &pb.Accusations{Equivocations: []*pb.Equivocation{{First: batchOf(1), Second: batchOf(2)}}}
	for _, reply := range []*pb.Reply{
		{Of: &pb.Reply_Sealing{Sealing: sealed}},
		{Of: &pb.Reply_Sealing{Sealing: &pb.Sealing{Ticket: []byte{1}, Last: []byte(diary.Key())}}},
		{Of: &pb.Reply_Accusations{Accusations: accusations}},
		protocols.Accepted(),
		protocols.Outcome{First: 300}.Reply(),
		protocols.Outcome{First: 300, Partial: 2}.Reply(),
		protocols.Refuse(protocols.Denied, "no").Reply(),
		{Of: &pb.Reply_Page{Page: slices.Concat(make([]byte, protocols.DigestSize), empty[:])}},
		{Of: &pb.Reply_Held{Held: []byte{1}}},
		{Of: &pb.Reply_Head{Head: &pb.Head{Length: 1, Hash: head.Hash[:]}}},
		{Of: &pb.Reply_Entries{Entries: entries}},
		{Of: &pb.Reply_Signatures{Signatures: make([]byte, identity.SignatureSize)}},
	} {
		f.Add(protocols.EncodeReply(1, reply))
	}
	f.Add(recordsReply(&pb.Records{Sizes: make([]uint32, len(wanted))}))
	f.Add(recordsReply(&pb.Records{Sizes: make([]uint32, gset.PageSize)}))
	f.Add(statusReply(&pb.Status{Version: "v", Progress: cutOf(4, 2).Progress().Proto()}))
	f.Add(statusReply(&pb.Status{Progress: &pb.Progress{Delivered: make([]*pb.Slot, 4*brb.MaxIncarnations)}}))
	f.Add(dealReply(&pb.DealState{Terms: terms.Encode(), Accepted: 3, Indexes: []uint64{1}, Problems: []string{"p"}}))
	f.Add(dealReply(&pb.DealState{Terms: terms.Encode(), Promises: &pb.Promises{Targets: make([][]byte, 2000)}}))
	f.Add(bytes.Repeat(dealReply(&pb.DealState{Indexes: []uint64{0}}), 200))

	f.Fuzz(func(t *testing.T, data []byte) {
		var reply *pb.Reply
		limit := callCap(data, new(pb.Reply))
		memcap.Check(t, limit, func() { _, reply, _ = replica.ParseReply(data) })
		if reply == nil {
			return
		}
		// An owner's request is parsed and then chained, and a reply may have two.
		requests := reply.GetSigned().GetRequests()
		for _, request := range requests[:min(len(requests), 2)] {
			limit += 3 * protocols.RequestCost(request)
		}
		memcap.Check(t, limit+dealCap, func() {
			_ = protocols.RefusalIn(reply)
			progress, _ := brb.ParseProgress(committee, reply.GetStatus().GetProgress())
			progress.Cut()
			_ = replica.NewDossier(committee).Add(reply.GetAccusations())
			for _, exchange := range exchanges() {
				exchange.Ask(0)
				err := exchange.Hear(0, reply)
				if inquiry, isInquiry := exchange.(*deal.Inquiry); isInquiry && err == nil && inquiry.Terms != nil {
					inquiry.Status()
				}
			}
		})
	})
}

// identifierDecoders are the small decoders of what names a key, a record, a cluster or a deal.
var identifierDecoders = []func(text string){
	func(text string) { _, _ = protocols.ParseName(text) },
	func(text string) { _, _ = protocols.ParseObjectKey(text) },
	func(text string) { _, _ = protocols.ParseRecordID(text) },
	func(text string) { _ = new(protocols.DealID).UnmarshalText([]byte(text)) },
	func(text string) { _ = new(identity.ClusterID).UnmarshalText([]byte(text)) },
	func(text string) { _ = new(identity.Nonce).UnmarshalText([]byte(text)) },
	func(text string) { _, _ = identity.ParsePublicKey(text) },
	func(text string) { _, _ = identity.DecodeKey(text) },
	func(text string) { _, _ = identity.DecodeCommittee([]byte(text)) },
}

// Decoding these would take time with the square of their length, so any allocation means that it began.
func TestALongTextIsNotDecodedAsAnID(t *testing.T) {
	digits := strings.Repeat("2", 64<<10)
	record := "z" + digits
	peer := "1" + digits
	memcap.Check(t, 4<<10, func() { _, _ = protocols.ParseRecordID(record) })
	memcap.Check(t, 4<<10, func() { _, _ = identity.ParsePublicKey(peer) })
}

func TestTheSpacesInAKeyCostNoMemory(t *testing.T) {
	text := strings.Repeat("A ", 4000) + "é"
	memcap.Check(t, 3*len(text), func() { _, _ = identity.DecodeKey(text) })
}

func FuzzIdentifiers(f *testing.F) {
	f.Add(protocols.Object{Kind: protocols.KindAdd, Name: "s"}.Key())
	f.Add(protocols.IDOf(nil).String())
	f.Add(identity.ClusterID{1}.String())
	f.Add(keyOf(1).Public().String())
	f.Add(keyOf(1).Encode())
	f.Add(string(committeeOf(4).Encode()))
	f.Add(string(committeeOf(identity.MaxMembers).Encode()))
	f.Add("z" + strings.Repeat("2", 500))
	f.Add(strings.Repeat("A ", 4000))
	f.Fuzz(func(t *testing.T, text string) {
		for _, decode := range identifierDecoders {
			memcap.Check(t, 12*len(text)+16<<10, func() { decode(text) })
		}
	})
}
