package protocols

// A Reader is a view of a server's storage: an ordered map of bytes, and a log of bytes that only grows.
//
// Its methods return no error. After a failed read, Err reports it, and the
// caller must throw away all that it worked out from the Reader.
type Reader interface {
	// Get returns a copy of the value of a key.
	Get(key []byte) (value []byte, found bool)
	// Scan visits the keys in [from, to) in ascending order, until visit
	// returns false. The slices are valid only during the visit.
	Scan(from, to []byte, visit func(key, value []byte) bool)
	// LogSize returns the length of the log.
	LogSize() uint64
	// ReadLog fills a slice from the log, or reports that it could not.
	ReadLog(into []byte, offset uint64) bool
	// Err returns the first failure.
	Err() error
}

// A Writer collects changes, which its own reads see at once. The rules only
// write to it. Whoever runs them makes the changes durable, all or none.
type Writer interface {
	Reader
	// Set copies the key and the value.
	Set(key, value []byte)
	// Append adds to the end of a key's value, without having to read it.
	Append(key, more []byte)
	Delete(key []byte)
	// AppendLog copies bytes to the end of the log.
	AppendLog(data []byte)
}

// A Tick is the rules' only notion of time. Ticks prompt retries, and never
// decide what is safe.
type Tick int64

// TicksPerSecond is how often a server is expected to tick.
const TicksPerSecond = 20
