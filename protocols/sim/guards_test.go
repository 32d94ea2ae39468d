package sim

import (
	"fmt"
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/gset"
	"github.com/bdso-project/bdso/protocols/internal/fixture"
	"github.com/bdso-project/bdso/protocols/internal/pool"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/liar"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/receipt"
	"github.com/bdso-project/bdso/protocols/replica"
)

// A lone replica is member 0's, and its peers are the test. Its rules allow everything unless the test says otherwise.
type lone struct {
	*replica.Replica
	disk *disk
}

func newLone(change func(*replica.Config)) lone {
	d := newDisk(newTable())
	c := replica.Config{
		Committee: four.Committee, Key: four.Keys[0], Access: liar.AllowAll{}, Budgets: tightBudgets, Storage: d,
	}
	if change != nil {
		change(&c)
	}
	return lone{fixture.Must(replica.New(c)), d}
}

func (l lone) hear(from identity.Member, channel replica.Channel, data []byte) {
	l.Step(from, fixture.Must(replica.Decode(four.Committee, channel, data)))
}

func (l lone) hearVotes(channel replica.Channel, b *brb.Batch, from ...identity.Member) {
	for _, member := range from {
		l.hear(member, channel, replica.VoteFrames(0, channel, []brb.Vote{b.Vote()})[0].Data)
	}
}

// said returns the frames of one channel that it sends in its next turn.
func (l lone) said(channel replica.Channel) []replica.Frame {
	return slices.DeleteFunc(fixture.Must(l.Flush()).Frames, func(f replica.Frame) bool { return f.Channel != channel })
}

// deliver has a member's batch decided, and supplies what it names.
func (l lone) deliver(slot brb.Slot, r protocols.VerifiedRequest) {
	b := batchOf(slot, r)
	l.hear(slot.Member, replica.Send, b.Bytes)
	l.hearVotes(replica.Ready, b, 1, 2, 3)
	l.supply(r)
}

// supply answers whatever it asks for in its next turn with one request.
func (l lone) supply(r protocols.VerifiedRequest) {
	for _, f := range l.said(replica.Want) {
		var want pb.Want
		fixture.Must(0, proto.Unmarshal(f.Data, &want))
		for holder := range f.To.Members() {
			l.hear(holder, replica.Supply,
				pb.Marshal(&pb.Supply{Id: want.GetId(), Requests: [][]byte{r.Request().Bytes}}))
		}
	}
}

func batchOf(slot brb.Slot, r protocols.VerifiedRequest) *brb.Batch {
	return brb.SignBatch(four.Keys[slot.Member], four.ID(), slot, []protocols.Digest{r.Request().Digest}, nil)
}

// seconds reports whether it comes to endorse a request that one member has.
func (l lone) seconds(r protocols.VerifiedRequest) bool {
	l.deliver(brb.Origin{Member: 3}.At(1), r)
	for range protocols.TicksPerSecond - 1 {
		for from := identity.Member(1); from < 3; from++ {
			l.hear(from, replica.Progress, nil)
		}
		l.Tick()
		if len(l.said(replica.Send)) > 0 {
			return true
		}
	}
	return false
}

func anAdd(text string) protocols.VerifiedRequest {
	return four.Request(protocols.Header{Kind: protocols.KindAdd, Name: "s"}, text)
}

// acceptanceOf returns the first party's of a deal with two legs, with or without the cluster's promise.
func acceptanceOf(label string, record []byte, promised bool, helpers *deal.Helpers) protocols.VerifiedRequest {
	into := protocols.Object{Kind: protocols.KindAdd, Name: "s"}
	leg := deal.Leg{
		Party: fixture.Client.Public(), Target: four.ID(), Into: into, Record: protocols.IDOf(record),
		Size: uint32(len(record)),
	}
	a := deal.Acceptance{
		Terms: &deal.Terms{Label: label, Coordinator: four.ID(), Legs: []deal.Leg{leg, leg}, Helpers: helpers},
	}
	fixture.Must(0, a.Terms.Seal())
	id := a.Terms.ID()
	for member := 0; promised && member < four.Quorum(); member++ {
		signature := four.Keys[member].Sign(deal.Coordinate, four.ID(), id[:])
		a.Promises.Coordinator = slices.Concat(a.Promises.Coordinator, []byte{byte(member)}, signature[:])
	}
	return fixture.Must(a.Sign(fixture.Client, record))
}

