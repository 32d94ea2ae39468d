package ordered

import (
	"encoding/hex"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/hyperledger/SmartBFT/pkg/wal"
	bftpb "github.com/hyperledger/SmartBFT/smartbftprotos"
	"go.uber.org/zap"
	"google.golang.org/protobuf/proto"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/store"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

// goldenDecision is the release's first decision in the one-server cluster below, which appends "x" to
// the ledger "l". It has an admission, a value's digest and a commit, as stores hold them.
const goldenDecision = "" +
	"0a660a6412200a7981b0593e8bd9cb558e27e2ffa5f2533bd503812cebeb1eaa4bb1ad2dba231a40976719d093599b32cf5d" +
	"e8c311559880574a34745791f848da9f7ad0f90b5496956bc23ca8995e604aa6d0c17be5f9b225e87fd250993e325041b4bf" +
	"d870c203128201800146e86c0048cefaaeb54d069f37d3beca605425912ecd80822967ea4eb25a01802fd406323946082fcd" +
	"9e502ec0b06f4f4246b5c2db298b6a312b102cb2ae72023e08011220cecc1507dc1ddd7295951c290888f095adb9044d1b73" +
	"d696e6df065d683bd4fc1a100000000000000000000000000000000020032a016c320101781a060802100118032268080112" +
	"405d7a0ed8e40e4a57c991429e481dc088e6a39815821eea2df48054b20e899187eb3a7e898ba88ed02b6c03f771a38fb2f8" +
	"15f563b24cbb6d937d05734797090a1a22ca2af303fdd2fdf5d608e512bfbeeaf77e3e73701a1b96f621dec03a84f6b76f08" +
	"01"

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func releasedDecision(t *testing.T) *pb.Decision {
	data, err := hex.DecodeString(goldenDecision)
	check(t, err)
	d := new(pb.Decision)
	check(t, proto.Unmarshal(data, d))
	return d
}

// startAlone runs the only server of a cluster.
func startAlone(t *testing.T, logDir string) *Service {
	key := identity.KeyFromSeed([32]byte{1})
	committee, err := identity.NewCommittee(identity.Nonce{}, 0, []identity.PublicKey{key.Public()})
	check(t, err)
	disk, err := store.Open(t.TempDir(), store.Owner{}, nil)
	check(t, err)
	t.Cleanup(func() { check(t, disk.Close()) })
	s, err := New(Config{
		Committee: committee, Key: key, Store: disk, LogDir: logDir,
		Applied: func(int) {}, Fail: func(err error) { t.Error(err) },
	})
	check(t, err)
	t.Cleanup(s.Close)
	return s
}

// indexOfNext appends one more record, and checks the store.
func indexOfNext(t *testing.T, s *Service) uint64 {
	header := protocols.Header{Kind: protocols.KindOrder, Name: "l"}
	request, err := protocols.SignRequest(s.Key, s.Committee.ID(), header, [][]byte{[]byte("next")})
	check(t, err)
	replies := make(chan *pb.Reply, 2)
	s.Submit(request.Request(), func(reply *pb.Reply) { replies <- reply })
	s.Start()
	if reply := <-replies; reply.GetAccepted() == nil {
		t.Fatalf("got %v", reply)
	}
	index := (<-replies).GetStored().GetFirst()
	view := s.Store.View()
	defer view.Close()
	check(t, Check(view, s.Committee))
	return index
}

func TestGoldenDecisionOfTheReleaseIsFollowed(t *testing.T) {
	s := startAlone(t, "")
	answer := &pb.Decisions{Decisions: []*pb.Decision{releasedDecision(t)}}
	check(t, s.Receive(0, SmartBFT, pb.Marshal(&pb.Relay{Of: &pb.Relay_Decisions{Decisions: answer}})))
	if index := indexOfNext(t, s); index != 2 {
		t.Errorf("the next entry has the index %d", index)
	}
}

func TestOnlyACommitInSmartBFTsLogBindsAndACrashsTracesDoNoHarm(t *testing.T) {
	d := releasedDecision(t)
	proposal := &bftpb.Proposal{Header: d.GetHeader(), Payload: d.GetPayload(), Metadata: d.GetMetadata()}
	proposed := &bftpb.SavedMessage{Content: &bftpb.SavedMessage_ProposedRecord{
		ProposedRecord: &bftpb.ProposedRecord{PrePrepare: &bftpb.PrePrepare{Seq: 1, Proposal: proposal}},
	}}
	commit := &bftpb.SavedMessage{Content: &bftpb.SavedMessage_Commit{
		Commit: &bftpb.Message{Content: &bftpb.Message_Commit{Commit: &bftpb.Commit{Seq: 1}}},
	}}
	const firstFile, nextFile = "0000000000000001.wal", "0000000000000002.wal"
	type entries = []*bftpb.SavedMessage
	for name, c := range map[string]struct {
		entries entries
		crash   func(dir string) error
		index   uint64
	}{
		"a commit":                  {entries: entries{proposed, commit}, index: 2},
		"a proposal alone":          {entries: entries{proposed}, index: 1},
		"a commit, then a proposal": {entries: entries{proposed, commit, proposed}, index: 2},
		"a commit and an empty file": {entries{proposed, commit}, func(dir string) error {
			return os.WriteFile(filepath.Join(dir, nextFile), nil, 0o600)
		}, 2},
		"half a commit": {entries{proposed, commit}, func(dir string) error {
			info, err := os.Stat(filepath.Join(dir, firstFile))
			if err != nil {
				return err
			}
			return os.Truncate(filepath.Join(dir, firstFile), info.Size()-3)
		}, 1},
	} {
		t.Run(name, func(t *testing.T) {
			dir := filepath.Join(t.TempDir(), store.LogsDir)
			file, err := wal.Create(zap.NewNop().Sugar(), dir, nil)
			check(t, err)
			for _, entry := range c.entries {
				check(t, file.Append(pb.Marshal(entry), entry == proposed))
			}
			check(t, file.Close())
			if c.crash != nil {
				check(t, c.crash(dir))
			}
			if index := indexOfNext(t, startAlone(t, dir)); index != c.index {
				t.Errorf("the next entry has the index %d, want %d", index, c.index)
			}
			if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
				t.Errorf("the log is still there: %v", err)
			}
		})
	}
}
