package sim

import (
	"bytes"
	"encoding/binary"
	"maps"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/change"
	"github.com/bdso-project/bdso/protocols/internal/lineage"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// tricks are a liar's attacks on a change itself.
type tricks uint8

const (
	// withholding keeps signatures, votes and news of a later epoch back.
	withholding tricks = 1 << iota
	// falseStates gives drivers false points, counts and rivals.
	falseStates
	// obliging says that it has reached each stage with nothing, and signs any cut.
	obliging
	falseArchives
	// doubleVotes tells half of the members something else.
	doubleVotes
	allTricks = 1<<iota - 1
)

func (t tricks) has(trick tricks) bool { return t&trick != 0 }

func stateReply(s *pb.ChangeState) *pb.Reply { return &pb.Reply{Of: &pb.Reply_Change{Change: s}} }

func (h *host) falsifyState(order *instruction, reply *pb.Reply) *pb.Reply {
	s := proto.CloneOf(reply.GetChange())
	q := order.query
	if h.tricks.has(obliging) && q.GetStarter() != nil {
		cut, _ := gset.ParsePoint(h.known.committee, q.GetCut())
		s = change.Learn(order.ChangeOrder, h.key, &cut)
		s.Stage, s.CalledOff, s.Point = change.Signed, q.GetNumber()-1, &pb.Point{}
		s.Plan, s.Starter = order.Plan.ID[:], q.GetStarter().GetKey()
	}
	if h.tricks.has(withholding) {
		s.Signature = nil
	}
	if !h.tricks.has(falseStates) {
		return stateReply(s)
	}
	switch h.rng.IntN(8) {
	case 0:
		s.Point = gset.Point{Cut: brb.Cut{{}: 1000}, Height: pick[uint64](h.world, 0, 1000)}.Proto()
	case 1:
		s.Point = &pb.Point{}
	case 2:
		s.CalledOff, s.Spent = s.GetCalledOff()+7, 100
	case 3:
		s.Starter = joinKeys([]*host{h})
	case 4:
		s.Signature = make([]byte, identity.SignatureSize)
	case 5:
		return &pb.Reply{}
	}
	return stateReply(s)
}

func (h *host) falsifyArchive(reply *pb.Reply) *pb.Reply {
	m := proto.CloneOf(reply.GetArchive())
	if m == nil || h.tricks.has(withholding) {
		return nil
	}
	spoil := func(data []byte) {
		if len(data) > 0 {
			data[h.rng.IntN(len(data))] ^= 1
		}
	}
	for _, told := range m.GetDeliveries() { // It says that every leg has landed.
		copy(told, bytes.Repeat([]byte{0xff}, 8))
	}
	switch h.rng.IntN(4) {
	case 0:
		m = &pb.Archive{}
	case 1:
		for _, v := range m.GetVotes() {
			spoil(v.GetDigest())
		}
		for _, data := range slices.Concat(m.GetBatches(), m.GetRequests(), [][]byte{m.GetDecisions()}) {
			spoil(data)
		}
		spoil(m.GetHistories())
		for i, trail := range m.GetCoordinators() { // If it were believed, no true member's vote would count.
			m.Coordinators[i] = append(trail, make([]byte, protocols.DigestSize)...)
		}
	case 2:
		m.Votes = slices.Concat(m.GetVotes(), m.GetVotes())
		m.Histories = append(m.Histories, make([]byte, protocols.DigestSize)...)
		slices.Reverse(m.GetBatches())
		slices.Reverse(m.GetRequests())
	case 3:
		m.Batches, m.Requests = m.GetBatches()[:len(m.GetBatches())/2], m.GetRequests()[:len(m.GetRequests())/2]
	}
	return &pb.Reply{Of: &pb.Reply_Archive{Archive: m}}
}

func (h *host) falsifyVoting(frames []replica.Frame) (sent []replica.Frame) {
	const half = identity.MemberSet(0x5555555555555555)
	for _, f := range frames {
		switch {
		case f.Channel != replica.Change:
		case h.tricks.has(doubleVotes):
			if other := h.contradict(changeFrameIn(f)); other != nil {
				sent = append(sent, replica.Frame{To: f.To & half, Channel: f.Channel, Data: pb.Marshal(other)})
				f.To &^= half
			}
		case h.tricks.has(withholding):
			continue
		}
		sent = append(sent, f)
	}
	return sent
}

// contradict returns a vote for nothing, a proposal to call the attempt off or a false report; or nil.
func (h *host) contradict(frame *votingpb.ChangeFrame) *votingpb.ChangeFrame {
	switch of := frame.GetOf().(type) {
	case *votingpb.ChangeFrame_Vote:
		v := of.Vote.GetVote()
		vote := tendermint.Vote{
			Step: tendermint.Prevote, Height: tendermint.Height(v.GetHeight()), Round: tendermint.Round(v.GetRound()),
		}
		if v.GetPrecommit() {
			vote.Step = tendermint.Precommit
		}
		of.Vote = tendermint.Sign(lineage.Voters(h.known.committee), h.key, vote).Proto()
	case *votingpb.ChangeFrame_Proposal:
		of.Proposal.Value = &votingpb.ChangeValue{Attempt: of.Proposal.GetValue().GetAttempt()}
		of.Proposal.Quorum = nil
	case *votingpb.ChangeFrame_Report:
		of.Report.Round += 100
		of.Report.Decided += pick[uint64](h.world, 0, 1, 1<<64-1)
		of.Report.Joined = true
	default:
		return nil
	}
	return frame
}

// A usurper is a liar that applies an approved plan, and keeps to none of a driver's rules.
type usurper struct {
	*host
	old  *cluster
	plan *replica.Plan
	// It leaves the shunned out of the cut, and orders the rest to hold from the start.
	shunned []*host
	// hoards says that it lets its first attempt be called off, and plays that one's cut in the next.
	hoards bool
	// stalls says that it only ever starts attempts.
	stalls bool
	until  time.Duration

	number     uint64
	starter    *pb.Signature
	states     map[*host]*pb.ChangeState
	cut        *pb.Point
	signatures map[int]*pb.Signature
}

func (u *usurper) run() {
	u.notef("%v usurps %v: shuns %v, hoards %t, stalls %t", u.host, u.plan.ID, u.shunned, u.hoards, u.stalls)
	u.old = u.latest()
	u.states = map[*host]*pb.ChangeState{}
	u.signatures = map[int]*pb.Signature{}
	u.applying++
	u.act()
}

func (u *usurper) act() {
	if u.now > u.until || u.old.next != nil {
		u.applying--
		return
	}
	u.after(2*tickTime, u.act)
	var obedient []*host
	var calledOff uint64
	for _, h := range u.hosts {
		if u.plan.Involves(h.key.Public()) && !slices.Contains(u.shunned, h) {
			obedient = append(obedient, h)
			calledOff = max(calledOff, u.states[h].GetCalledOff())
		}
	}
	if u.number <= calledOff {
		u.begin(calledOff + 1)
		return
	}
	u.chooseCut(obedient)
	q := &pb.ChangeQuery{Plan: u.plan.Proto(), Number: u.number, Starter: u.starter, Hold: !u.stalls, Cut: u.cut}
	send := func() bool {
		query := &pb.Query{Of: &pb.Query_Change{Change: q}}
		return u.instruct(u.old, u.host, query, obedient, u.hear, func(*cluster) {})
	}
	if !u.hoards {
		for _, i := range slices.Sorted(maps.Keys(u.signatures)) {
			q.Signatures = append(q.Signatures, u.signatures[i])
		}
	}
	if !send() {
		q.Signatures = nil
		send()
	}
}

func (u *usurper) begin(number uint64) {
	u.hoards = u.hoards && u.number == 0
	u.number = number
	u.starter = u.signAttempt(u.plan, number)
	u.step()
	u.after(2*tickTime, u.step)
}

func (h *host) signAttempt(plan *replica.Plan, number uint64) *pb.Signature {
	message := binary.BigEndian.AppendUint64(plan.ID[:], number)
	signature := h.key.Sign(identity.PurposeAttempt, plan.Old.Domain(), message)
	return &pb.Signature{Key: joinKeys([]*host{h}), Signature: signature[:]}
}

// chooseCut takes the furthest point of the sound members that obey, once they all hold.
func (u *usurper) chooseCut(obedient []*host) {
	cut := gset.Point{Cut: brb.Cut{}}
	for _, h := range obedient {
		if h.seatIn(u.old) == nil || h.fault != sound {
			continue
		}
		if u.cut != nil || u.states[h].GetStage() < change.Holding {
			return
		}
		point, _ := gset.ParsePoint(u.old.committee, u.states[h].GetPoint())
		cut.Height = max(cut.Height, point.Height)
		for origin, number := range point.Cut {
			cut.Cut[origin] = max(cut.Cut[origin], number)
		}
	}
	u.cut = cut.Proto()
}

func (u *usurper) hear(from *host, reply *pb.Reply) {
	s := reply.GetChange()
	if from.fault == sound {
		u.states[from] = s
	}
	if len(s.GetSignature()) > 0 && u.signatures[from.index] == nil && !from.tricks.has(falseStates) {
		u.signatures[from.index] = &pb.Signature{Key: joinKeys([]*host{from}), Signature: s.GetSignature()}
	}
}

// haunt has the latest epoch's liars play all that was signed in the earlier ones, and vote for the batches.
func (d *dynasty) haunt() {
	c := d.latest()
	for old := d.first; old != c; old = old.next {
		for _, data := range slices.Sorted(maps.Keys(old.sends)) {
			b, err := brb.ParseBatch(c.committee, []byte(data))
			for _, s := range c.servers {
				switch {
				case s.liar == nil:
				case err == nil:
					s.say(c.committee.All(), b, replica.Send, replica.Echo, replica.Ready)
				case d.chance(0.2):
					s.send(s, []replica.Frame{{To: c.committee.All(), Channel: replica.Change, Data: []byte(data)}})
				}
			}
		}
	}
}

// rob has a thief, who holds the key of every member that has been removed, use them in the latest epoch. It votes for
// the legs of a deal, matched or not, starts an attempt and asks for the archive.
func (d *dynasty) rob(b *bargain, promises deal.Promises) { d.robAt(d.latest(), b, promises) }

// robAt brings the legs to a target.
func (d *dynasty) robAt(target *cluster, b *bargain, promises deal.Promises) {
	c := d.latest()
	id := b.terms.ID()
	for old := d.first; old != c; old = old.next {
		for _, h := range old.hosts() {
			if h.seatIn(c) != nil {
				continue
			}
			for leg, l := range b.terms.Legs {
				claimed := pick(d.world, old, old, old, c).committee
				parcel := deal.Parcel{
					Terms: b.terms, Leg: leg, Record: b.records[leg], Promise: promises.Of(b.terms, l.Target),
					Coordinator: claimed, Carrier: h.key.Public(),
					Vote: h.key.Sign(identity.PurposeVote, claimed.Domain(), id[:]),
				}
				for _, s := range target.servers {
					if l.Target == target.committee.ID() {
						s.takeParcel(parcel.Encode(), func(*pb.Reply) {})
					}
				}
			}
			survey := &pb.ArchiveQuery{Of: &pb.ArchiveQuery_Survey{Survey: &pb.Point{}}}
			s := pick(d.world, c.correct()...)
			s.read(h.key.Public(), pb.Marshal(&pb.Query{Of: &pb.Query_Archive{Archive: survey}}), func(r *pb.Reply) {
				d.expect(r.GetRefusal() != nil, "a removed key: %v was given the archive", h)
			})
		}
	}
}
