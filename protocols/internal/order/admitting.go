package order

import (
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
)

// admitting is this server's own admissions, on their way out. The proposer needs one at once. The
// others need it only to know that the proposer is slow, so they get it at the next tick, if its
// requests are still waiting then.
type admitting struct {
	// queue is what the next admission names.
	queue    []protocols.Digest
	unspread []unspread
}

// An unspread admission has yet to be sent to some members.
type unspread struct {
	*admission
	to identity.MemberSet
}

func (m *Machine) admit() {
	proposer := host{m}.Proposer(m.voting.Round)
	for requests := range slices.Chunk(m.admitting.queue, maxAdmitted) {
		a := newAdmission(SignAdmission(m.committee, m.key, requests), requests)
		m.pool.addAdmission(a, m.now)
		m.sendAdmission(m.others&proposer.Set(), a)
		m.admitting.unspread = append(m.admitting.unspread, unspread{a, m.others.Without(proposer)})
	}
	m.admitting.queue = nil
}

func (m *Machine) spreadAdmissions() {
	for _, u := range m.admitting.unspread {
		if slices.ContainsFunc(u.requests, m.pool.holds) {
			m.sendAdmission(u.to, u.admission)
		}
	}
	m.admitting.unspread = nil
}

func (m *Machine) sendAdmission(to identity.MemberSet, a *admission) {
	m.send(to, Votes, &votingpb.Frame{Of: &votingpb.Frame_Admission{Admission: a.encoded}})
}
