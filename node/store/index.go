package store

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	"github.com/cockroachdb/pebble/v2"

	"github.com/bdso-project/bdso/node/store/internal/runs"
)

// The index is the keys of which there is one for each request, entry or record. They are kept in [runs], and not in
// Pebble. A commit's run stays in memory, and is saved in Pebble as one value, a piece. So it needs no sync of its
// own. Once there are enough, they are merged into a file, which takes the pieces' place in some later commit.
const (
	// indexTags are the first bytes of its keys. They are part of the data format.
	indexTags = "des"
	// indexKey holds the numbers of its files, oldest first, 8 bytes each. With a number after it, it holds a piece.
	indexKey = "\x00index"

	// maxStaged is the most bytes that wait to be sorted, and maxSmallMerge the most that a commit merges itself.
	maxStaged     = 2 << 20
	maxSmallMerge = 512 << 10
	// Past maxFiles a commit waits for their merge.
	maxFiles = 128
)

// defaultFileAt is how many bytes of runs make a file. Past twice that, a commit waits for the last file.
const defaultFileAt = 4 << 20

func indexPieceKey(number uint64) []byte {
	return binary.BigEndian.AppendUint64([]byte(indexKey), number)
}

// An index belongs to the store's writer. From oldest to newest it is files, filing, fresh and staged.
type index struct {
	files []*indexFile
	// filing is the runs that flush is putting in a file. The pieces before filingEnd are theirs.
	filing, fresh []*runs.Run
	filingEnd     uint64
	staged        runs.Batch
	// stagedTags marks the first bytes of staged's keys.
	stagedTags [256]bool
	// unfiled counts the bytes of fresh's pieces.
	unfiled, fileAt     int
	nextPiece, nextFile uint64
	// merge is making one file of those from mergeFrom up to mergeTo. Either job may be nil.
	flush, merge       *job
	mergeFrom, mergeTo int
}

func runsIn(files []*indexFile) []*runs.Run {
	all := make([]*runs.Run, len(files))
	for i, f := range files {
		all[i] = f.run
	}
	return all
}

// showRuns lets the writer read the runs as they now are.
func (s *Store) showRuns() {
	s.setRuns(slices.Concat(runsIn(s.index.files), s.index.filing, s.index.fresh))
}

// sealRun makes the staged writes to the index readable.
func (s *Store) sealRun() {
	x := &s.index
	if x.staged.Size() == 0 {
		return
	}
	run := x.staged.Seal()
	clear(x.stagedTags[:])
	s.Set(indexPieceKey(x.nextPiece), run.Bytes())
	x.nextPiece++
	x.unfiled += len(run.Bytes())
	x.fresh = append(x.fresh, run)
	if due := runs.Due(x.fresh, maxSmallMerge); due > 0 {
		from := len(x.fresh) - due
		merged, err := runs.Merge(x.fresh[from:])
		s.note(err)
		x.fresh = slices.Replace(x.fresh, from, len(x.fresh), merged)
	}
	s.showRuns()
}

// saveIndex adds what is new in the index to the commit that is about to be made, and keeps its jobs going.
func (s *Store) saveIndex() {
	s.sealRun()
	s.takeFiles()
	x := &s.index
	if x.flush == nil && x.unfiled >= x.fileAt {
		x.filing = x.fresh
		x.filingEnd = x.nextPiece
		x.fresh = nil
		x.unfiled = 0
		x.flush = s.beginJob(x.filing)
	}
	if x.merge != nil || len(x.files) == 0 {
		return
	}
	files := runsIn(x.files)
	if due := runs.Due(files, math.MaxUint64); due > 0 && s.hasRoomFor(files[len(files)-due:]) {
		x.mergeFrom = len(files) - due
		x.mergeTo = len(files)
		x.merge = s.beginJob(files[x.mergeFrom:])
	}
}

// hasRoomFor keeps a merge, which can wait, from taking the last of the disk from writes.
func (s *Store) hasRoomFor(merged []*runs.Run) bool {
	_, size := runs.Totals(merged)
	usage, err := s.disk.GetDiskUsage(s.dir)
	return err != nil || usage.AvailBytes > 2*size
}

