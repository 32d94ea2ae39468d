package order

import (
	"encoding/binary"
	"errors"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/change"
	"github.com/bdso-project/bdso/protocols/internal/lineage"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/pb"
)

// The chain runs on through every epoch. Only the voting starts afresh.

// baseOf returns the height at which a committee's epoch began.
func baseOf(committee *identity.Committee) tendermint.Height {
	return tendermint.Height(lineage.SuccessionOf(committee).GetCut().GetHeight())
}

// deciders returns the committee that a height is for, of those up to the latest.
func deciders(latest *identity.Committee, height tendermint.Height) *identity.Committee {
	for latest.Epoch() > 0 && height <= baseOf(latest) {
		latest = latest.At(latest.Epoch() - 1)
	}
	return latest
}

func (a *archive) epoch() identity.Epoch {
	value, found := a.storage.Get([]byte(epochKey))
	if len(value) == 4 {
		return identity.Epoch(binary.BigEndian.Uint32(value))
	}
	if found {
		a.damaged([]byte(epochKey))
	}
	return 0
}

func (c *chain) enter(e identity.Epoch) {
	if c.epoch() >= e {
		return
	}
	c.writer.Set([]byte(epochKey), binary.BigEndian.AppendUint32(nil, uint32(e)))
	for _, key := range []string{votingKey, validKey, boundKey, lifeKey} {
		c.writer.Delete([]byte(key))
	}
}

// SetHold passes on what a change of members demands.
func (m *Machine) SetHold(hold change.Hold) {
	if hold != m.hold {
		m.hold = hold
		m.follower.catchingUp = hold.Stops
		m.sendReports()
	}
}

// A Learner stores decisions that others vouch for, with no vote.
type Learner struct {
	committee *identity.Committee
	chain     *chain
}

// NewLearner returns the learner of a storage, given the latest committee.
func NewLearner(c Config) *Learner {
	l := &Learner{c.Committee, openChain(c.Committee, c.Storage)}
	l.chain.state.KeepTimes(c.Clock)
	return l
}

// Height returns how many decisions are stored.
func (l *Learner) Height() uint64 { return uint64(l.chain.height) }

// Err returns the first failure of the storage.
func (l *Learner) Err() error { return l.chain.err() }

// Lacks returns how many of the earlier epochs' decisions are not stored.
func (l *Learner) Lacks() uint64 { return max(uint64(baseOf(l.committee)), l.Height()) - l.Height() }

// HoldsMore reports whether a decision is stored that came too late for its epoch.
func (l *Learner) HoldsMore() bool {
	e := l.chain.epoch()
	return e < l.committee.Epoch() && l.chain.height > baseOf(l.committee.At(e+1))
}

// fullAnswer is the least size of a correct answer that leaves decisions out. It keeps a liar from dripping them.
const fullAnswer = maxValueRecords

// A Lesson is the next decisions, checked.
type Lesson []decision

// Check reads an answer to a pull. Histories are the hashes that the next heights must have.
func (l *Learner) Check(encoded []byte, histories []protocols.Digest) (lesson Lesson, _ error) {
	const errWrong protocols.CorruptError = "it sent decisions that the others do not have"
	var answer votingpb.Decisions
	err := pb.Unmarshal(encoded, &answer, maxFields)
	count := len(answer.GetDecisions())
	if err != nil || count == 0 {
		return nil, errTooFew
	}
	history := l.chain.history
	for i, m := range answer.GetDecisions()[:min(len(histories), count)] {
		height := l.chain.height + tendermint.Height(i+1)
		d, err := verifyDecision(deciders(l.committee, height), m)
		if err != nil || d.Height != height {
			return nil, errWrong
		}
		requests, err := d.Requests()
		history = nextHistory(history, joinDigests(requests))
		if err != nil || history != histories[i] {
			return nil, errWrong
		}
		lesson = append(lesson, d)
	}
	if count < len(histories) && lesson.size() < fullAnswer {
		return nil, errTooFew
	}
	return lesson, nil
}

var errTooFew = errors.New("it did not send the decisions that were asked for")

// size counts only the bytes that were checked.
func (l Lesson) size() (bytes int) {
	for _, d := range l {
		bytes += proto.Size(d.encoded) + proto.Size(&votingpb.Decision{Commits: d.commits, Precommits: d.precommits})
	}
	return bytes
}

// Learn stores a lesson.
func (l *Learner) Learn(lesson Lesson) {
	for _, d := range lesson {
		l.chain.enter(deciders(l.committee, d.Height).Epoch())
		l.chain.extend(d, func(protocols.Digest) bool { return false })
	}
}

// Histories returns the hashes of the stored histories that follow a height, end to end.
func Histories(storage protocols.Reader, height uint64) (joined []byte, _ error) {
	a := newArchive(storage)
	for next, last := height, uint64(a.storedHeight()); next < last && next-height < maxPulled; next++ {
		history := a.historyAt(tendermint.Height(next + 1))
		joined = slices.Concat(joined, history[:])
	}
	return joined, a.err()
}

// Pull returns the stored decisions from a height on, as many as fit in a reply.
func Pull(storage protocols.Reader, first uint64) ([]byte, error) {
	a := newArchive(storage)
	answer := a.decisionsFrom(tendermint.Height(max(first, 1)), a.storedHeight())
	all := answer.GetDecisions()
	size := proto.Size(answer)
	if size > maxValueBytes && size-proto.Size(all[len(all)-1]) > 2*fullAnswer {
		answer.Decisions = all[:len(all)-1]
	}
	return pb.Marshal(answer), a.err()
}
