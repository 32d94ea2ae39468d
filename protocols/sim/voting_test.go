package sim

import (
	"encoding/binary"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/order"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/pb"
)

// votingHistory is all that correct servers have voted and decided. The checks on it use none of the
// production code's counting, and take every faulty server to have signed everything.
type votingHistory struct {
	cast     map[ballot]map[identity.Member]protocols.Digest
	proposed map[ballot]protocols.Digest
	// locks has each server's last precommit for a value, at each height.
	locks map[seat]lock
	// certifiable has the value, at each height, for which a certificate could be put together.
	certifiable map[uint64]protocols.Digest
	// decided has the digests of each height's requests, and decidedAt the height of each request.
	decided   map[uint64]string
	decidedAt map[protocols.Digest]uint64
	// allowed has the requests that some correct server has let in.
	allowed map[protocols.Digest]*protocols.Request
	// sitsOut is the last height that any member has said that it sits out.
	sitsOut uint64
	// mayFork is set by scenarios that begin with a fork.
	mayFork bool
}

// A ballot is one occasion to vote.
type ballot struct {
	height    uint64
	round     uint32
	precommit bool
}

type seat struct {
	member identity.Member
	height uint64
}

type lock struct {
	round  uint32
	digest protocols.Digest
}

func newVotingHistory() votingHistory {
	return votingHistory{
		cast:        map[ballot]map[identity.Member]protocols.Digest{},
		proposed:    map[ballot]protocols.Digest{},
		locks:       map[seat]lock{},
		certifiable: map[uint64]protocols.Digest{},
		decided:     map[uint64]string{},
		decidedAt:   map[protocols.Digest]uint64{},
		allowed:     map[protocols.Digest]*protocols.Request{},
	}
}

// couldWin reports whether the votes cast so far, and the faulty servers', make a quorum for a value.
func (c *cluster) couldWin(b ballot, digest protocols.Digest) bool {
	votes := 0
	for _, s := range c.servers {
		if cast, voted := c.ordering.votes.cast[b][s.id]; s.orderer.faulty() || voted && cast == digest {
			votes++
		}
	}
	return 2*votes > c.committee.N()+c.committee.F()
}

// checkFrame sees each frame of a correct server's, once the server could send it.
func (o *orderer) checkFrame(f order.Frame) {
	o.expect(len(f.Data) <= order.MaxFrame, "server %d sent a frame of %d bytes", o.id, len(f.Data))
	frame := frameIn(f)
	if vote := frame.GetVote().GetVote(); vote != nil {
		o.checkVote(vote)
	}
	if p := frame.GetProposal(); p != nil {
		value, _ := order.ParseValue(o.committee, p.GetValue())
		b := ballot{height: uint64(value.Height), round: p.GetRound()}
		before, proposed := o.ordering.votes.proposed[b]
		o.expect(!proposed || before == value.Digest(), "one vote: there are two proposals for %+v", b)
		o.ordering.votes.proposed[b] = value.Digest()
	}
}

func (o *orderer) checkVote(vote *votingpb.Vote) {
	h := &o.ordering.votes
	b := ballot{vote.GetHeight(), vote.GetRound(), vote.GetPrecommit()}
	digest := protocols.Digest(vote.GetDigest())
	if before, voted := h.cast[b][o.id]; voted {
		o.expect(before == digest, "one vote: server %d voted both %v and %v in %+v", o.id, before, digest, b)
		return
	}
	o.notef("server %d votes %v in %+v", o.id, digest, b)
	if h.cast[b] == nil {
		h.cast[b] = map[identity.Member]protocols.Digest{}
	}
	h.cast[b][o.id] = digest
	switch {
	case digest == protocols.Digest{}:
	case b.precommit:
		o.checkPrecommit(b, digest)
	default:
		o.checkPrevote(b, digest)
	}
}

func (o *orderer) checkPrevote(b ballot, digest protocols.Digest) {
	held, locked := o.ordering.votes.locks[seat{o.id, b.height}]
	if !locked || held.digest == digest {
		return
	}
	for round := held.round; round < b.round; round++ {
		if o.couldWin(ballot{b.height, round, false}, digest) {
			return
		}
	}
	o.failf("locking: server %d prevoted %v in %+v, with no polka since its lock %+v", o.id, digest, b, held)
}

