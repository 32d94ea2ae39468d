package order

import (
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/pb"
)

// saveVoting writes the voting's state, if it has changed.
func (m *Machine) saveVoting() {
	now := m.voting.State
	if now == m.saved {
		return
	}
	if now.Valid != nil && (m.saved.Valid == nil || m.saved.Valid.Value.digest != now.Valid.Value.digest) {
		m.chain.writer.Set([]byte(validKey), pb.Marshal(now.Valid.Value.encoded))
	}
	m.chain.writer.Set([]byte(votingKey), pb.Marshal(now.Proto()))
	m.saved = now
}

// forgetVoting is for a height that has been decided. A saved state of an earlier height reads as a
// fresh one, so only the large values need to go.
func (m *Machine) forgetVoting() {
	if m.saved.Valid != nil {
		m.chain.writer.Delete([]byte(validKey))
	}
	if m.bound != nil {
		m.chain.writer.Delete([]byte(boundKey))
	}
	m.bound = nil
	m.saved = tendermint.Fresh[*Value](m.chain.height + 1)
}

// loadVoting returns the state of the next height, and whether any was saved.
func (m *Machine) loadVoting() (s tendermint.State[*Value], found bool) {
	s = tendermint.Fresh[*Value](m.chain.height + 1)
	var saved votingpb.Voting
	isSaved := m.chain.read([]byte(votingKey), &saved)
	if !isSaved || saved.GetHeight() != uint64(s.Height) {
		return s, false
	}
	if err := s.Restore(&saved); err != nil {
		m.chain.damaged([]byte(votingKey))
		return s, false
	}
	if saved.GetValid() != nil {
		var value votingpb.Value
		m.chain.read([]byte(validKey), &value)
		polka, err := verifyPolka(m.committee, &votingpb.Polka{Prevotes: saved.GetValid(), Value: &value})
		if err != nil {
			m.chain.damaged([]byte(validKey))
		}
		s.Valid = polka
	}
	return s, true
}

// loadBound returns the value that [Machine.bind] saved, or nil.
func (m *Machine) loadBound() *Value {
	var saved votingpb.Value
	found := m.chain.read([]byte(boundKey), &saved)
	if !found {
		return nil
	}
	value, err := ParseValue(m.committee, &saved)
	if err != nil || value.Height != m.chain.height+1 {
		m.chain.damaged([]byte(boundKey))
		return nil
	}
	return value
}
