package sim

import (
	"encoding/binary"
	"fmt"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/order"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
	"github.com/bdso-project/bdso/protocols/internal/voteliar"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/pb"
)

func TestALiarCannotKeepTwoServersLockedOnDifferentValues(t *testing.T) {
	staged(t, func(s stage) {
		s.servers[0].lieInVoting(voteliar.Split)
		s.start()
		s.appendOrdered(s.entry("P"))
		s.awaitOrdering(10 * time.Minute)
		s.expect(s.now < 3*time.Second, "progress: it took %v", s.now)
	})
}

// The leader is prompt, and every server has other requests waiting all the time.
func TestALeaderThatLeavesARequestOutLosesItsTurn(t *testing.T) {
	staged(t, func(s stage) {
		leader := s.puppet(0)
		s.start()
		// Server 2 alone comes to have its admissions.
		victim := s.entry("victim")
		admission := order.SignAdmission(s.committee, leader.key, []protocols.Digest{victim.Request().Digest})
		frame := &votingpb.Frame{Of: &votingpb.Frame_Admission{Admission: admission}}
		leader.orderer.transmit([]order.Frame{{To: group(2), Data: pb.Marshal(frame)}})
		s.hand(victim, 2)
		next := s.entry("filler")
		for s.ordering.votes.decidedAt[victim.Request().Digest] == 0 {
			s.expect(s.now < 5*time.Second, "progress: still waiting for the censored request")
			s.lead(s.nextValue(next))
			next = s.entry("filler")
			s.hand(next, 1, 2, 3)
			s.runFor(2 * tickTime)
		}
		s.expect(s.health(1).Height > 10, "the scene is not set")
	})
}

// stuff hands a server requests of one key that no other gets, until it refuses even the smallest.
func (s stage) stuff(cheat client, m identity.Member) {
	for size := 8 << 10; size >= 8; size /= 4 {
		refused := false
		for ; !refused; s.runFor(3 * ms) {
			request := cheat.entry(strings.Repeat("x", size)).Request()
			s.servers[m].orderer.submit(request, func(reply *pb.Reply) {
				refused = refused || reply.GetRefusal() != nil
			})
		}
	}
}

var smallRoom = order.Room{PerKey: 32 << 10, InAll: 128 << 10}

func TestAClientCannotDeposeACorrectLeader(t *testing.T) {
	staged(t, func(s stage) {
		s.ordering.room = smallRoom
		s.begin()
		s.stuff(s.client, 0)
		s.give(strings.Repeat("b", 4096), 1, 2, 3)
		s.reach(2, 0, 1, 2, 3)
		// The same under load, for longer than a leader is given.
		for i := range 50 {
			s.give("honest", 0, 1, 2, 3)
			if i%5 == 0 {
				s.give("bait", 1, 2, 3)
			}
			s.runFor(100 * ms)
		}
		for b := range s.ordering.votes.cast {
			s.expect(b.round == 0, "a correct, timely leader was deposed at height %d", b.height)
		}
	})
}

func TestNoGroupOfKeysShutsOthersOut(t *testing.T) {
	for _, keys := range []int{4, 20} {
		t.Run(fmt.Sprint(keys), func(t *testing.T) {
			staged(t, func(s stage) {
				s.ordering.room = smallRoom
				s.begin()
				for range keys {
					cheat := s.user()
					for m := range s.committee.All().Members() {
						s.stuff(cheat, m)
					}
				}
				s.give(strings.Repeat("h", 5000), 0, 1, 2, 3)
				s.until("an honest append", tickTime, func() bool { return s.servers[1].orderer.height() == 2 })
			})
		})
	}
}

func TestAKeysOnlyRequestIsNotPushedOutByAFloodOfSmallerOnes(t *testing.T) {
	staged(t, func(s stage) {
		s.ordering.room = smallRoom
		s.begin()
		answers := 0
		s.servers[1].orderer.submit(s.entry(strings.Repeat("h", 4000)).Request(), func(*pb.Reply) { answers++ })
		for range 200 {
			s.hand(s.user().entry(strings.Repeat("x", 1000)), 1)
		}
		s.runFor(tickTime)
		s.expect(answers == 1, "the request was accepted, and then refused")
	})
}

