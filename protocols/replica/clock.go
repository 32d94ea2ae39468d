package replica

import "time"

// A Clock tells the time. It is an interface so that a [Config] stays comparable.
type Clock interface{ Now() time.Time }

// A ClockFunc is a [Clock].
type ClockFunc func() time.Time

// Now calls the function.
func (f ClockFunc) Now() time.Time { return f() }

// now returns nil if there is no clock.
func (c Config) now() func() time.Time {
	if c.Clock == nil {
		return nil
	}
	return c.Clock.Now
}
