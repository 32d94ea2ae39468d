package runs

import (
	"encoding/binary"
	"io"
	"math/bits"
)

const (
	// blockSize is when a block is full. A look-up reads one whole.
	blockSize = 4 << 10
	// writeSize is how many bytes go to a file at once.
	writeSize = 256 << 10
)

// A builder makes a run of entries that come in order.
type builder struct {
	run *Run
	// to is nil for a run in memory. Otherwise it has had the first written bytes, and pending is the rest.
	to      io.Writer
	written uint64
	pending []byte
	err     error
	// blockStart is where the open block starts in pending, and last is the latest key.
	blockStart int
	last       []byte
	// probes have yet to be put in the filter. In a loop of their own, their cache misses overlap.
	probes []probe
}

// newBuilder is given the most entries that there may be, and room for their bytes.
func newBuilder(to io.Writer, count, room uint64) *builder {
	return &builder{run: &Run{filter: newFilter(count)}, to: to, pending: make([]byte, 0, room)}
}

func (b *builder) add(e *Entry) {
	shared := sharedLength(b.last, e.Key)
	if len(b.pending) == b.blockStart {
		b.run.fences = append(b.run.fences, e.Key[:min(shared+1, len(e.Key))]...)
		b.run.fenceEnds = append(b.run.fenceEnds, uint32(len(b.run.fences)))
		shared = 0
	}
	out := binary.AppendUvarint(b.pending, uint64(shared))
	out = binary.AppendUvarint(out, uint64(len(e.Key)-shared))
	out = binary.AppendUvarint(out, uint64(len(e.Value))*4+uint64(e.Kind))
	b.pending = append(append(out, e.Key[shared:]...), e.Value...)
	b.last = append(b.last[:0], e.Key...)
	b.probes = append(b.probes, probeOf(e.Key))
	b.run.count++
	if len(b.pending)-b.blockStart >= blockSize {
		b.endBlock()
	}
}

func sharedLength(a, b []byte) (shared int) {
	most := min(len(a), len(b))
	for ; shared+8 <= most; shared += 8 {
		if differences := binary.BigEndian.Uint64(a[shared:]) ^ binary.BigEndian.Uint64(b[shared:]); differences != 0 {
			return shared + bits.LeadingZeros64(differences)/8
		}
	}
	for shared < most && a[shared] == b[shared] {
		shared++
	}
	return shared
}

func (b *builder) endBlock() {
	if len(b.pending) == b.blockStart {
		return
	}
	for _, p := range b.probes {
		*b.run.filter.word(p) |= p.bits
	}
	b.probes = b.probes[:0]
	if b.to != nil {
		b.pending = appendChecksum(b.pending, b.blockStart)
	}
	b.run.ends = append(b.run.ends, b.written+uint64(len(b.pending)))
	if b.to != nil && len(b.pending) >= writeSize {
		b.write()
	}
	b.blockStart = len(b.pending)
}

func (b *builder) write() {
	if b.err == nil {
		_, b.err = b.to.Write(b.pending)
	}
	b.written += uint64(len(b.pending))
	b.pending = b.pending[:0]
}

// inMemory returns the run of a builder that has no file.
func (b *builder) inMemory() *Run {
	b.endBlock()
	b.run.data = b.pending
	return b.run
}