func TestEveryCallerGetsAnAnswer(t *testing.T) {
	staged(t, func(s stage) {
		s.ordering.room = smallRoom
		s.begin()
		unanswered := 0
		for range 200 { // Some are refused at once, some pushed out, and the rest expire.
			unanswered++
			s.servers[1].orderer.submit(s.user().entry(strings.Repeat("x", 1000)).Request(), func(reply *pb.Reply) {
				if reply.GetAccepted() == nil {
					unanswered--
				}
			})
		}
		s.until("the answers", 35*time.Second, func() bool { return unanswered == 0 })
	})
}

// lead has server 0, a puppet, propose a value in round 0.
func (s stage) lead(value *votingpb.Value) {
	frame := &votingpb.Frame{Of: &votingpb.Frame_Proposal{Proposal: &votingpb.Proposal{Value: value}}}
	s.servers[0].orderer.transmit([]order.Frame{{To: group(1, 2, 3), Data: pb.Marshal(frame)}})
}

// nextValue returns a value of server 0's for the next height, with two admissions for each request.
func (s stage) nextValue(requests ...protocols.VerifiedRequest) *votingpb.Value {
	o := s.servers[1].orderer
	metadata := order.Metadata{Height: tendermint.Height(o.height() + 1)}
	history, _ := o.disk.Get(binary.BigEndian.AppendUint64([]byte("\x00history"), o.height()))
	copy(metadata.History[:], history)
	value := order.NewValue(metadata, nil).Proto()
	d := s.oldProposal(0, 0, requests...)
	value.Header = d.GetHeader()
	value.Payload = d.GetPayload()
	return value
}

func TestALyingLeaderCannotFillDisks(t *testing.T) {
	// sharing returns a value whose two requests share admissions, and so leave room for more.
	sharing := func(s stage, more func(used []*pb.Admission) *pb.Admission) *votingpb.Value {
		p := s.entry("P")
		q := s.entry("Q")
		both := []protocols.Digest{p.Request().Digest, q.Request().Digest}
		var used []*pb.Admission
		for _, admitter := range s.servers[:2] {
			used = append(used, order.SignAdmission(s.committee, admitter.key, both))
		}
		value := s.nextValue(p, q)
		value.Header = pb.Marshal(&pb.Admissions{Admissions: append(used, more(used))})
		return value
	}
	for name, value := range map[string]func(s stage, applied protocols.VerifiedRequest) *votingpb.Value{
		"no request": func(s stage, _ protocols.VerifiedRequest) *votingpb.Value { return s.nextValue() },
		"an applied request": func(s stage, applied protocols.VerifiedRequest) *votingpb.Value {
			return s.nextValue(s.entry("P"), applied)
		},
		"a request twice": func(s stage, _ protocols.VerifiedRequest) *votingpb.Value {
			p := s.entry("P")
			return s.nextValue(p, p)
		},
		"an admission twice": func(s stage, _ protocols.VerifiedRequest) *votingpb.Value {
			return sharing(s, func(used []*pb.Admission) *pb.Admission { return used[0] })
		},
		"an admission of nothing in it": func(s stage, _ protocols.VerifiedRequest) *votingpb.Value {
			junk := order.SignAdmission(s.committee, s.servers[0].key, make([]protocols.Digest, 256))
			return sharing(s, func([]*pb.Admission) *pb.Admission { return junk })
		},
		"an unknown field": func(s stage, _ protocols.VerifiedRequest) *votingpb.Value {
			v := s.nextValue(s.entry("P"))
			v.Header = protowire.AppendBytes(protowire.AppendTag(v.Header, 9, protowire.BytesType), make([]byte, 1000))
			return v
		},
		"SmartBFT's form, after its time": func(s stage, _ protocols.VerifiedRequest) *votingpb.Value {
			v := s.nextValue(s.entry("P"))
			v.Metadata = s.oldProposal(2, 0).GetMetadata()
			return v
		},
	} {
		t.Run(name, func(t *testing.T) {
			staged(t, func(s stage) {
				s.puppet(0)
				s.start()
				applied := s.entry("first")
				s.lead(s.nextValue(applied))
				s.reach(1, 1, 2, 3)
				s.lead(value(s, applied))
				s.runFor(time.Second)
				s.expect(s.health(1).Height == 1, "validity: the value was decided")
			})
		})
	}
}

