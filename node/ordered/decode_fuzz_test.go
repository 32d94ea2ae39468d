package ordered

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/hyperledger/SmartBFT/pkg/wal"
	bftpb "github.com/hyperledger/SmartBFT/smartbftprotos"
	logging "github.com/ipfs/go-log/v2"
	"go.uber.org/zap"

	"github.com/bdso-project/bdso/node/internal/memcap"
	"github.com/bdso-project/bdso/protocols/pb"
)

// vastRecord is the header of a record of 256 MiB.
var vastRecord = []byte{0, 0, 0, 0x10, 0, 0, 0, 0}

// committedLog returns a file of SmartBFT's log, with a proposal and its commit.
func committedLog(t testing.TB) []byte {
	dir := filepath.Join(t.TempDir(), "log")
	file, err := wal.Create(zap.NewNop().Sugar(), dir, nil)
	check(t, err)
	prePrepare := &bftpb.PrePrepare{Seq: 1, Proposal: &bftpb.Proposal{Payload: []byte("payload")}}
	commit := &bftpb.Message{Content: &bftpb.Message_Commit{Commit: &bftpb.Commit{Seq: 1}}}
	for _, entry := range []*bftpb.SavedMessage{
		{Content: &bftpb.SavedMessage_ProposedRecord{ProposedRecord: &bftpb.ProposedRecord{PrePrepare: prePrepare}}},
		{Content: &bftpb.SavedMessage_Commit{Commit: commit}},
	} {
		check(t, file.Append(pb.Marshal(entry), false))
	}
	check(t, file.Close())
	data, err := os.ReadFile(filepath.Join(dir, "0000000000000001.wal"))
	check(t, err)
	return data
}

func TestALengthInSmartBFTsLogIsNotTakenOnTrust(t *testing.T) {
	for _, whole := range [][]byte{nil, committedLog(t)} {
		dir := t.TempDir()
		check(t, os.WriteFile(filepath.Join(dir, "1.wal"), slices.Concat(whole, vastRecord), 0o600))
		memcap.Check(t, 1<<20, func() {
			committed, err := readCommitted(dir)
			if err != nil || (committed == nil) != (whole == nil) {
				t.Errorf("got %v, %v", committed, err)
			}
		})
	}
}

func FuzzSmartBFTLog(f *testing.F) {
	whole := committedLog(f)
	f.Add(whole)
	f.Add(whole[:len(whole)-3])
	f.Add(slices.Concat(whole, vastRecord))
	f.Add(slices.Repeat(whole[:16], 200)) // The anchor that begins a file.
	check(f, logging.SetLogLevel("bdso/ordered", "error"))
	path := filepath.Join(f.TempDir(), "1.wal")
	f.Fuzz(func(t *testing.T, data []byte) {
		check(t, os.WriteFile(path, data, 0o600))
		memcap.Check(t, 24*len(data)+64<<10, func() { _ = new(logReading).readFile(path) })
	})
}
