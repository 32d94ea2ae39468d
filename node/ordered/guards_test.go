package ordered

import (
	"crypto/sha256"
	"slices"
	"testing"

	"github.com/hyperledger/SmartBFT/pkg/types"
	bftpb "github.com/hyperledger/SmartBFT/smartbftprotos"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/store"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

// idle returns one of four servers' services, not started, and all the keys by member.
func idle(t testing.TB) (*Service, []*identity.Key) {
	keys, public := make([]*identity.Key, 4), make([]identity.PublicKey, 4)
	for i := range keys {
		keys[i] = identity.KeyFromSeed([32]byte{byte(i)})
		public[i] = keys[i].Public()
	}
	committee, err := identity.NewCommittee(identity.Nonce{}, 1, public)
	check(t, err)
	slices.SortFunc(keys, func(a, b *identity.Key) int {
		i, _ := committee.Member(a.Public())
		j, _ := committee.Member(b.Public())
		return int(i) - int(j)
	})
	disk, err := store.Open(t.TempDir(), store.Owner{Cluster: committee.ID(), Server: keys[0].Public()}, nil)
	check(t, err)
	t.Cleanup(func() { check(t, disk.Close()) })
	s, err := New(Config{Committee: committee, Key: keys[0], Store: disk, Send: func(identity.MemberSet, Channel, []byte) {}, Fail: func(err error) { t.Error(err) }})
	check(t, err)
	t.Cleanup(s.Close)
	return s, keys
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestANewViewNeedsEachReportSignedByADifferentMember(t *testing.T) {
	s, keys := idle(t)
	report := func(signer identity.Member, key *identity.Key) *bftpb.SignedViewData {
		raw := pb.Marshal(&bftpb.ViewData{NextView: 1, LastDecision: &bftpb.Proposal{}})
		digest := sha256.Sum256(raw)
		signature := key.Sign(identity.PurposeView, s.Committee.ID(), digest[:])
		return &bftpb.SignedViewData{RawViewData: raw, Signer: idOf(signer), Signature: signature[:]}
	}
	for name, last := range map[string]*bftpb.SignedViewData{"good": report(3, keys[3]), "repeated": report(1, keys[1]), "forged": report(3, keys[1])} {
		view := &bftpb.NewView{SignedViewData: []*bftpb.SignedViewData{report(1, keys[1]), report(2, keys[2]), last}}
		if err := s.Receive(1, consensusChannel, pb.Marshal(&bftpb.Message{Content: &bftpb.Message_NewView{NewView: view}})); (err == nil) != (name == "good") {
			t.Errorf("a new view with a %s report: %v", name, err)
		}
	}
}

func TestAServerVotesOnceInAViewEvenIfItIsRestarted(t *testing.T) {
	prepare := &bftpb.Prepare{View: 2, Seq: 5}
	saved := &bftpb.SavedMessage{Content: &bftpb.SavedMessage_ProposedRecord{ProposedRecord: &bftpb.ProposedRecord{PrePrepare: &bftpb.PrePrepare{View: 2, Seq: 5}, Prepare: prepare}}}
	for name, vote := range map[string]func(*engine){
		"sent": func(e *engine) {
			e.SendConsensus(2, &bftpb.Message{Content: &bftpb.Message_Prepare{Prepare: prepare}})
		},
		"logged": func(e *engine) { e.undecided([][]byte{pb.Marshal(saved)}, 4) },
	} {
		s, _ := idle(t)
		votes := func(view, sequence uint64) bool {
			_, err := newEngine(s).VerifyProposal(types.Proposal{Metadata: pb.Marshal(&bftpb.ViewMetadata{ViewId: view, LatestSequence: sequence})})
			return err == nil
		}
		before := votes(2, 5)
		if vote(newEngine(s)); !before || votes(2, 5) || votes(1, 5) || !votes(3, 5) || !votes(2, 6) {
			t.Errorf("a vote that was %s does not close just its own place", name)
		}
	}
}

func TestAPartyCannotCrowdOutItsOwnLeg(t *testing.T) {
	s, keys := idle(t)
	record, refused := make([]byte, protocols.MaxRecordSize), false
	for i := byte(0); !refused; i++ {
		r, err := protocols.SignRequest(keys[1], s.Committee.ID(), protocols.Header{Kind: protocols.KindOrder, Name: "x", Nonce: identity.Nonce{i}}, [][]byte{record})
		check(t, err)
		s.Submit(r.Request(), func(reply *pb.Reply) { refused = reply.GetRefusal() != nil })
	}
	leg, err := protocols.LegRequest(protocols.LegID{}, keys[1].Public(), protocols.Object{Kind: protocols.KindOrder, Name: "x"}, record)
	check(t, err)
	if s.Submit(leg, func(reply *pb.Reply) { refused = reply.GetRefusal() != nil }); refused {
		t.Fatal("the leg was refused")
	}
}

func TestAMemberThatWastesTimeIsAskedLast(t *testing.T) {
	s, _ := idle(t)
	heights := []uint64{0, 1 << 60, 9, 0}
	s.follower.spent[1] = pullTimeout
	if source, found := s.follower.choose(heights); !found || source != 2 {
		t.Fatalf("it asks member %d", source)
	}
}

func FuzzFrames(f *testing.F) {
	s, _ := idle(f)
	f.Add(true, pb.Marshal(&bftpb.Message{Content: &bftpb.Message_NewView{NewView: &bftpb.NewView{SignedViewData: []*bftpb.SignedViewData{{Signer: 2}}}}}))
	f.Add(false, pb.Marshal(&pb.Relay{Of: &pb.Relay_Forward{Forward: &pb.Forward{Admissions: []*pb.Admission{{}, {}}}}}))
	f.Add(false, pb.Marshal(&pb.Relay{Of: &pb.Relay_Decisions{Decisions: &pb.Decisions{Decisions: []*pb.Decision{{}}}}}))
	f.Fuzz(func(t *testing.T, consensus bool, frame []byte) {
		s.follower.setAsked(s.others)
		_ = s.Receive(1, map[bool]Channel{true: consensusChannel, false: relayChannel}[consensus], frame)
		if s.Height() > 0 || len(s.pool.waiting) > 0 {
			t.Fatal("a frame with no member's signature took effect")
		}
	})
}
