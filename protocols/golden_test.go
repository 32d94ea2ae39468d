package protocols_test

import (
	_ "embed"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/ledger"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/receipt"
)

// golden has what the release made of the inputs below. Stores, receipts and running servers hold
// such bytes, so a difference is a bug in the code, and no reason to write the file again.
//
//go:embed testdata/golden.txt
var golden string

var (
	seller  = keyOf(1)
	buyer   = keyOf(2)
	servers = []*identity.Key{keyOf(11), keyOf(12), keyOf(13), keyOf(14)}
	helpers = []*identity.Key{keyOf(21), keyOf(22), keyOf(23)}

	nonce     = identity.Nonce([]byte("0123456789abcdef"))
	committee = must(identity.NewCommittee(nonce, 1, publicKeys(servers)))
	cluster   = committee.ID()

	deed     = []byte("the car passes to the buyer")
	payment  = []byte("9000 for the car")
	deeds    = protocols.Object{Kind: protocols.KindOrder, Name: "deeds"}
	payments = protocols.Object{Kind: protocols.KindAdd, Name: "payments"}
	diary    = protocols.Object{Kind: protocols.KindAppend, Name: "diary", Owner: seller.Public()}
)

func keyOf(seed byte) *identity.Key { return identity.KeyFromSeed([32]byte{seed}) }

func publicKeys(keys []*identity.Key) (public []identity.PublicKey) {
	for _, key := range keys {
		public = append(public, key.Public())
	}
	return public
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Error(err)
	}
}

func expectText(t *testing.T, name, got string) {
	t.Helper()
	_, rest, _ := strings.Cut(golden, "\n"+name+" = ")
	line, _, _ := strings.Cut(rest, "\n")
	want := strings.TrimSpace(line)
	if got != want {
		t.Errorf("%s = %s\nbut the release has %s", name, got, want)
	}
}

func expectBytes(t *testing.T, name string, got []byte) {
	t.Helper()
	expectText(t, name, hex.EncodeToString(got))
}

func expectRequest(t *testing.T, name string, r *protocols.Request) {
	t.Helper()
	expectBytes(t, name, r.Bytes)
	expectBytes(t, name+".digest", r.Digest[:])
	_, err := protocols.VerifyRequest(cluster, r.Bytes)
	check(t, err)
}

func TestGoldenKeysAndCommittee(t *testing.T) {
	expectText(t, "key.file", seller.Encode())
	expectText(t, "key.peer", seller.Public().String())
	expectBytes(t, "committee", committee.Encode())
	expectText(t, "committee.id", cluster.String())
	expectText(t, "committee.id", must(identity.DecodeCommittee(committee.Encode())).ID().String())
}

// Ed25519 is deterministic, so a signature fixes the bytes that were signed.
func TestGoldenSignatureOfEveryPurpose(t *testing.T) {
	message := []byte("message")
	for _, purpose := range []identity.Purpose{
		identity.PurposeRequest, identity.PurposeBatch, identity.PurposeSession, identity.PurposeAddress,
		identity.PurposeReceipt, identity.PurposeTake, identity.PurposeCoordinate, identity.PurposeVote,
		identity.PurposeNotice, identity.PurposeAdmission, identity.PurposeCommit,
	} {
		signature := seller.Sign(purpose, cluster, message)
		expectBytes(t, "signature."+string(purpose), signature[:])
		if !seller.Public().Verify(purpose, cluster, message, signature) {
			t.Errorf("the signature for %s is refused", purpose)
		}
	}
}

func TestGoldenRecordIDs(t *testing.T) {
	id := protocols.IDOf(deed)
	expectBytes(t, "record.id", id[:])
	expectText(t, "record.cid", id.String())
	expectText(t, "record.empty.cid", protocols.IDOf(nil).String())
}

