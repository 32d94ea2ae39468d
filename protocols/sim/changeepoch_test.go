package sim

import (
	"testing"
	"time"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// aliasAfterAChange stores a request in epoch 0, and goes on to epoch 1 with the same members. It returns the member
// that lies, and a digest of no request, which differs from the stored one's in one bit.
func (r *reign) aliasAfterAChange() (*server, protocols.Digest) {
	h := r.hosts
	h[3].setFault(lying, "", 0)
	r.start().runFor(time.Second)
	request := client{r.first, r.user}.request("s", "a")
	for _, s := range r.first.servers {
		s.take(request)
	}
	r.runFor(time.Second)
	r.demand(proposal{members: h})
	r.runFor(time.Second)
	alias := request.Request().Digest
	alias[3] ^= 1
	return h[3].server, alias
}

func TestAWantOfAnUnknownDigestStopsNoServerAfterAChange(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		liar, alias := r.aliasAfterAChange()
		want := pb.Marshal(&pb.Want{Id: 1, Requests: alias[:]})
		liar.send(liar, []replica.Frame{{To: liar.committee.All(), Channel: replica.Want, Data: want}})
		r.runFor(time.Second)
		r.conclude()
	})
}

func TestALearnersWantOfAnUnknownDigestIsNoDamage(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		liar, alias := r.aliasAfterAChange()
		q := &pb.ArchiveQuery{Epoch: 1, Of: &pb.ArchiveQuery_Want{Want: &pb.Want{Requests: alias[:]}}}
		frame := pb.Marshal(&pb.Query{Of: &pb.Query_Archive{Archive: q}})
		var answer *pb.Archive
		r.hosts[0].server.read(liar.key.Public(), frame, func(reply *pb.Reply) { answer = reply.GetArchive() })
		r.runFor(time.Second)
		r.expect(answer != nil && len(answer.GetRequests()) == 0, "it was answered with %v", answer)
	})
}

// endorseAlias has the liar broadcast a batch that names that digest, and stop.
func (r *reign) endorseAlias() brb.Origin {
	liar, alias := r.aliasAfterAChange()
	liar.host.die()
	origin := brb.Origin{Member: liar.id}
	b := brb.SignBatch(liar.key, liar.committee.Domain(), origin.At(1), []protocols.Digest{alias}, nil)
	liar.say(liar.committee.All(), b, replica.Send, replica.Echo, replica.Ready)
	r.runFor(time.Second)
	return origin
}

func TestABatchOfAnUnknownDigestIsNotDeliveredAfterAChange(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		origin := r.endorseAlias()
		r.expect(r.hosts[0].server.delivered(origin) == 0, "validity: a batch is delivered whose request nobody holds")
	})
}

// replaceAfterARecovery replaces host 3, which is dead and is the only fault: host 2 has said that it has recovered.
func (r *reign) replaceAfterARecovery() {
	h := r.hosts
	h[3].die()
	r.heal()
	r.add(gset.WaitVisible)
	r.runFor(10 * time.Second)
	r.apply(r.approve(proposal{members: append(r.newcomers(1), h[:3]...), absent: h[3:4]}), h[0])
	r.runFor(2 * time.Second)
	r.expect(r.first.next != nil || h[0].server.hold.Attempt == 1, "the scene is not set")
	r.awaitCalm(10 * time.Minute)
}

func TestAChangeEndsIfAWitnessOfARecoveryHasSentNoReport(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		h := r.hosts
		h[3].setFault(unreliable, "", 0)
		r.start().add(gset.WaitVisible)
		r.runFor(time.Second)
		wiped, faulty := h[2].server, h[3].server
		r.first.drop = func(from, _ identity.Member, on replica.Channel) bool {
			return from == faulty.id && on == replica.Change
		}
		h[2].loseDisks()
		wiped.awaitRecovery()
		r.runFor(10 * time.Second)
		r.replaceAfterARecovery()
	})
}

func TestAChangeEndsIfAWitnessOfARecoveryDiesJustAfterIt(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		h := r.hosts
		h[3].setFault(unreliable, "", 0)
		r.start().add(gset.WaitVisible)
		r.runFor(time.Second)
		wiped := h[2].server
		h[2].loseDisks()
		wiped.awaitRecovery()
		r.replaceAfterARecovery()
	})
}

func TestAMemberRecoversOnlyOnceItKnowsHowEachAttemptEnded(t *testing.T) {
	changeScenario(t, 4, func(r *reign) {
		h := r.hosts
		r.start().add(gset.WaitVisible)
		r.runFor(time.Second)
		opening := h[0].opening(r.approve(proposal{members: h}), 1, false)
		h[0].server.input(func() { h[0].server.replica.Obey(opening, func(*pb.Reply) {}) })
		r.runFor(time.Second)
		r.awaitCalm(callingOff)
		wiped := h[2].server
		r.first.drop = func(_, to identity.Member, on replica.Channel) bool {
			return to == wiped.id && on == replica.Change
		}
		h[2].loseDisks()
		r.runFor(10 * time.Second)
		r.expect(wiped.recovery.Recovering, "one vote: it has recovered, and could vote again in the first attempt")
		r.heal()
		wiped.awaitRecovery()
		r.demand(proposal{members: h})
	})
}
