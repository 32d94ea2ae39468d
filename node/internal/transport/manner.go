package transport

// A Manner says how a client wants its requests handled. On a stream of writes it travels as a frame
// of a zero byte and itself, which has no number and no reply, and holds until the next. It changes only
// timing, so a server passes over bits that it does not know.
type Manner uint8

const (
	// InReserve says that other servers' endorsements should be enough.
	InReserve Manner = 1 << iota
	// Patient says that the client is not waiting for "accepted", which may come with a later reply.
	Patient
)

// Frame returns the manner as it travels.
func (m Manner) Frame() []byte { return []byte{0, byte(m)} }

// TakeManner reads the frame whose size [Stream.NextSize] has returned, if it is a manner.
func (s *Stream) TakeManner(size int, into *Manner) bool {
	if size != len(into.Frame()) {
		return false
	}
	frame, err := s.reader.Peek(size) // It waits no longer than NextSize would have.
	if err != nil || frame[0] != 0 {
		return false
	}
	*into = Manner(frame[1])
	return s.Skip(size) == nil
}
