package state

import (
	"encoding/binary"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
)

// A Debt is how many bytes were owed at a time, by the clock of [Debts].
type Debt struct {
	Bytes int
	At    protocols.Tick
}

// Debts is the members' accounts, and the clock that all accounts drain by.
type Debts struct {
	// Clock counts ticks across restarts. After Horizon nobody owes anything.
	Clock, Horizon protocols.Tick
	Members        []Debt
}

const (
	maxDebt = 1<<31 - 1
	maxTick = 1 << 62
)

func (d *decoder) debt() Debt {
	bytes := d.number(maxDebt)
	return Debt{Bytes: int(bytes), At: protocols.Tick(d.number(maxTick))}
}

func appendDebt(out []byte, debt Debt) []byte {
	return appendNumbers(out, uint64(debt.Bytes), uint64(debt.At))
}

// SaveDebts keeps the members' accounts.
func (s *State) SaveDebts(debts Debts) {
	value := appendNumbers(nil, uint64(debts.Clock), uint64(debts.Horizon))
	for _, debt := range debts.Members {
		value = appendDebt(value, debt)
	}
	s.kv.Set([]byte{tagDebts}, value)
}

// Debts returns the accounts of a committee's members.
func (v *View) Debts(committee *identity.Committee) Debts {
	debts := Debts{Members: make([]Debt, committee.N())}
	value, found := v.kv.Get([]byte{tagDebts})
	if !found {
		return debts
	}
	d := decoder{rest: value}
	debts.Clock = protocols.Tick(d.number(maxTick))
	debts.Horizon = protocols.Tick(d.number(maxTick))
	for i := range debts.Members {
		debts.Members[i] = d.debt()
	}
	if d.failed {
		v.damaged([]byte{tagDebts})
	}
	return debts
}

func keyDebtKey(key identity.PublicKey) []byte { return append([]byte{tagKeyDebt}, key[:]...) }

// SaveKeyDebt keeps a key's account.
func (s *State) SaveKeyDebt(key identity.PublicKey, debt Debt) {
	if debt.Bytes == 0 {
		s.kv.Delete(keyDebtKey(key))
	} else {
		s.kv.Set(keyDebtKey(key), appendDebt(nil, debt))
	}
}

// KeyDebt returns a key's account.
func (v *View) KeyDebt(key identity.PublicKey) Debt {
	value, found := v.kv.Get(keyDebtKey(key))
	d := decoder{rest: value}
	debt := d.debt()
	if found && d.failed {
		v.damaged(keyDebtKey(key))
	}
	return debt
}

// NoteParked keeps the fact that some request has left memory without being stored.
func (s *State) NoteParked() { s.kv.Set([]byte{tagParked}, nil) }

// HasParked reports whether [State.NoteParked] has ever been called.
func (v *View) HasParked() bool {
	_, found := v.kv.Get([]byte{tagParked})
	return found
}

// SaveRevisit notes that a parked request is to be looked at again.
func (s *State) SaveRevisit(place Place) {
	s.kv.Set(appendWords([]byte{tagRevisit}, uint64(place)), nil)
}

// TakeRevisit returns the oldest request that [State.SaveRevisit] has noted from a place on, and forgets it.
func (s *State) TakeRevisit(from Place) (place Place, found bool) {
	s.kv.Scan(appendWords([]byte{tagRevisit}, uint64(from)), []byte{tagRevisit + 1}, func(key, _ []byte) bool {
		found = len(key) == 9
		if found {
			place = Place(binary.BigEndian.Uint64(key[1:]))
		} else {
			s.damaged(key)
		}
		return false
	})
	if found {
		s.kv.Delete(appendWords([]byte{tagRevisit}, uint64(place)))
	}
	return place, found
}