// The leader proposes each large request just before it would lose its turn, and never the victim.
func TestALeaderAndAClientCannotKeepARequestFromBeingWatched(t *testing.T) {
	staged(t, func(s stage) {
		s.puppet(0)
		s.start()
		var large []protocols.VerifiedRequest
		for range 14 {
			large = append(large, s.user().entry(strings.Repeat("x", protocols.MaxRecordSize/2+1)))
			s.hand(large[len(large)-1], 1, 2, 3)
			s.runFor(tickTime)
		}
		victim := s.entry("victim")
		s.hand(victim, 1, 2, 3)
		for _, request := range large {
			for range 4 {
				s.lead(s.nextValue(s.entry("filler")))
				s.runFor(500 * ms)
			}
			s.lead(s.nextValue(request))
			s.runFor(500 * ms)
		}
		s.expect(s.now > 32*time.Second && !s.health(1).Leading, "the scene is not set")
		s.until("the victim", 2*time.Second, func() bool {
			return s.ordering.votes.decidedAt[victim.Request().Digest] > 0
		})
	})
}

const boasted = 1 << 20

// boast has a liar tell a server that it is far ahead.
func (s stage) boast(liar, to identity.Member) {
	frame := &votingpb.Frame{Of: &votingpb.Frame_Report{Report: &votingpb.Report{Stored: boasted}}}
	s.servers[liar].orderer.transmit([]order.Frame{{To: to.Set(), Data: pb.Marshal(frame)}})
}

// The leader claims to be ahead, and keeps each proposal from server 3 until that has asked a correct
// server. So every correct answer comes a moment after the votes have made it needless.
func TestALiarCannotKeepAServerFromFetching(t *testing.T) {
	staged(t, func(s stage) {
		s.servers[0].lieInVoting("")
		s.start()
		s.ordering.rule = func(p packet) fate {
			switch {
			case p.from == 3 && p.to != 0 && p.GetPull() > 0:
				s.after(0, s.deliverLate)
			case p.from != 0 || p.to != 3:
			case p.GetProposal() != nil:
				return delay
			case p.GetVote() == nil && p.GetReport().GetStored() < boasted:
				return lose
			}
			return pass
		}
		for i := range 1200 {
			if i%10 == 0 {
				s.give(fmt.Sprint(i), 0, 1, 2, 3)
			}
			s.boast(0, 3)
			s.runFor(tickTime)
			s.expect(i < 20 || s.health(3).Ready, "progress: server 3 says %+v", s.health(3))
		}
	})
}

// Server 6 gets nothing from the two liars but boasts, so it must fetch every height. The second liar
// keeps quiet until the correct servers have spent much time on answers.
func TestALiarCannotSaveUpTimeToWaste(t *testing.T) {
	scenario(t, 7, func(c *cluster) {
		c.runs = orderersOnly
		s := stage{c.user()}
		s.servers[0].lieInVoting("")
		s.servers[1].lieInVoting("")
		s.start()
		s.losing(func(p packet) bool { return p.from <= 1 && p.to == 6 && p.GetReport().GetStored() < boasted })
		const quiet = 800
		for i := range quiet + 240 {
			s.give(fmt.Sprint(i), 0, 2, 3)
			s.boast(0, 6)
			if i >= quiet {
				s.boast(1, 6)
			}
			s.runFor(tickTime)
			s.expect(i < 20 || s.health(6).Ready, "progress: server 6 says %+v", s.health(6))
		}
	})
}

// Each record that is served is checked against its request's digest, and an empty one is one byte.
func TestAnAnswerToAPullIsBoundedInRecordsToo(t *testing.T) {
	staged(t, func(s stage) {
		s.servers[1].start()
		const heights = 20
		for height := range uint64(heights) {
			s.teach(1, s.oldProposal(height+1, 0, s.entry(make([]string, protocols.MaxRequestRecords)...)))
		}
		longest := 0
		s.losing(func(p packet) bool {
			longest = max(longest, len(p.GetDecisions().GetDecisions()))
			return false
		})
		s.servers[0].start()
		s.reach(heights, 0)
		s.expect(longest == 16, "an answer had %d decisions", longest)
	})
}

func TestFSilentProposersInARowLeaveTheOthersReady(t *testing.T) {
	scenario(t, 19, func(c *cluster) {
		c.runs = orderersOnly
		s := stage{c.user()}
		for _, server := range s.servers[s.committee.F():] {
			server.start()
		}
		s.runFor(time.Second)
		s.appendOrdered(s.entry("P"))
		s.until("the append", 10*time.Second, func() bool {
			s.expect(s.health(18).Ready, "server 18 says %+v", s.health(18))
			return s.open == 0
		})
	})
}