func TestAServerEndorsesNothingThatMustComeAnotherWay(t *testing.T) {
	into := protocols.Object{Kind: protocols.KindAdd, Name: "s"}
	leg := fixture.Must(protocols.LegRequest(protocols.LegID{}, fixture.Client.Public(), into, []byte("r")))
	helpers := &deal.Helpers{Set: "board", Keys: []identity.PublicKey{four.Key(1)}}
	for what, r := range map[string]protocols.VerifiedRequest{
		"a leg with no votes":        fixture.Must(protocols.VerifyRequest(four.ID(), leg.Bytes)),
		"an ordered append":          four.Request(protocols.Header{Kind: protocols.KindOrder, Name: "l"}, "entry"),
		"an unpromised acceptance":   acceptanceOf("", []byte("r"), false, nil),
		"an acceptance for helpers":  acceptanceOf("", []byte("r"), true, helpers),
		"an acceptance past its key": acceptanceOf("", make([]byte, tightBudgets.Client), true, nil),
	} {
		fixture.Expect(t, newLone(nil).Submit(r) != nil, what+" was taken from a client")
		fixture.Expect(t, !newLone(nil).seconds(r), what+" was taken from a member")
	}
	good := acceptanceOf("", []byte("r"), true, nil)
	fixture.Expect(t, newLone(nil).Submit(good) == nil && newLone(nil).seconds(good), "a good acceptance was not taken")
}

func TestEndorsementsDoNotPutAnOrderedAppendInASet(t *testing.T) {
	l := newLone(nil)
	r := four.Request(protocols.Header{Kind: protocols.KindOrder, Name: "l"}, "entry")
	l.deliver(brb.Origin{Member: 1}.At(1), r)
	l.deliver(brb.Origin{Member: 2}.At(1), r)
	l.said(replica.Send)
	fixture.Expect(t, !state.NewView(l.disk).Has("l", r.Request().IDs[0]), "it is in the set")
}

func TestABatchIsItsMembersEchoOnlyFromThatMembersLatestLife(t *testing.T) {
	for what, c := range map[string]struct {
		from         identity.Member
		wiped, ready bool
	}{
		"its own":           {from: 3, ready: true},
		"one passed on":     {from: 0},
		"an earlier life's": {from: 3, wiped: true},
	} {
		l := newLone(nil)
		b := firstBatchOf(3, 'a')
		if c.wiped {
			l.hear(3, replica.Progress, pb.Marshal(&pb.Progress{Lives: machineOf(3, 1, true).Lives()}))
		}
		l.hear(c.from, replica.Send, b.Bytes)
		l.hearVotes(replica.Echo, b, 1, 2)
		fixture.Expect(t, (len(l.said(replica.Ready)) > 0) == c.ready, what+" counted wrongly")
	}
}

func TestAServerThatKnowsItWasWipedNeitherEchoesNorSendsWhatItHadQueued(t *testing.T) {
	l := newLone(nil)
	r := anAdd("x")
	l.Submit(r)
	l.hear(1, replica.Send, firstBatchOf(0, 'a').Bytes)
	l.hear(3, replica.Send, batchOf(brb.Origin{Member: 3}.At(1), r).Bytes)
	for range 5 {
		for _, f := range fixture.Must(l.Flush()).Frames {
			fixture.Expect(t, f.Channel != replica.Send && f.Channel != replica.Echo,
				"it spoke before it had recovered")
		}
		l.Tick()
	}
}

