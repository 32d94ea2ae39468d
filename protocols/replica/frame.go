package replica

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/internal/change"
	"github.com/bdso-project/bdso/protocols/internal/firm"
	"github.com/bdso-project/bdso/protocols/internal/recovery"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A Channel is one kind of traffic between members, on a stream of its own.
type Channel uint8

// The channels.
const (
	Send Channel = iota
	Echo
	Ready
	Progress
	Want
	Supply
	// Channels is how many there are that every release has.
	Channels
	// Change is for changing members. Release cea8ec8 lacks it, so its stream must fail apart from the others.
	Change = Channels
)

var channels = [...]struct {
	protocol string
	maxFrame int
}{
	Send:     {"/bdso/brb/send/1.0.0", brb.MaxBatchSize},
	Echo:     {"/bdso/brb/echo/1.0.0", 64 * maxVotes},
	Ready:    {"/bdso/brb/ready/1.0.0", 64 * maxVotes},
	Progress: {"/bdso/sync/progress/1.0.0", 20 * identity.MaxMembers * brb.MaxIncarnations},
	Want:     {"/bdso/sync/want/1.0.0", 128 * maxWanted},
	Supply:   {"/bdso/sync/supply/1.0.0", supplyBytes + protocols.MaxRequestSize + 16*maxWanted},
	Change:   {"/bdso/members/change/1.0.0", change.MaxFrame},
}

// Protocol returns the channel's libp2p protocol ID.
func (c Channel) Protocol() string { return channels[c].protocol }

// MaxFrame returns the size of the channel's largest frame, in bytes.
func (c Channel) MaxFrame() int { return channels[c].maxFrame }

// A Frame is an encoded message to some members.
type Frame struct {
	To      identity.MemberSet
	Channel Channel
	Data    []byte
}

// A Message is a decoded frame, with all signatures in it checked but those of adds. Only
// [Decode] makes one, so nothing else can reach a [Replica].
type Message struct {
	channel  Channel
	id       uint64
	votes    []brb.Vote
	progress brb.Progress
	digests  []protocols.Digest
	batches  []*brb.Batch
	requests []*protocols.Request
	// asked and allowed are a question and an answer about requests.
	asked, allowed []protocols.Digest
	// doubted and denied are a question and an answer about firm writes.
	doubted, denied firm.Question
	lives           []recovery.Life
	recovering      bool
	congested       bool
	testimony       *recovery.Testimony
	change          *change.Message
	// full marks a Supply with no room for more.
	full bool
	cost int
}

// Cost returns about how many bytes of memory the message takes. That is at most 1.5 MiB more than its frame.
func (m *Message) Cost() int { return m.cost }

// Progress returns what a message on the Progress channel reports.
func (m *Message) Progress() brb.Progress { return m.progress }

// Decode checks a member's frame. It is safe to call from any goroutine, and the
// result keeps data.
func Decode(committee *identity.Committee, channel Channel, data []byte) (*Message, error) {
	if len(data) > channel.MaxFrame() {
		return nil, fmt.Errorf("a frame of %d bytes is too large", len(data))
	}
	m := &Message{channel: channel, cost: len(data)}
	var err error
	switch channel {
	case Send:
		m.batches, err = verifyBatches(committee, data)
	case Echo, Ready:
		err = m.decodeVotes(committee, data)
	case Progress:
		err = m.decodeProgress(committee, data)
	case Want:
		err = m.decodeWant(committee, data)
	case Change:
		m.change, err = change.Decode(committee, data)
	default:
		err = m.decodeSupply(committee, data)
	}
	if err != nil {
		return nil, err
	}
	return m, nil
}

func (m *Message) decodeVotes(committee *identity.Committee, data []byte) error {
	var votes pb.Votes
	if err := pb.Unmarshal(data, &votes, fieldsPerVote*maxVotes); err != nil {
		return err
	}
	var errs [6]error
	m.doubted.Number = firm.Number(votes.GetQuestion())
	m.denied.Number = m.doubted.Number
	m.votes, errs[0] = parseVotes(committee, votes.GetVotes())
	m.lives, errs[1] = recovery.ParseLives(committee, votes.GetLives())
	m.asked, errs[2] = protocols.SplitHashes[protocols.Digest](votes.GetAsked(), maxVotes)
	m.allowed, errs[3] = protocols.SplitHashes[protocols.Digest](votes.GetAllowed(), maxVotes)
	m.doubted.Writes, errs[4] = protocols.SplitHashes[protocols.Digest](votes.GetDoubted(), firm.MaxWrites)
	m.denied.Writes, errs[5] = protocols.SplitHashes[protocols.Digest](votes.GetDenied(), firm.MaxWrites)
	return cmp.Or(errs[:]...)
}

