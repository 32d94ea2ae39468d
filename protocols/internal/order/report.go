package order

import (
	"errors"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/brb"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
)

// A report is where a member says that it stands. [votingpb.Report] describes the fields.
type report struct {
	stored           tendermint.Height
	position         tendermint.Position
	historyHeight    tendermint.Height
	history          protocols.Digest
	bound            protocols.Digest
	life, yourLife   brb.Incarnation
	sitsOut, filling tendermint.Height
	// smartBFT marks a member that has not been upgraded. It reports only what it has stored.
	smartBFT bool
}

func parseReport(m *votingpb.Report) (*report, error) {
	round, roundErr := tendermint.ParseRound(m.GetRound())
	polkaRounds, polkaErr := tendermint.ParseRound(m.GetPolkaRounds())
	history, historyOK := digestIn(m.GetHistory())
	bound, boundOK := digestIn(m.GetBound())
	livesOK := max(m.GetLife(), m.GetYourLife()) < brb.MaxIncarnations
	if roundErr != nil || polkaErr != nil || !historyOK || !boundOK || !livesOK {
		return nil, errors.New("a report is malformed")
	}
	return &report{
		stored:        tendermint.Height(m.GetStored()),
		position:      tendermint.Position{Round: round, ValidRound: polkaRounds - 1},
		historyHeight: tendermint.Height(m.GetHistoryHeight()),
		history:       history,
		bound:         bound,
		life:          brb.Incarnation(m.GetLife()),
		yourLife:      brb.Incarnation(m.GetYourLife()),
		sitsOut:       tendermint.Height(m.GetSitsOut()),
		filling:       tendermint.Height(m.GetFilling()),
	}, nil
}

// sendReport names the history at the latest height that both servers have, so that they compare
// all that they share, whichever is ahead.
func (m *Machine) sendReport(to identity.Member) {
	shared := min(m.chain.height, m.peers[to].stored)
	history := m.chain.historyAt(shared)
	position := m.voting.Position()
	r := &votingpb.Report{
		Stored:        uint64(m.chain.height),
		Round:         uint32(position.Round),
		PolkaRounds:   uint32(position.ValidRound + 1),
		HistoryHeight: uint64(shared),
		History:       history[:],
		YourLife:      uint32(m.peers[to].life),
		Filling:       uint64(m.filling()),
	}
	if m.isRejoining() {
		r.Life = uint32(m.rejoining.life)
		r.SitsOut = uint64(m.rejoining.sitsOut)
	}
	if m.bound != nil {
		r.Bound = m.bound.digest[:]
	}
	m.send(to.Set(), Votes, &votingpb.Frame{Of: &votingpb.Frame_Report{Report: r}})
}

func (m *Machine) sendReports() {
	for member := range m.others.Members() {
		m.sendReport(member)
	}
}

func (m *Machine) onReport(from identity.Member, r *report) {
	p := &m.peers[from]
	reborn := r.life > p.life
	p.report = *r
	if reborn {
		m.sendReport(from)
	}
	p.heardUntil = m.now + silentAfter
	m.noteRejoining(from, r)
	if r.smartBFT {
		return
	}
	if r.stored == m.chain.height {
		m.voting.OnPosition(from, r.position)
	}
	if r.historyHeight > m.chain.height {
		return
	}
	m.dissenters = m.dissenters.Without(from)
	if r.history != m.chain.historyAt(r.historyHeight) {
		m.dissenters = m.dissenters.With(from)
	}
}

// forked reports whether f+1 members, and so a correct one, have another history than this server.
// It then orders nothing: its indexes and receipts would only spread the fork.
func (m *Machine) forked() bool { return m.dissenters.Len() >= m.committee.OneCorrect() }
