package protocols

import (
	"fmt"
	"time"
)

// A Time is what a server's clock has shown, in milliseconds since 1970. Zero means none. It is only evidence.
type Time int64

// MaxTime is the end of the year 9999.
const MaxTime Time = 253_402_300_799_999

// timeLayout is RFC 3339 with a fixed width, so that times sort as text.
const timeLayout = "2006-01-02T15:04:05.000Z"

// TimeOf returns the last millisecond that is no later than t.
func TimeOf(t time.Time) Time { return min(max(Time(t.UnixMilli()), 1), MaxTime) }

// IsValid reports whether the time is one that [TimeOf] can return.
func (t Time) IsValid() bool { return t > 0 && t <= MaxTime }

// UTC returns the time in the standard library's form.
func (t Time) UTC() time.Time { return time.UnixMilli(int64(t)).UTC() }

// String returns the time as RFC 3339, in UTC and with milliseconds.
func (t Time) String() string { return t.UTC().Format(timeLayout) }

// MarshalText writes what String returns.
func (t Time) MarshalText() ([]byte, error) { return []byte(t.String()), nil }

// UnmarshalText reads only what MarshalText writes.
func (t *Time) UnmarshalText(text []byte) error {
	parsed, err := time.Parse(timeLayout, string(text))
	*t = TimeOf(parsed)
	if err != nil || t.String() != string(text) {
		return fmt.Errorf("%.40q is not a time such as 2026-01-31T23:59:59.000Z", text)
	}
	return nil
}