func TestGoldenRequests(t *testing.T) {
	previous := protocols.Digest{7}
	sign := func(h protocols.Header) *protocols.Request {
		h.Nonce = nonce
		return must(protocols.SignRequest(seller, cluster, h, [][]byte{deed, {}, payment})).Request()
	}
	expectRequest(t, "request.add", sign(protocols.Header{Kind: payments.Kind, Name: payments.Name}))
	expectRequest(t, "request.order", sign(protocols.Header{Kind: deeds.Kind, Name: deeds.Name}))
	expectRequest(t, "request.append.first", sign(protocols.Header{Kind: diary.Kind, Name: diary.Name, First: 1}))
	later := sign(protocols.Header{Kind: diary.Kind, Name: diary.Name, First: 300, Previous: previous})
	expectRequest(t, "request.append.later", later)
	head := ledger.RunOf(later).Head()
	expectBytes(t, "request.append.later.head", head.Hash[:])
}

func TestGoldenBatches(t *testing.T) {
	member, _ := committee.Member(servers[0].Public())
	slot := brb.Origin{Member: member, Incarnation: 2}.At(300)
	batch := brb.SignBatch(servers[0], cluster, slot, []protocols.Digest{{1}, {2}}, []protocols.Digest{{3}})
	expectBytes(t, "batch", batch.Bytes)
	expectBytes(t, "batch.digest", batch.Digest[:])
	expectBytes(t, "batch.digest", must(brb.VerifyBatch(committee, batch.Bytes)).Digest[:])
}

func TestGoldenHashChain(t *testing.T) {
	var head ledger.Head
	for _, record := range [][]byte{deed, payment, deed} {
		head = head.Next(protocols.IDOf(record))
		expectBytes(t, fmt.Sprint("chain.", head.Length), head.Hash[:])
	}
}

func TestGoldenReceipts(t *testing.T) {
	for _, claim := range []receipt.Claim{
		receipt.ClaimOf(payments, 0, protocols.IDOf(payment)),
		receipt.ClaimOf(diary, 300, protocols.IDOf(deed)),
		receipt.ClaimOf(deeds, 300, protocols.IDOf(deed)),
		{Kind: receipt.KindDeal, Deal: sale(nil).ID()},
	} {
		name := "receipt." + string(claim.Kind)
		expectText(t, name+".claim", claim.String())
		r := receipt.Receipt{Version: 1, Cluster: cluster, Claim: claim}
		for _, server := range servers[:committee.OneCorrect()] {
			signature := claim.Sign(server, cluster)
			r.Signatures = append(r.Signatures, receipt.Signature{Server: server.Public(), Signature: signature[:]})
		}
		file := must(json.Marshal(r))
		expectText(t, name, string(file))
		check(t, must(receipt.Parse(file)).Verify(committee))
	}
}

func TestGoldenWatchCursors(t *testing.T) {
	early := brb.Cut{{Member: 0}: 5, {Member: 3, Incarnation: 1}: 300}
	late := brb.Cut{{Member: 0}: 6, {Member: 2}: 1, {Member: 3, Incarnation: 1}: 310}
	id := protocols.IDOf(payment)
	for name, delta := range map[string]*gset.Delta{
		"cursor.first": {Until: early},
		"cursor.later": {Since: early, Until: late},
	} {
		cursor := delta.Cursor(cluster, payments.Name, id)
		expectText(t, name, cursor)
		parsed, after, err := gset.ParseCursor(committee, payments.Name, cursor)
		if err != nil || !reflect.DeepEqual(parsed, delta) || after != gset.Key(id[:]) {
			t.Errorf("%s is read as %v after %x: %v", name, parsed, after, err)
		}
	}
}

// sale returns a deal with a leg to an ordered ledger of the coordinator, and one to another cluster's set.
func sale(carriers *deal.Helpers) *deal.Terms {
	leg := func(party *identity.Key, target identity.ClusterID, into protocols.Object, record []byte) deal.Leg {
		size := uint32(len(record))
		return deal.Leg{Party: party.Public(), Target: target, Into: into, Record: protocols.IDOf(record), Size: size}
	}
	terms := &deal.Terms{Label: "car sale", Coordinator: cluster, Helpers: carriers, Legs: []deal.Leg{
		leg(seller, cluster, deeds, deed),
		leg(buyer, identity.ClusterID{9}, payments, payment),
	}}
	return must(terms, terms.Seal())
}

