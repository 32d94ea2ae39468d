package state

import (
	"time"

	"github.com/bdso-project/bdso/protocols"
)

func (d *decoder) time() protocols.Time { return protocols.Time(d.number(uint64(protocols.MaxTime))) }

// KeepTimes makes the state note when each thing is stored, unless the clock is nil. What is there already was stored
// no later than now.
func (s *State) KeepTimes(clock func() time.Time) {
	s.clock = clock
	switch isTimed := s.TimedSince() != 0; {
	case clock == nil && isTimed:
		s.kv.Delete([]byte{tagTimed})
	case clock != nil && !isTimed:
		s.kv.Set([]byte{tagTimed}, appendNumbers(nil, uint64(s.Now())))
	}
}

// Now returns a time that is not before the present, or zero if none are kept.
func (s *State) Now() protocols.Time {
	if s.clock == nil {
		return 0
	}
	return protocols.TimeOf(s.clock().Add(time.Millisecond - 1))
}

// TimedSince returns a time by which all was stored that has no time of its own, or zero if there is none.
func (v *View) TimedSince() protocols.Time {
	value, found := v.kv.Get([]byte{tagTimed})
	d := decoder{rest: value}
	since := d.time()
	if found && d.failed {
		v.damaged([]byte{tagTimed})
	}
	return since
}