func (o *orderer) checkPrecommit(b ballot, digest protocols.Digest) {
	h := &o.ordering.votes
	o.expect(o.couldWin(ballot{b.height, b.round, false}, digest),
		"quorum: server %d precommitted in %+v with too few prevotes", o.id, b)
	h.locks[seat{o.id, b.height}] = lock{b.round, digest}
	if !o.couldWin(b, digest) {
		return
	}
	other, exists := h.certifiable[b.height]
	o.expect(!exists || other == digest, "certificates: height %d has them for both %v and %v", b.height, other, digest)
	h.certifiable[b.height] = digest
}

func storedHeight(t *table) uint64 {
	if value, found := t.Get([]byte("\x00height")); found {
		return binary.BigEndian.Uint64(value)
	}
	return 0
}

func (o *orderer) storedDecision(height uint64) *votingpb.Decision {
	value, _ := o.disk.synced.Get(binary.BigEndian.AppendUint64([]byte("\x00decision"), height))
	d := new(votingpb.Decision)
	o.expect(proto.Unmarshal(value, d) == nil, "decision %d cannot be read", height)
	return d
}

func (o *orderer) checkDecision(height uint64) {
	h := &o.ordering.votes
	d := o.storedDecision(height)
	o.notef("server %d decides height %d", o.id, height)
	if d.GetPrecommits() != nil {
		o.checkCertificate(height, d.GetPrecommits())
	}
	if first, known := h.decided[height]; known {
		o.expect(h.mayFork || first == string(d.GetPayload()), "agreement: server %d has other requests at height %d",
			o.id, height)
		return
	}
	h.decided[height] = string(d.GetPayload())
	// SmartBFT's own values, and one in their form just after, need not meet today's rules.
	if d.GetMetadata()[0] != 0 {
		afterSmartBFT := height == 1 || o.storedDecision(height-1).GetPrecommits() == nil
		o.expect(afterSmartBFT, "validity: height %d has a value in SmartBFT's form", height)
		return
	}
	o.expect(len(d.GetPayload()) > 0 || height <= h.sitsOut, "validity: height %d has no request", height)
	for digest := range slices.Chunk(d.GetPayload(), protocols.DigestSize) {
		r := h.allowed[protocols.Digest(digest)]
		o.expect(r != nil, "validity: height %d has a request that no correct server allowed", height)
		o.expect(h.decidedAt[r.Digest] == 0, "validity: height %d repeats a request", height)
		h.decidedAt[r.Digest] = height
		if r.Leg != nil {
			o.checkLeg(r)
		}
	}
}

func (o *orderer) checkCertificate(height uint64, q *votingpb.Quorum) {
	b := ballot{height, q.GetVote().GetRound(), true}
	digest := protocols.Digest(q.GetVote().GetDigest())
	o.expect(o.couldWin(b, digest), "one round: server %d decided with too few precommits in %+v", o.id, b)
	for signer := range identity.MemberSet(q.GetSigners()).Members() {
		genuine := o.servers[signer].orderer.faulty() || o.ordering.votes.cast[b][signer] == digest
		o.expect(genuine, "one round: server %d decided on a precommit that %d did not cast in %+v", o.id, signer, b)
	}
}

// checkOutcome demands that a correct server says "stored" only of what it has synced at that index.
func (o *orderer) checkOutcome(r *protocols.Request, reply *pb.Reply) {
	stored := reply.GetStored()
	if stored == nil || o.liar != nil {
		return
	}
	ids := r.IDs
	if stored.GetPartial() > 0 {
		ids = ids[:stored.GetPartial()]
	}
	view := state.NewView(o.disk.synced)
	for i, e := range view.Entries(r.Object(), stored.GetFirst(), stored.GetFirst()+uint64(len(ids))-1) {
		o.expect(e.ID == ids[i], "acknowledgement: server %d does not have the record at index %d", o.id,
			stored.GetFirst()+uint64(i))
	}
}

// entries returns the texts in the server's ordered ledger.
func (o *orderer) entries() (texts []string) {
	view := state.NewView(o.disk.synced)
	for _, e := range view.Entries(orderedLedger, 1, view.Head(orderedLedger).Length) {
		texts = append(texts, string(view.RequestAt(e.Place).Bytes[e.Span.Offset:][:e.Span.Size]))
	}
	return texts
}

var orderedLedger = protocols.Object{Kind: protocols.KindOrder, Name: "l"}
