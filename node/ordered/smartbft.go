package ordered

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/hyperledger/SmartBFT/pkg/wal"
	bftpb "github.com/hyperledger/SmartBFT/smartbftprotos"
	"go.uber.org/zap"
	"google.golang.org/protobuf/proto"

	"github.com/bdso-project/bdso/protocols/pb"
)

// A logReading follows SmartBFT's log, which data format 2 has in place of the voting's saved state.
// There, a commit follows the proposal that it is for.
type logReading struct {
	proposed *bftpb.PrePrepare
	// committed is the last proposal that has a commit.
	committed *pb.Decision
}

// logFiles returns the log's files, oldest first. There are none once a server has been upgraded.
func logFiles(dir string) (paths []string, _ error) {
	entries, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, entry := range entries {
		if filepath.Ext(entry.Name()) == ".wal" {
			paths = append(paths, filepath.Join(dir, entry.Name()))
		}
	}
	return paths, err
}

// readCommitted returns the last proposal that this server committed to under SmartBFT, or nil.
func readCommitted(dir string) (*pb.Decision, error) {
	paths, err := logFiles(dir)
	if err != nil {
		return nil, fmt.Errorf("cannot read SmartBFT's log: %w", err)
	}
	var reading logReading
	for _, path := range paths {
		if err := reading.readFile(path); err != nil {
			return nil, fmt.Errorf("cannot read SmartBFT's log: %w", err)
		}
	}
	return reading.committed, nil
}

// readFile takes a file's entries up to the first that is not whole. A crash leaves such an end, even
// an empty file; and nothing was sent before its entry was synced.
func (r *logReading) readFile(path string) error {
	whole, end := countWhole(path)
	if whole == 0 {
		return unlessTorn(path, end)
	}
	file, err := wal.NewLogRecordReader(zap.NewNop().Sugar(), path)
	if err != nil {
		return unlessTorn(path, err)
	}
	defer func() { _ = file.Close() }() // It was only read.
	for range whole - 1 {               // Opening has read the first.
		record, err := file.Read()
		if err != nil {
			return unlessTorn(path, err)
		}
		var saved bftpb.SavedMessage
		if err := proto.Unmarshal(record.GetData(), &saved); err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		r.take(&saved)
	}
	return unlessTorn(path, end)
}

// countWhole counts a file's records up to the first whose length is more than the file has, and returns
// what ended the count. The library's reader would allocate that length unseen, and it can be 4 GiB.
func countWhole(path string) (whole int, end error) {
	file, err := os.Open(path)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return 0, err
	}
	// A record is its length and its checksum, of 4 bytes each, and then its data, padded to a multiple of 8.
	var header [8]byte
	for offset := int64(0); offset < info.Size(); whole++ {
		if _, err := file.ReadAt(header[:], offset); err != nil && !errors.Is(err, io.EOF) {
			return whole, err
		}
		padded := (int64(binary.LittleEndian.Uint32(header[:])) + 7) &^ 7
		offset += int64(len(header)) + padded
		if offset > info.Size() {
			return whole, io.ErrUnexpectedEOF
		}
	}
	return whole, io.EOF
}

func (r *logReading) take(saved *bftpb.SavedMessage) {
	if proposed := saved.GetProposedRecord(); proposed != nil {
		r.proposed = proposed.GetPrePrepare()
	}
	commit := saved.GetCommit().GetCommit()
	if commit != nil && r.proposed != nil && commit.GetSeq() == r.proposed.GetSeq() {
		p := r.proposed.GetProposal()
		r.committed = &pb.Decision{Header: p.GetHeader(), Payload: p.GetPayload(), Metadata: p.GetMetadata()}
	}
}

// unlessTorn passes on only a failure of the file system.
func unlessTorn(path string, err error) error {
	if _, failed := errors.AsType[*fs.PathError](err); failed {
		return err
	}
	if !errors.Is(err, io.EOF) {
		log.Warnf("%s ends in an entry that is not whole, as after a crash: %v", path, err)
	}
	return nil
}

// removeLog removes the log's files, and its directory unless that has others.
func removeLog(dir string) error {
	paths, err := logFiles(dir)
	for _, path := range paths {
		err = errors.Join(err, os.Remove(path))
	}
	if len(paths) > 0 {
		_ = os.Remove(dir)
	}
	return err
}