func TestAPinnedSlotGetsNoOtherEcho(t *testing.T) {
	r := anAdd("x")
	b := batchOf(brb.Origin{Member: 3}.At(1), r)
	l := newLone(func(c *replica.Config) { state.New(c.Storage).SavePin(firstBatchOf(3, 'a').Vote()) })
	l.Submit(r)
	l.hear(3, replica.Send, b.Bytes)
	l.hearVotes(replica.Echo, b, 1)
	fixture.Expect(t, len(l.said(replica.Ready)) == 0, "it counted an echo of its own")
}

func TestASupplyBringsOnlyWhatWasAskedFor(t *testing.T) {
	l := newLone(nil)
	decided := firstBatchOf(3, 'a')
	unasked := firstBatchOf(0, 'b')
	l.hearVotes(replica.Ready, decided, 1, 2)
	for _, f := range l.said(replica.Want) {
		for holder := range f.To.Members() {
			l.hear(holder, replica.Supply, pb.Marshal(&pb.Supply{Id: 1, Batches: [][]byte{unasked.Bytes}}))
		}
	}
	fixture.Expect(t, !fixture.Must(l.Flush()).Reborn, "it acted on a batch that it had not asked for")
}

func TestAnOrderedRequestIsAppliedOnce(t *testing.T) {
	s := replica.NewSequence(newDisk(newTable()))
	r := four.Request(protocols.Header{Kind: protocols.KindOrder, Name: "l"}, "entry").Request()
	_, first := s.Apply([]*protocols.Request{r, r}, nil)
	_, second := s.Apply([]*protocols.Request{r}, nil)
	fixture.Expect(t, first == 1 && second == 0, fmt.Sprint("it added ", first, " and ", second, " entries"))
}

func TestALegCostsItsPartyNothingAndAStuckRequestCountsOnce(t *testing.T) {
	l := newLone(nil)
	into := protocols.Object{Kind: protocols.KindAdd, Name: "s"}
	most := make([]byte, tightBudgets.Client*2/3)
	l.SubmitLeg(fixture.Must(protocols.LegRequest(protocols.LegID{}, fixture.Client.Public(), into, most)))
	fixture.Expect(t, l.Submit(anAdd(string(most))) == nil, "the leg was charged to its party")

	bucket := pool.Bucket{Size: tightBudgets.Client, Drain: tightBudgets.Refill}
	p := pool.Load(state.New(newDisk(newTable())), four.Committee, 0, bucket, bucket)
	r := anAdd("x").Request()
	e := p.Add(r)
	p.Allow(e)
	p.Park(e)
	p.Unpark(e, r)
	fixture.Expect(t, p.KeyHasRoom(r.Author, bucket.Size-r.Cost()), "a request that came back was charged twice")
}