func (m *Message) decodeProgress(committee *identity.Committee, data []byte) (err error) {
	var progress pb.Progress
	if err := pb.Unmarshal(data, &progress, progressFields(committee)); err != nil {
		return err
	}
	m.recovering = progress.GetRecovering()
	m.congested = progress.GetCongested()
	m.lives, err = recovery.ParseLives(committee, progress.GetLives())
	if err != nil {
		return err
	}
	m.progress, err = brb.ParseProgress(committee, &progress)
	return err
}

func progressFields(committee *identity.Committee) int {
	return 4*committee.N()*brb.MaxIncarnations + 8
}

func (m *Message) decodeWant(committee *identity.Committee, data []byte) (err error) {
	var want pb.Want
	if err := pb.Unmarshal(data, &want, fieldsPerVote*maxWanted+2); err != nil {
		return err
	}
	m.id = want.GetId()
	m.votes, err = parseVotes(committee, want.GetBatches())
	if err != nil {
		return err
	}
	m.digests, err = protocols.SplitHashes[protocols.Digest](want.GetRequests(), maxWanted)
	return err
}

// decodeSupply stops at as many records as a full Supply has. Each takes forty bytes once it is decoded, and may
// take one in the frame. The rest can be asked for again.
func (m *Message) decodeSupply(committee *identity.Committee, data []byte) (err error) {
	var supply pb.Supply
	if err := pb.Unmarshal(data, &supply, 2*maxWanted+progressFields(committee)); err != nil {
		return err
	}
	if len(supply.GetLife()) > 0 {
		m.testimony, err = recovery.ParseTestimony(committee, &supply)
		return err
	}
	if len(supply.GetBatches()) > maxWanted || len(supply.GetRequests()) > maxWanted {
		return errors.New("a supply has more than can be asked for")
	}
	m.id = supply.GetId()
	records := 0
	for _, data := range supply.GetRequests() {
		if records >= supplyRecords {
			break
		}
		// An add is stored at f+1 endorsements, and so a correct server has checked its signature.
		// This one does so only if it has to judge the add itself.
		request, err := protocols.ParseRequest(data)
		if err == nil && request.Kind != protocols.KindAdd {
			err = request.Verify(committee.ID())
		}
		if err != nil {
			return err
		}
		m.requests = append(m.requests, request)
		records += len(request.IDs)
	}
	m.full = len(data) >= supplyBytes || records >= supplyRecords
	m.cost += decodedRecord * records
	m.batches, err = verifyBatches(committee, supply.GetBatches()...)
	return err
}

func verifyBatches(committee *identity.Committee, encoded ...[]byte) ([]*brb.Batch, error) {
	batches := make([]*brb.Batch, len(encoded))
	for i, data := range encoded {
		var err error
		batches[i], err = brb.VerifyBatch(committee, data)
		if err != nil {
			return nil, err
		}
	}
	return batches, nil
}

func parseVotes(committee *identity.Committee, encoded []*pb.Vote) ([]brb.Vote, error) {
	votes := make([]brb.Vote, len(encoded))
	for i, v := range encoded {
		slot, err := brb.ParseSlot(committee, v.GetSlot())
		if err != nil || len(v.GetDigest()) != protocols.DigestSize {
			return nil, errors.New("a vote is malformed")
		}
		votes[i] = brb.Vote{Slot: slot, Digest: protocols.Digest(v.GetDigest())}
	}
	return votes, nil
}

func votesProto(votes []brb.Vote) []*pb.Vote {
	out := make([]*pb.Vote, len(votes))
	for i := range votes {
		out[i] = &pb.Vote{Slot: votes[i].Slot.Proto(), Digest: votes[i].Digest[:]}
	}
	return out
}

// VoteFrames encodes votes for the Echo or the Ready channel.
func VoteFrames(to identity.MemberSet, channel Channel, votes []brb.Vote) []Frame {
	return voteFrames(to, channel, votes, nil)
}

func voteFrames(to identity.MemberSet, channel Channel, votes []brb.Vote, lives []byte) (frames []Frame) {
	for some := range slices.Chunk(votes, maxVotes-1) { // The lives take the fields of one.
		frames = append(frames, Frame{to, channel, pb.Marshal(&pb.Votes{Votes: votesProto(some), Lives: lives})})
	}
	return frames
}
