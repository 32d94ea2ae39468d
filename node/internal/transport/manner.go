package transport

// A Manner says how a client wants its requests handled. On a stream of writes it travels as a frame
// of one byte, which has no number and no reply, and holds until the next. It changes only
// timing, so a server passes over bits that it does not know.
type Manner uint8

const (
	// InReserve says that other servers' endorsements should be enough.
	InReserve Manner = 1 << iota
	// Patient says that the client is not waiting for "accepted", which may come with a later reply.
	Patient
)

// MannerSize is the size of a manner's frame. Every request is larger.
const MannerSize = 1
