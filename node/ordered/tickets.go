package ordered

import (
	"encoding/binary"
	"time"
)

// A ticket stands for a request in SmartBFT's own pool, which would otherwise copy it, and would
// refuse it for a while if it were once dropped. SmartBFT needs tickets for two things: one makes
// the leader propose, and each has the timers that replace a leader that passes it over. So only
// the oldest ready request gets one, and any other once it is overdue.
type ticket [ticketSize]byte

const ticketSize = 8

// prompt makes sure that the oldest ready request has a ticket.
func (p *pool) prompt() {
	if len(p.ready) > 0 {
		p.issue(p.ready[0])
	}
}

func (p *pool) ticketOverdue(now time.Time) {
	for _, w := range p.ready {
		if now.Sub(w.readyAt) >= overdue {
			p.issue(w)
		}
	}
}

func (p *pool) issue(w *waiter) {
	if w.ticket == (ticket{}) {
		p.issued++
		binary.BigEndian.PutUint64(w.ticket[:], p.issued)
		p.tickets[w.ticket] = w
		p.engine.Load().submit(w.ticket)
	}
}

func (p *pool) withdraw(w *waiter) {
	if w.ticket != (ticket{}) {
		delete(p.tickets, w.ticket)
		p.engine.Load().withdraw(w.ticket)
	}
}

// attach gives a new engine all the tickets.
func (p *pool) attach(e *engine) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.engine.Store(e)
	for t := range p.tickets {
		e.submit(t)
	}
}

// lookup returns a ticket's request, if the ticket is still good.
func (p *pool) lookup(t ticket) (admittedRequest, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if w := p.tickets[t]; w != nil {
		return w.admittedRequest, true
	}
	return admittedRequest{}, false
}