func TestAServerSignsOnlyWhatItHasStoredAndShowsOnlyWhatMayBeSeen(t *testing.T) {
	l := newLone(nil)
	entry := four.Request(protocols.Header{Kind: protocols.KindAppend, Name: "l", First: 1}, "entry")
	accepted := acceptanceOf("", []byte("r"), true, nil)
	for number, r := range []protocols.VerifiedRequest{anAdd("x"), entry, accepted} {
		for member := identity.Member(1); member < 4; member++ {
			l.deliver(brb.Origin{Member: member}.At(uint64(number+1)), r)
		}
	}
	l.said(replica.Send)
	var access rules
	reader := replica.Reader{
		Committee: four.Committee, Key: four.Keys[0], Access: &access, Caller: four.Key(1), PageSize: 9,
	}
	answer := func(query []byte) *pb.Reply {
		return fixture.Must(reader.Answer(l.disk, fixture.Must(replica.ParseQuery(query))))
	}
	signs := func(c receipt.Claim) bool {
		return answer(receipt.NewAttest(four.Committee, []receipt.Claim{c}).Ask(0)).GetSignatures() != nil
	}
	x := protocols.IDOf([]byte("x"))
	id := entry.Request().IDs[0]
	ledger := entry.Request().Object()
	dealID := fixture.Must(deal.AcceptanceIn(four.ID(), accepted.Request())).Terms.ID()
	showsDeal := func() bool {
		return answer(deal.NewInquiry(four.Committee, dealID, nil, false).Ask(0)).GetDeal() != nil
	}
	inSet := receipt.Claim{Kind: receipt.KindSet, Name: "s", Record: x}
	fixture.Expect(t, !signs(inSet) && !showsDeal(), "a key with no rights was served")

	access.allow(reader.Caller, "s", protocols.Write)
	access.allow(reader.Caller, "l", protocols.Read)
	fixture.Expect(t, signs(inSet) && signs(receipt.ClaimOf(ledger, 1, id)) && showsDeal(), "a key with rights was not")
	for what, c := range map[string]receipt.Claim{
		"a missing record":   {Kind: receipt.KindSet, Name: "s", Record: id},
		"another entry":      receipt.ClaimOf(ledger, 1, x),
		"an entry to come":   receipt.ClaimOf(ledger, 2, id),
		"an unknown deal":    {Kind: receipt.KindDeal},
		"an unfinished deal": {Kind: receipt.KindDeal, Deal: dealID},
	} {
		fixture.Expect(t, !signs(c), "it signed "+what)
	}
	scope := &pb.Scope{Of: &pb.Scope_Names{Names: &pb.Empty{}}}
	names := answer(pb.Marshal(&pb.Query{Of: &pb.Query_Page{Page: &pb.PageQuery{Scope: scope}}})).GetPage()
	fixture.Expect(t, len(names) == gset.KeyWidth(scope), "it lists other names than the one that the key may read")
}

func TestAnAppendIsNotSecondedBeforeTheEntryThatItFollows(t *testing.T) {
	for first, want := range map[uint64]bool{1: true, 2: false} {
		r := four.Request(protocols.Header{Kind: protocols.KindAppend, Name: "l", First: first}, "entry")
		fixture.Expect(t, newLone(nil).seconds(r) == want, fmt.Sprint("wrong for entry ", first))
	}
}

func TestALiarsOwnWordDoesNotMakeItsJunkFree(t *testing.T) {
	l := newLone(func(c *replica.Config) { c.Access = new(rules) })
	r := anAdd("junk")
	l.hear(3, replica.Send, batchOf(brb.Origin{Member: 3}.At(1), r).Bytes)
	for range protocols.TicksPerSecond {
		l.supply(r)
		l.hear(3, replica.Echo, pb.Marshal(&pb.Votes{Allowed: r.Request().Digest[:]}))
		l.Tick()
	}
	debt := state.NewView(l.disk).Debts(four.Committee).Members[3].Bytes
	fixture.Expect(t, debt == r.Request().Cost(), fmt.Sprint("it owes ", debt))
}

func TestOnlyTheFirstCopyOfAnAcceptanceIsKept(t *testing.T) {
	l := newLone(nil)
	first := acceptanceOf("", []byte("r"), true, nil)
	for number, r := range []protocols.VerifiedRequest{first, acceptanceOf("", []byte("r"), false, nil)} {
		l.deliver(brb.Origin{Member: 1}.At(uint64(number+1)), r)
		l.deliver(brb.Origin{Member: 2}.At(uint64(number+1)), r)
	}
	l.said(replica.Send)
	id := fixture.Must(deal.AcceptanceIn(four.ID(), first.Request())).Terms.ID()
	kept, _, err := replica.StoredAcceptance(l.disk, four.ID(), protocols.LegID{Deal: id})
	fixture.Expect(t, err == nil && kept.Promises.Coordinator != nil, "a later copy took its promises away")
}
