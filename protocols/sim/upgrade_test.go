package sim

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/order"
	"github.com/bdso-project/bdso/protocols/internal/voteliar"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/pb"
)

// oldProposal returns a proposal as SmartBFT would have made it in a view, with the commits of three
// servers. Its metadata has a field that only a lying leader would add, and that SmartBFT passed over.
func (s stage) oldProposal(height, view uint64, requests ...protocols.VerifiedRequest) *pb.Decision {
	d := new(pb.Decision)
	d.Metadata = protowire.AppendVarint(protowire.AppendTag(nil, 1, protowire.VarintType), view)
	d.Metadata = protowire.AppendVarint(protowire.AppendTag(d.Metadata, 2, protowire.VarintType), height)
	d.Metadata = protowire.AppendBytes(protowire.AppendTag(d.Metadata, 17, protowire.BytesType), []byte("ignored"))
	var header pb.Admissions
	for _, request := range requests {
		r := request.Request()
		s.ordering.votes.allowed[r.Digest] = r
		d.Payload = protowire.AppendBytes(d.Payload, r.Bytes)
		for _, admitter := range s.servers[:2] {
			header.Admissions = append(header.Admissions,
				order.SignAdmission(s.committee, admitter.key, []protocols.Digest{r.Digest}))
		}
	}
	d.Header = pb.Marshal(&header)
	hashed := make([]byte, 8)
	for _, part := range [][]byte{d.GetMetadata(), d.GetHeader(), d.GetPayload()} {
		hashed = append(binary.BigEndian.AppendUint64(hashed, uint64(len(part))), part...)
	}
	digest := sha256.Sum256(hashed)
	for _, signer := range s.servers[:3] {
		signature := signer.key.Sign(identity.PurposeCommit, s.committee.ID(), digest[:])
		d.Signatures = append(d.Signatures,
			&pb.CommitSignature{Signer: uint64(signer.id) + 1, Value: signature[:], Message: digest[:]})
	}
	return d
}

// relay brings a server a message from one that runs SmartBFT.
func (s stage) relay(from, to identity.Member, m *pb.Relay) {
	o := s.servers[to].orderer
	message, err := o.machine.Decode(from, order.SmartBFT, pb.Marshal(m))
	s.expect(err == nil, "%v", err)
	o.input(func() { o.machine.Step(from, message) })
}

func (s stage) teach(to identity.Member, decisions ...*pb.Decision) {
	s.relay((to+1)%4, to, answerWith(decisions...))
	s.runFor(2 * calm.sync)
}

func answerWith(decisions ...*pb.Decision) *pb.Relay {
	return &pb.Relay{Of: &pb.Relay_Decisions{Decisions: &pb.Decisions{Decisions: decisions}}}
}

func TestACommitInSmartBFTsLogBindsItsServer(t *testing.T) {
	staged(t, func(s stage) {
		// Servers 1 to 3 committed to P. Server 3 alone decided it, and is away. The first leader knows only of Q.
		p := s.oldProposal(1, 0, s.entry("P"))
		s.servers[1].orderer.committed = p
		s.servers[2].orderer.committed = p
		s.partition(group(3))
		s.start()
		s.teach(3, p)
		for _, server := range s.servers[1:3] {
			server.crash() // The log is gone by now.
			server.start()
		}
		s.give("Q", 0, 1, 2)
		s.reach(2, 0, 1, 2)
		s.reconnect()
		s.end("P", "Q")
	})
}

func TestALoneCommitGivesWayToAQuorum(t *testing.T) {
	staged(t, func(s stage) {
		s.servers[2].orderer.committed = s.oldProposal(1, 0, s.entry("P"))
		s.begin()
		s.end("first")
	})
}

func TestCommitsThatConflictAreReported(t *testing.T) {
	staged(t, func(s stage) {
		for i, server := range s.servers {
			server.orderer.committed = s.oldProposal(1, uint64(i/2), s.entry("P"))
		}
		s.start()
		s.give("Q", 0, 1, 2, 3)
		s.awaitProblem(0, "committed to different proposals", false)
	})
}

func TestOrderingWaitsForAQuorumToBeUpgradedAndStaysReady(t *testing.T) {
	staged(t, func(s stage) {
		s.servers[0].start()
		s.servers[1].start()
		for at := time.Duration(0); at < 10*time.Second; at += 100 * ms {
			s.after(at, func() { s.relay(3, 0, &pb.Relay{Of: &pb.Relay_Height{}}) })
		}
		s.give("P", 0, 1)
		s.awaitProblem(0, "waits until 3 servers are upgraded, and 2 are", true)
		s.servers[2].start()
		s.end("P")
	})
}

func TestAServerThatOthersContradictStopsOrdering(t *testing.T) {
	staged(t, func(s stage) {
		// SmartBFT forked at height 1, and all decided the same at height 2.
		s.ordering.votes.mayFork = true
		s.losing(func(packet) bool { return true })
		s.start()
		p := s.oldProposal(1, 0, s.entry("P"))
		q := s.oldProposal(1, 1, s.entry("Q"))
		same := s.oldProposal(2, 1, s.entry("same"))
		s.teach(0, p, same)
		for m := range group(1, 2, 3).Members() {
			s.teach(m, q, same)
		}
		s.ordering.rule = nil
		s.give("next", 0, 1, 2, 3)
		s.awaitProblem(0, "differ from those of f+1", false)
		s.reach(3, 1, 2, 3)
		s.runFor(3 * time.Second)
		s.expect(slices.Equal(s.servers[0].orderer.entries(), []string{"P", "same"}), "the forked server went on")
		s.expect(s.health(1).Ready && s.health(1).Dissenters == group(0), "server 1 says %+v", s.health(1))

		s.servers[0].restore(newTable())
		s.servers[0].start()
		s.end("Q", "same", "next")
	})
}

