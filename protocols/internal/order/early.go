package order

import "slices"

// earlyMessages is one member's messages about heights that this server has not reached. Each
// member has a stream of its own, so the next proposal often overtakes the last precommits.
type earlyMessages struct {
	queue []*Message
	cost  int
}

// add keeps a message. The oldest make room: their heights will be fetched.
func (e *earlyMessages) add(m *Message) {
	for len(e.queue) > 0 && (len(e.queue) >= maxEarly || e.cost+m.cost > maxEarlyCost) {
		e.cost -= e.queue[0].cost
		e.queue = slices.Delete(e.queue, 0, 1)
	}
	e.queue = append(e.queue, m)
	e.cost += m.cost
}

// take removes the messages that are no longer early, and passes each to use.
func (e *earlyMessages) take(due func(*Message) bool, use func(*Message)) {
	e.queue = slices.DeleteFunc(e.queue, func(m *Message) bool {
		if !due(m) {
			return false
		}
		e.cost -= m.cost
		use(m)
		return true
	})
}
