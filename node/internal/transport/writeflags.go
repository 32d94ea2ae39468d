package transport

// WriteFlags say how a client wants its requests handled. On a stream of writes they travel as a frame
// of a zero byte and themselves, which has no number and no reply, and holds until the next. A server may
// ignore any, and so passes over bits that it does not know.
type WriteFlags uint8

const (
	// InReserve says that other servers' endorsements should be enough.
	InReserve WriteFlags = 1 << iota
	// Patient says that the client is not waiting for "accepted", which may come with a later reply.
	Patient
	// Firm asks for a firm acceptance.
	Firm
	// Unhurried says that the client expects firm acceptances from all. The broadcast may then lag, and "stored" may
	// come with a later reply. A frame without it hurries the replies to all earlier requests too.
	Unhurried
)

// Frame returns the flags as they travel.
func (f WriteFlags) Frame() []byte { return []byte{0, byte(f)} }

// TakeFlags reads the frame whose size [Stream.NextSize] has returned, if it holds flags.
func (s *Stream) TakeFlags(size int, into *WriteFlags) bool {
	if size != len(into.Frame()) {
		return false
	}
	frame, err := s.reader.Peek(size) // It waits no longer than NextSize would have.
	if err != nil || frame[0] != 0 {
		return false
	}
	*into = WriteFlags(frame[1])
	return s.Skip(size) == nil
}