func TestARivalCertificateIsReportedAndALiarsWordIsNot(t *testing.T) {
	staged(t, func(s stage) {
		s.servers[3].lieInVoting(voteliar.Forge)
		s.start()
		entry := s.entry("P")
		s.teach(0, s.oldProposal(1, 0, entry))
		s.reach(1, 0, 1, 2)
		s.teach(0, s.oldProposal(1, 1, entry)) // The same requests in another view are no fork.
		s.awaitProblem(0, "", true)
		s.expect(s.health(0).Problem == "" && s.health(0).Dissenters == group(3), "server 0 says %+v", s.health(0))
		s.teach(0, s.oldProposal(1, 1, s.entry("Q")))
		s.awaitProblem(0, "contradicts its ordered ledgers at height 1", true)
	})
}

// SmartBFT's leader could propose nothing, and the server that is down may have decided that.
func TestALoneCommitToAnEmptyValueIsDecidedWithAServerDown(t *testing.T) {
	staged(t, func(s stage) {
		s.servers[1].orderer.committed = s.oldProposal(1, 0)
		s.start()
		s.servers[3].crash()
		s.end()
	})
}

func TestACommitThatSmartBFTStoredTwiceCountsOnce(t *testing.T) {
	staged(t, func(s stage) {
		s.start()
		d := s.oldProposal(1, 0, s.entry("P"))
		repeat := &pb.CommitSignature{Signer: 1}
		tooFew := &pb.Decision{Header: d.GetHeader(), Payload: d.GetPayload(), Metadata: d.GetMetadata()}
		tooFew.Signatures = []*pb.CommitSignature{d.GetSignatures()[0], d.GetSignatures()[1], d.GetSignatures()[0]}
		_, err := s.servers[1].orderer.machine.Decode(0, order.SmartBFT, pb.Marshal(answerWith(tooFew)))
		s.expect(err != nil, "two servers' commits passed for three")
		d.Signatures = append(d.Signatures, repeat)
		s.teach(1, d)
		s.reach(1, 0, 2, 3)
		s.end("P")
	})
}

// Without its check, the retry would be applied as SmartBFT would have applied it: again.
func TestALiarCannotUndoARetryWithAValueInSmartBFTsForm(t *testing.T) {
	staged(t, func(s stage) {
		attempt := func(retry protocols.Retry) protocols.VerifiedRequest {
			header := protocols.Header{Kind: protocols.KindOrder, Name: orderedLedger.Name, Retry: retry}
			request, _ := protocols.SignRequest(s.key, s.committee.ID(), header, bytesOf([]string{"once"}))
			return request
		}
		s.puppet(0)
		s.start()
		s.teach(1, s.oldProposal(1, 0, attempt(protocols.RetryUnsaid)))
		s.reach(1, 1, 2, 3)
		d := s.oldProposal(2, 0, attempt(protocols.RetryResumable))
		s.lead(&votingpb.Value{Header: d.GetHeader(), Payload: d.GetPayload(), Metadata: d.GetMetadata()})
		s.appendOrdered(attempt(protocols.RetryResumable))
		s.runFor(tickTime)
		s.end("once")
	})
}

func TestAStoresUpgradeThatIsCutShortGoesOnToTheSameResult(t *testing.T) {
	staged(t, func(s stage) {
		o := s.servers[1].orderer
		o.start()
		const heights = 3000 // Enough for two commits.
		for height := range uint64(3) {
			s.teach(1, s.oldProposal(height+1, 0, s.entry("P"), s.entry("Q")))
		}
		// Data format 2 has neither histories nor attempts. The later heights repeat the third's requests.
		format2 := newDisk(o.disk.synced.clone())
		for _, key := range o.disk.synced.keys() {
			if strings.HasPrefix(key, "\x00history") || key[0] == 't' {
				format2.Delete([]byte(key))
			}
		}
		third := pb.Marshal(o.storedDecision(3))
		for height := uint64(4); height <= heights; height++ {
			format2.Set(binary.BigEndian.AppendUint64([]byte("\x00decision"), height), third)
		}
		format2.Set([]byte("\x00height"), binary.BigEndian.AppendUint64(nil, heights))
		format2.sync()

		whole := newDisk(format2.synced.clone())
		s.expect(order.Upgrade(whole, func() error { return nil }) == nil, "the upgrade failed")
		for key, value := range o.disk.synced.values {
			same := bytes.Equal(whole.values[key], value)
			s.expect(same || key == "\x00height", "the upgrade gave %q another value than ordering does", key)
		}

		cut := newDisk(format2.synced.clone())
		killed := errors.New("killed")
		err := order.Upgrade(cut, func() error {
			cut.sync()
			return killed
		})
		s.expect(errors.Is(err, killed) && len(cut.keys()) < len(whole.keys()), "the scene is not set")
		resumed := newDisk(cut.synced)
		s.expect(order.Upgrade(resumed, func() error { return nil }) == nil, "the second upgrade failed")
		s.expect(maps.EqualFunc(resumed.values, whole.values, bytes.Equal), "the two upgrades differ")
	})
}
