package runs

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"slices"
)

// A run's file has its blocks; then its ends, the ends of its fences, its fences and its filter; then its shape; and
// last the checksum of all but the blocks. Numbers are little-endian.
type shape struct {
	Count, Blocks, FenceBytes, FilterWords uint64
}

const (
	shapeSize    = 32
	checksumSize = 4
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func appendChecksum(data []byte, from int) []byte {
	return binary.LittleEndian.AppendUint32(data, crc32.Checksum(data[from:], castagnoli))
}

// A Source visits entries in the order of their keys, until visit returns false.
type Source func(visit func(*Entry) bool) error

// Write puts at most count entries in a file, for [Open].
func Write(to io.Writer, count uint64, source Source) error {
	b := newBuilder(to, count, writeSize+2*blockSize)
	err := source(func(e *Entry) bool {
		b.add(e)
		return b.err == nil
	})
	b.endBlock()
	b.write()
	if err := cmp.Or(err, b.err); err != nil {
		return err
	}
	r := b.run
	sum := crc32.New(castagnoli)
	// The sum comes first, as a file may change what it is given. Flush returns any error.
	out := bufio.NewWriterSize(io.MultiWriter(sum, to), writeSize)
	writeNumbers(out, r.ends)
	writeNumbers(out, r.fenceEnds)
	_, _ = out.Write(r.fences)
	writeNumbers(out, r.filter)
	writeNumbers(out, []uint64{r.count, uint64(len(r.ends)), uint64(len(r.fences)), uint64(len(r.filter))})
	if err := out.Flush(); err != nil {
		return err
	}
	return binary.Write(to, binary.LittleEndian, sum.Sum32())
}

// Numbers are coded a few at a time, as the binary package would make a copy of them all.
const numbersAtOnce = 4096

func writeNumbers[N uint32 | uint64](to *bufio.Writer, numbers []N) {
	for some := range slices.Chunk(numbers, numbersAtOnce) {
		_ = binary.Write(to, binary.LittleEndian, some)
	}
}

func readNumbers[N uint32 | uint64](from io.Reader, numbers []N) (err error) {
	for some := range slices.Chunk(numbers, numbersAtOnce) {
		err = cmp.Or(err, binary.Read(from, binary.LittleEndian, some))
	}
	return err
}

// Open returns the run in a file of some size. It keeps all but the blocks in memory: about two bytes an entry.
func Open(file io.ReaderAt, size int64) (*Run, error) {
	var end struct {
		Shape    shape
		Checksum uint32
	}
	shapeAt := size - shapeSize - checksumSize
	if shapeAt < 0 {
		return nil, ErrMalformed
	}
	if err := binary.Read(io.NewSectionReader(file, shapeAt, size), binary.LittleEndian, &end); err != nil {
		return nil, err
	}
	s := end.Shape
	listsAt := shapeAt - int64(12*s.Blocks+s.FenceBytes+8*s.FilterWords)
	if max(s.Blocks, s.FenceBytes, s.FilterWords) > uint64(size) || listsAt < 0 {
		return nil, ErrMalformed
	}
	r := &Run{
		file: file, count: s.Count, ends: make([]uint64, s.Blocks), fenceEnds: make([]uint32, s.Blocks),
		fences: make([]byte, s.FenceBytes), filter: make(filter, s.FilterWords),
	}
	sum := crc32.New(castagnoli)
	in := io.TeeReader(io.NewSectionReader(file, listsAt, shapeAt+shapeSize-listsAt), sum)
	var errs [5]error
	errs[0] = readNumbers(in, r.ends)
	errs[1] = readNumbers(in, r.fenceEnds)
	_, errs[2] = io.ReadFull(in, r.fences)
	errs[3] = readNumbers(in, r.filter)
	_, errs[4] = io.Copy(io.Discard, in)
	if err := cmp.Or(errs[:]...); err != nil {
		return nil, err
	}
	if sum.Sum32() != end.Checksum || r.Size() != uint64(listsAt) {
		return nil, ErrMalformed
	}
	return r, nil
}

// block returns a block's entries. It reads those of a file into a buffer, which it may replace.
func (r *Run) block(number int, buffer *[]byte) ([]byte, error) {
	start := r.start(number)
	if r.file == nil {
		return r.data[start:r.ends[number]], nil
	}
	size := int(r.ends[number] - start)
	*buffer = slices.Grow((*buffer)[:0], max(size, blockSize+blockSize/8))[:size]
	n, err := r.file.ReadAt(*buffer, int64(start))
	if n < size && errors.Is(err, io.EOF) {
		return nil, ErrMalformed
	}
	if n < size {
		return nil, err
	}
	entries, checksum := (*buffer)[:size-checksumSize], (*buffer)[size-checksumSize:]
	if crc32.Checksum(entries, castagnoli) != binary.LittleEndian.Uint32(checksum) {
		return nil, ErrMalformed
	}
	return entries, nil
}

// Check reads every block.
func (r *Run) Check() error {
	var buffer []byte
	for number := range r.ends {
		if _, err := r.block(number, &buffer); err != nil {
			return err
		}
	}
	return nil
}
