package brb

import (
	"maps"
	"slices"
)

// Fence takes word that a member has lost its disk, and goes on as a new origin. Its earlier batches get no
// more echoes, and its votes in undelivered slots no longer count: it has forgotten them, and may cast others.
// The caller must pass on no more votes from its earlier life.
//
// For this server itself, it takes word that the others have done so, and that nothing is left to recall.
func (m *Machine) Fence(reborn Origin) {
	if reborn.Member == m.self {
		m.own.fenced = reborn.Incarnation
		m.own.recalls = nil
		return
	}
	m.learn(reborn)
	m.eachInstance(func(_ Slot, in *instance) {
		in.echoes.remove(reborn.Member)
		in.readies.remove(reborn.Member)
		in.decided = in.decided && in.readies.voters(*in.ready).Len() >= m.committee.MostlyCorrect()
	})
}

// OpenVotes returns this server's votes in the slots that it has not delivered.
func (m *Machine) OpenVotes() (echoes, readies []Vote) {
	m.eachInstance(func(slot Slot, in *instance) {
		if in.echoed != nil {
			echoes = append(echoes, Vote{slot, *in.echoed})
		}
		if in.ready != nil {
			readies = append(readies, Vote{slot, *in.ready})
		}
	})
	return echoes, readies
}

func (m *Machine) eachInstance(visit func(Slot, *instance)) {
	for i := range m.members {
		for _, o := range m.members[i].origins {
			for _, number := range slices.Sorted(maps.Keys(o.instances)) {
				visit(o.id.At(number), o.instances[number])
			}
		}
	}
}
