package ordered

import (
	"slices"
	"testing"
	"time"

	"github.com/hyperledger/SmartBFT/pkg/types"
	bftpb "github.com/hyperledger/SmartBFT/smartbftprotos"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

// admit has a member admit some requests.
func admit(t *testing.T, s *Service, keys []*identity.Key, by identity.Member, requests ...*protocols.Request) {
	m := &pb.Admission{Member: uint32(by)}
	for _, r := range requests {
		m.Requests = append(m.Requests, r.Digest[:]...)
	}
	signature := keys[by].Sign(identity.PurposeAdmission, s.Committee.ID(), m.GetRequests())
	m.Signature = signature[:]
	check(t, s.Receive(by, relayChannel, pb.Marshal(&pb.Relay{Of: &pb.Relay_Admission{Admission: m}})))
}

// submit gives the service some new requests, and returns where it puts the index of each.
func submit(t *testing.T, s *Service, key *identity.Key, count int) (requests []*protocols.Request, indexes []uint64) {
	indexes = make([]uint64, count)
	for i := range count {
		r, err := protocols.SignRequest(key, s.Committee.ID(), protocols.Header{Kind: protocols.KindOrder, Name: "l"}, [][]byte{{byte(i)}})
		check(t, err)
		requests = append(requests, r.Request())
		s.Submit(r.Request(), func(reply *pb.Reply) { indexes[i] = reply.GetStored().GetFirst() })
	}
	return requests, indexes
}

func TestARequestThatALeaderPassesOverGetsTimersOfItsOwn(t *testing.T) {
	s, keys := idle(t)
	requests, _ := submit(t, s, keys[1], 5)
	admit(t, s, keys, 1, requests...)
	if admit(t, s, keys, 1, requests[1:]...); len(s.pool.proposable()) > 0 {
		t.Fatal("one member's admissions counted twice")
	}
	admit(t, s, keys, 2, requests...)
	if ready, tickets := len(s.pool.proposable()), len(s.pool.tickets); ready != 5 || tickets != 1 {
		t.Fatalf("%d requests are ready, with %d tickets", ready, tickets)
	}
	if s.pool.settle(requests[:1], []uint64{1}); len(s.pool.tickets) != 1 {
		t.Fatal("the next oldest request got no ticket")
	}
	if s.pool.ticketOverdue(time.Now().Add(overdue)); len(s.pool.tickets) != 4 {
		t.Fatalf("4 overdue requests have %d tickets", len(s.pool.tickets))
	}
}

func TestARequestThatIsDecidedAgainIsAppliedOnce(t *testing.T) {
	s, keys := idle(t)
	var applied int
	s.Applied = func(records int) { applied += records }
	requests, indexes := submit(t, s, keys[1], 3)
	decision := func(sequence uint64, which ...int) types.Decision {
		p := types.Proposal{Metadata: pb.Marshal(&bftpb.ViewMetadata{LatestSequence: sequence})}
		for _, i := range which {
			p.Payload = protowire.AppendBytes(p.Payload, requests[i].Bytes)
		}
		return types.Decision{Proposal: p}
	}
	check(t, s.chain.apply(decision(1, 1, 1), decision(2, 0, 1)))
	admit(t, s, keys, 2, requests...) // A late admission must not make one look new.
	check(t, s.chain.apply(decision(3, 0, 2, 1)))
	if applied != 3 || !slices.Equal(indexes, []uint64{2, 1, 3}) {
		t.Fatalf("%d records were appended, at %v", applied, indexes)
	}
}
