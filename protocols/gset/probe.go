package gset

import (
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

// A Key is an element of a listing, such as a record ID, as raw bytes.
type Key = string

// Consistency says how strong a read is.
type Consistency uint8

const (
	// Linearizable is the default. A key is in once Q servers have said that they
	// hold it, and out once Q have said, during this read, that they do not. Any
	// two groups of Q share a correct server, so no later read finds it out once
	// one has found it in. What one correct server holds, all come to hold, so
	// asking again ends.
	Linearizable Consistency = iota
	// Eventual is the paper's read: of the first 2f+1 replies, f+1 must hold a key.
	Eventual
)

// Replies returns how many servers a read must hear from.
func (c Consistency) Replies(committee *identity.Committee) int {
	if c == Eventual {
		return committee.MostlyCorrect()
	}
	return committee.Quorum()
}

// A Finding is a key and the servers that have said that they hold it.
type Finding struct {
	Key     Key
	Holders identity.MemberSet
}

// ID returns the key of a set's listing as a record ID.
func (f Finding) ID() protocols.RecordID { return protocols.RecordID([]byte(f.Key)) }

type verdict uint8

const (
	undecided verdict = iota
	in
	out
)

type evidence struct {
	Finding
	deniers identity.MemberSet
	verdict verdict
}

// A probe decides, for each of some keys, whether it is in the set.
type probe struct {
	committee   *identity.Committee
	consistency Consistency
	keys        []evidence
	// open indexes the undecided keys.
	open []int
}

// newProbe returns a probe of the given keys.
func newProbe(committee *identity.Committee, consistency Consistency, keys ...Key) *probe {
	p := &probe{committee: committee, consistency: consistency}
	for _, key := range keys {
		p.add(evidence{Finding: Finding{Key: key}})
	}
	return p
}

func (p *probe) add(e evidence) {
	p.judge(&e)
	if e.verdict == out {
		return
	}
	if e.verdict == undecided {
		p.open = append(p.open, len(p.keys))
	}
	p.keys = append(p.keys, e)
}

func (p *probe) judge(e *evidence) {
	replies := p.consistency.Replies(p.committee)
	switch {
	case p.consistency == Eventual:
		if (e.Holders | e.deniers).Len() >= replies {
			e.verdict = out
			if e.Holders.Len() >= p.committee.OneCorrect() {
				e.verdict = in
			}
		}
	case e.Holders.Len() >= replies:
		e.verdict = in
	case e.deniers.Len() >= replies:
		e.verdict = out
	}
}

// question returns the keys to ask a server about: the undecided ones that it
// has not said that it holds. There are at most [PageSize].
func (p *probe) question(to identity.Member) []Key {
	var keys []Key
	for _, i := range p.open {
		if e := &p.keys[i]; !e.Holders.Has(to) && len(keys) < PageSize {
			keys = append(keys, e.Key)
		}
	}
	return keys
}

// onAnswer takes a server's answer to a question: one byte for each key.
func (p *probe) onAnswer(from identity.Member, asked []Key, held []byte) error {
	if len(held) != len(asked) {
		return protocols.ErrWrongReply
	}
	answers := make(map[Key]bool, len(asked))
	for i, key := range asked {
		answers[key] = held[i] != 0
	}
	p.hear(from, func(key Key) (bool, bool) {
		holds, said := answers[key]
		return holds, said
	})
	return nil
}

// hear notes what a server says of each undecided key.
func (p *probe) hear(from identity.Member, says func(Key) (holds, said bool)) {
	open := p.open[:0]
	for _, i := range p.open {
		e := &p.keys[i]
		if holds, said := says(e.Key); said && holds {
			e.Holders = e.Holders.With(from)
		} else if said {
			e.deniers = e.deniers.With(from)
		}
		p.judge(e)
		if e.verdict == undecided {
			open = append(open, i)
		}
	}
	p.open = open
}