func saleWithHelpers() *deal.Terms {
	return sale(&deal.Helpers{Set: "board", Keys: publicKeys(helpers)})
}

// promise gathers the cluster's promise from a quorum of its servers.
func promise(t *testing.T, role deal.Role, terms *deal.Terms) deal.Promise {
	t.Helper()
	id := terms.ID()
	pledge := deal.NewPledge(committee, role, terms)
	for _, server := range servers[:committee.Quorum()] {
		member, _ := committee.Member(server.Public())
		signature := server.Sign(role, cluster, id[:])
		check(t, pledge.Hear(member, &pb.Reply{Of: &pb.Reply_Signatures{Signatures: signature[:]}}))
	}
	if !pledge.Promise.Binds(committee, role, id) {
		t.Errorf("the promise to %s does not bind", role)
	}
	return pledge.Promise
}

func TestGoldenDealTerms(t *testing.T) {
	for name, terms := range map[string]*deal.Terms{"terms": sale(nil), "terms.helpers": saleWithHelpers()} {
		expectBytes(t, name, terms.Encode())
		expectText(t, name+".id", terms.ID().String())
		expectText(t, name+".id", must(deal.ParseTerms(terms.Encode())).ID().String())
		expectText(t, name+".carriers", terms.Carriers().String())
	}
}

func TestGoldenPromisesAndAcceptances(t *testing.T) {
	terms := sale(nil)
	coordinate := promise(t, deal.Coordinate, terms)
	take := promise(t, deal.Take, terms)
	expectBytes(t, "promise.coordinate", coordinate)
	expectBytes(t, "promise.take", take)

	promises := deal.Promises{Coordinator: coordinate, Targets: []deal.Promise{take, deal.Promise("another's")}}
	request := must(deal.Acceptance{Terms: terms, Leg: 1, Promises: promises}.Sign(buyer, payment)).Request()
	expectRequest(t, "request.accept", request)
	_, err := deal.AcceptanceIn(cluster, request)
	check(t, err)
}

func TestGoldenVotesAndLegs(t *testing.T) {
	terms := sale(nil)
	vote := deal.Vote(servers[0], terms)
	expectBytes(t, "vote", vote[:])

	toLedger := &deal.Parcel{
		Terms: terms, Leg: 0, Record: deed, Promise: promise(t, deal.Take, terms),
		Coordinator: committee, Carrier: servers[0].Public(), Vote: vote,
	}
	expectBytes(t, "parcel", toLedger.Encode())
	expectRequest(t, "request.leg.order", must(must(deal.ParseParcel(toLedger.Encode())).Request()))

	toSet := &deal.Parcel{Terms: terms, Leg: 1, Record: payment}
	expectRequest(t, "request.leg.add", must(toSet.Request()))
}

func TestGoldenPostings(t *testing.T) {
	terms := saleWithHelpers()
	promises := deal.Promises{Targets: []deal.Promise{promise(t, deal.Take, terms), deal.Promise("another's")}}
	acceptance := must(deal.Acceptance{Terms: terms, Leg: 0, Promises: promises}.Sign(seller, deed))
	for name, record := range map[string][]byte{
		"posting.acceptance": must(deal.PostAcceptance(acceptance)),
		"posting.notice":     deal.PostNotice(helpers[0], cluster, protocols.LegID{Deal: terms.ID(), Number: 1}, 300),
	} {
		expectBytes(t, name, record)
		posting, err := deal.ParsePosting(cluster, record, func(id protocols.DealID) bool { return id == terms.ID() })
		if err != nil || posting.Acceptance == nil && posting.Notice == nil {
			t.Errorf("%s is not taken: %v", name, err)
		}
	}
}
