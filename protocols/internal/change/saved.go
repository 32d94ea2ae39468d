package change

import (
	"google.golang.org/protobuf/proto"

	"github.com/bdso-project/bdso/protocols/internal/tendermint"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/pb"
)

// saved is what the storage has of the machine, besides its decisions.
type saved struct {
	hold   Hold
	voting tendermint.State[*value]
}

func (m *Machine) toSave() saved { return saved{m.Hold(), m.voting.State} }

func (m *Machine) save() {
	if m.toSave() == m.saved {
		return
	}
	m.saved = m.toSave()
	record := new(votingpb.ChangeSaved)
	if j := m.joined; j != nil {
		record.Joined = (&value{attempt: j.attempt, cut: j.cut}).proto()
		record.Holds = j.stops
		record.Voting = m.voting.Proto()
	}
	if polka := m.voting.Valid; polka != nil {
		record.Valid = polka.Value.proto()
	}
	m.state.SaveChange(pb.Marshal(record))
}

func (m *Machine) load() {
	m.state.DecidedAttempts(func(frame []byte) (isSound bool) {
		message, err := Decode(m.committee, frame)
		if err != nil || message.quorum == nil || message.value.number != m.decided+1 {
			return false
		}
		m.apply(message.value, message.quorum)
		return true
	})
	voting := tendermint.Fresh[*value](tendermint.Height(m.decided + 1))
	m.state.Change(func(record []byte) (isSound bool) { return m.restore(record, &voting) == nil })
	m.startVoting(voting)
	m.saved = m.toSave()
}

func (m *Machine) restore(encoded []byte, voting *tendermint.State[*value]) error {
	var record votingpb.ChangeSaved
	err := proto.Unmarshal(encoded, &record)
	if err != nil || record.GetJoined() == nil {
		return err
	}
	v, err := parseUnsigned(m.committee, record.GetJoined())
	if err != nil {
		return err
	}
	m.joined = &joined{attempt: v.attempt, stops: record.GetHolds(), cut: v.cut}
	m.offer(v.Plan)
	if err := voting.Restore(record.GetVoting()); err != nil || record.GetValid() == nil {
		return err
	}
	var polka Message
	err = polka.decodeValue(m.committee, &votingpb.ChangeProposal{
		Value: record.GetValid(), Quorum: record.GetVoting().GetValid(),
	})
	if err == nil {
		voting.Valid = &tendermint.Polka[*value]{Value: polka.value, Prevotes: polka.quorum}
	}
	return err
}
