package recovery

import (
	"cmp"
	"encoding/binary"
	"errors"
	"math"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/pb"
)

// A Testimony is what a witness had delivered, and how it had voted beyond that, at some time after it fenced a
// member's earlier lives off.
//
// A witness gives it only once all that it had accepted until then is delivered. So a request that f+1 witnesses had
// accepted is stored by the time that their testimony is taken in, and need not be accepted again.
type Testimony struct {
	// Debt is what the member owed the witness.
	Debt     int
	asker    Life
	progress brb.Cut
	attempts uint64
	// echoes and readies are those that have yet to be taken in.
	echoes, readies []brb.Vote
	// batch is that of the first echo, once it has been fetched.
	batch *brb.Batch
	// reached says that this server has delivered all that the witness had.
	reached bool
}

const voteSize = 3 + 8 + protocols.DigestSize

// Testify returns this server's testimony.
func (m *Machine) Testify(asker Life, debt int) *pb.Supply {
	echoes, readies := m.Broadcast.OpenVotes()
	return &pb.Supply{
		Life:     asker.appendTo(nil),
		Progress: m.Broadcast.Progress().Proto(),
		Echoes:   encodeVotes(echoes),
		Readies:  encodeVotes(readies),
		Debt:     uint64(debt),
		Attempts: m.Attempts(),
	}
}

func encodeVotes(votes []brb.Vote) (out []byte) {
	for _, v := range votes {
		out = appendOrigin(out, v.Slot.Origin)
		out = binary.BigEndian.AppendUint64(out, v.Slot.Number)
		out = append(out, v.Digest[:]...)
	}
	return out
}

var errMalformed = errors.New("a testimony is malformed")

func parseVotes(committee *identity.Committee, data []byte) ([]brb.Vote, error) {
	if len(data)%voteSize != 0 {
		return nil, errMalformed
	}
	votes := make([]brb.Vote, 0, len(data)/voteSize)
	for encoded := range slices.Chunk(data, voteSize) {
		origin, inRange := parseOrigin(committee, encoded)
		if !inRange {
			return nil, errMalformed
		}
		slot := origin.At(binary.BigEndian.Uint64(encoded[3:]))
		votes = append(votes, brb.Vote{Slot: slot, Digest: protocols.Digest(encoded[11:])})
	}
	return votes, nil
}

// ParseTestimony checks the form of a member's testimony.
func ParseTestimony(committee *identity.Committee, m *pb.Supply) (*Testimony, error) {
	asker, askerErr := ParseLives(committee, m.GetLife())
	progress, progressErr := brb.ParseProgress(committee, m.GetProgress())
	echoes, echoesErr := parseVotes(committee, m.GetEchoes())
	readies, readiesErr := parseVotes(committee, m.GetReadies())
	if cmp.Or(askerErr, progressErr, echoesErr, readiesErr) != nil || len(asker) != 1 {
		return nil, errMalformed
	}
	debt := int(min(m.GetDebt(), math.MaxInt32))
	return &Testimony{
		Debt: debt, asker: asker[0], progress: progress.Cut(), attempts: m.GetAttempts(), echoes: echoes,
		readies: readies,
	}, nil
}

// OnTestimony keeps each member's first for this life, and reports whether this is it. Later ones would only move
// the goal.
func (m *Machine) OnTestimony(from identity.Member, t *Testimony) (kept bool) {
	isForThisLife := t.asker == m.lives[m.self] && t.asker.Origin == m.origin
	if m.phase != recovering || !isForThisLife || m.testimonies[from] != nil {
		return false
	}
	m.testimonies[from] = new(*t)
	return true
}

// takeInTestimonies returns how many are taken in whole. One that a liar has made up never is.
func (m *Machine) takeInTestimonies() (whole int) {
	delivered := m.Broadcast.Progress().Cut()
	for from, t := range m.testimonies {
		if t == nil || t.progress.Ahead(delivered) > 0 {
			continue
		}
		t.reached = true
		for _, v := range t.readies {
			m.Broadcast.OnReady(identity.Member(from), v)
		}
		t.readies = nil
		for len(t.echoes) > 0 && t.echoes[0].Slot.Number <= delivered[t.echoes[0].Slot.Origin] {
			t.next()
		}
		if len(t.echoes) == 0 && t.attempts <= m.Attempts() {
			whole++
		}
	}
	return whole
}

func (t *Testimony) next() {
	t.echoes = t.echoes[1:]
	t.batch = nil
}

func (t *Testimony) awaits(v brb.Vote) bool {
	return t != nil && t.reached && len(t.echoes) > 0 && t.echoes[0] == v
}

// Tasks appends a task for each witness: to fetch the next batch that it has echoed, which this server may have
// echoed too. If this server has signed the batch, the task is also to gather all that it names.
func (m *Machine) Tasks(buffer []brb.Task) []brb.Task {
	for from, t := range m.testimonies {
		if t != nil && t.reached && len(t.echoes) > 0 {
			holder := identity.Member(from).Set()
			buffer = append(buffer, brb.Task{Vote: t.echoes[0], Batch: t.batch, Recall: true, Holders: holder})
		}
	}
	return buffer
}

// OnBatch takes a batch that has been fetched. The requests of another member's are not gathered, or a lying
// witness could name any amount of junk. If that batch has a quorum, f correct servers besides this one hold them.
func (m *Machine) OnBatch(b *brb.Batch) {
	if b.Slot.Member != m.self {
		m.Recalled(b)
		return
	}
	for _, t := range m.testimonies {
		if t.awaits(b.Vote()) {
			t.batch = b
		}
	}
}

// Recalled retires the tasks for a batch, if there are any. From now on this server echoes no other batch in that
// slot, and none at all if witnesses have echoed two.
func (m *Machine) Recalled(b *brb.Batch) {
	awaited := false
	for _, t := range m.testimonies {
		if t.awaits(b.Vote()) {
			t.next()
			awaited = true
		}
	}
	if !awaited {
		return
	}
	pin := b.Vote()
	if !m.MayEcho(pin) {
		pin.Digest = protocols.Digest{}
	}
	m.pins[pin.Slot] = pin.Digest
	m.State.SavePin(pin)
}

// MayEcho reports whether an echo is sure not to contradict one of an earlier life that still counts.
func (m *Machine) MayEcho(v brb.Vote) bool {
	digest, pinned := m.pins[v.Slot]
	return !pinned || digest == v.Digest
}

// Delivered forgets what was known of a slot.
func (m *Machine) Delivered(slot brb.Slot) {
	if _, pinned := m.pins[slot]; pinned {
		delete(m.pins, slot)
		m.State.DeletePin(slot)
	}
}