// takeFiles puts the files that are finished in the place of what they were made from.
func (s *Store) takeFiles() {
	x := &s.index
	flushed := s.resultOf(x.flush, x.unfiled >= 2*x.fileAt)
	if flushed != nil {
		x.files = append(slices.Clone(x.files), flushed)
		x.filing = nil
		x.flush = nil
		s.stage(pebble.InternalKeyKindRangeDelete, indexPieceKey(0), indexPieceKey(x.filingEnd))
	}
	merged := s.resultOf(x.merge, len(x.files) >= maxFiles)
	if merged != nil {
		for _, f := range x.files[x.mergeFrom:x.mergeTo] {
			f.isReplaced.Store(true) // It goes with the last snapshot that has it, and so after this commit.
		}
		x.files = slices.Concat(x.files[:x.mergeFrom], []*indexFile{merged}, x.files[x.mergeTo:])
		x.merge = nil
	}
	if flushed != nil || merged != nil {
		s.listFiles()
	}
}

func (s *Store) listFiles() {
	var numbers []byte
	for _, f := range s.index.files {
		numbers = binary.BigEndian.AppendUint64(numbers, f.number)
	}
	s.Set([]byte(indexKey), numbers)
	s.showRuns()
}

// openIndex's errors complete a sentence that starts with the directory.
func (s *Store) openIndex() error {
	err := s.loadIndex()
	if err == nil && !s.readOnly {
		err = s.removeStrayFiles()
	}
	if err == nil && !s.readOnly && !s.hasIndex {
		err = s.moveIndex()
	}
	if err == nil && !s.readOnly && s.Dirty() {
		if err := s.Commit(); err != nil {
			return fmt.Errorf("cannot be set up: %w", err)
		}
	}
	err = cmp.Or(err, s.Err())
	if err == nil {
		return nil
	}
	if Unreadable(err) {
		return fmt.Errorf("cannot be opened: %w", err)
	}
	return fmt.Errorf("%w: %w", ErrDamaged, err)
}

func (s *Store) loadIndex() (err error) {
	x := &s.index
	numbers, hasIndex := s.Get([]byte(indexKey))
	s.hasIndex = hasIndex
	if len(numbers)%8 != 0 {
		return runs.ErrMalformed
	}
	for encoded := range slices.Chunk(numbers, 8) {
		f, err := s.openIndexFile(binary.BigEndian.Uint64(encoded))
		if err != nil {
			return err
		}
		x.files = append(x.files, f)
		x.nextFile = max(x.nextFile, f.number+1)
	}
	s.Scan(indexPieceKey(0), indexPieceKey(math.MaxUint64), func(key, piece []byte) bool {
		x.nextPiece = binary.BigEndian.Uint64(key[len(key)-8:]) + 1
		x.unfiled += len(piece)
		err = x.staged.Replay(piece)
		return err == nil
	})
	x.fresh = append(x.fresh, x.staged.Seal())
	s.showRuns()
	return err
}

// moveIndex takes the index out of Pebble, where data format 2 has it. Until the next commit, nothing has changed.
func (s *Store) moveIndex() error {
	inPebble := func(visit func(*runs.Entry) bool) error {
		var e runs.Entry
		more := true
		for _, tag := range []byte(indexTags) {
			s.Scan([]byte{tag}, []byte{tag + 1}, func(key, value []byte) bool {
				e = runs.Entry{Key: key, Value: value}
				more = more && visit(&e)
				return more
			})
		}
		return s.Err()
	}
	var count uint64
	err := inPebble(func(*runs.Entry) bool {
		count++
		return true
	})
	if err != nil {
		return err
	}
	if count > 0 {
		f, err := s.writeIndexFile(s.newFileNumber(), count, inPebble)
		if err != nil {
			return err
		}
		s.index.files = []*indexFile{f}
		for _, tag := range []byte(indexTags) {
			s.stage(pebble.InternalKeyKindRangeDelete, []byte{tag}, []byte{tag + 1})
		}
	}
	s.hasIndex = true
	s.listFiles()
	return nil
}
