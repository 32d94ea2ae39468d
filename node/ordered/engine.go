package ordered

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/hyperledger/SmartBFT/pkg/consensus"
	"github.com/hyperledger/SmartBFT/pkg/types"
	"github.com/hyperledger/SmartBFT/pkg/wal"
	bftpb "github.com/hyperledger/SmartBFT/smartbftprotos"
	"go.uber.org/zap/zapcore"
	"google.golang.org/protobuf/proto"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

// An engine is one run of SmartBFT, and everything that SmartBFT calls.
type engine struct {
	*Service
	bft *consensus.Consensus
	// life ends when the service stops or SmartBFT gives up. From then on the engine
	// saves and sends nothing, so a successor can take over even if it never stops.
	life   context.Context
	giveUp context.CancelCauseFunc

	logMu sync.Mutex
	log   *wal.WriteAheadLogFile

	// lastFrame saves encoding a broadcast once for each member.
	sendMu      sync.Mutex
	lastMessage *bftpb.Message
	lastFrame   []byte
	sent        [identity.MaxMembers][][]byte
}

func newEngine(s *Service) *engine {
	e := &engine{Service: s}
	e.life, e.giveUp = context.WithCancelCause(s.ctx)
	return e
}

// run returns when the engine's life has ended, with the reason.
func (e *engine) run(dir string) error {
	heartbeats, viewChanges := time.NewTicker(tickPeriod), time.NewTicker(tickPeriod)
	defer heartbeats.Stop()
	defer viewChanges.Stop()
	stopped := make(chan struct{})
	go func() { // Panicf may end this goroutine at any point.
		defer close(stopped)
		if err := e.start(dir, heartbeats.C, viewChanges.C); err != nil {
			e.giveUp(err)
			return
		}
		e.pool.attach(e)
		e.moved(0)
		<-e.life.Done()
		e.engine.CompareAndSwap(e, nil)
		e.bft.Stop()
	}()
	<-e.life.Done()
	select {
	case <-stopped:
	case <-time.After(syncPatience):
		log.Warnf("SmartBFT did not stop in time, and is left behind")
	}
	e.logMu.Lock()
	defer e.logMu.Unlock()
	if e.log != nil {
		_ = e.log.Close() // Each entry was synced as it was written.
	}
	return context.Cause(e.life)
}

func (e *engine) start(dir string, heartbeats, viewChanges <-chan time.Time) error {
	file, entries, err := wal.InitializeAndReadAll(e, dir, &wal.Options{FileSizeBytes: logFileSize, BufferSizeBytes: logBuffer})
	if err != nil {
		return fmt.Errorf("cannot open the log in %s: %w", dir, err)
	}
	e.logMu.Lock()
	e.log = file
	e.logMu.Unlock()
	latest, metadata := e.chain.latest()
	e.moved(metadata.GetLatestSequence() + 1)
	e.bft = &consensus.Consensus{
		Config: tuning(idOf(e.self)), Application: e, Assembler: e, WAL: e, Comm: e, Signer: e, Verifier: e,
		RequestInspector: e, Synchronizer: e, Logger: e, Scheduler: heartbeats, ViewChangerTicker: viewChanges,
		WALInitialContent: e.undecided(entries, metadata.GetLatestSequence()),
		Metadata:          metadata, LastProposal: latest.Proposal, LastSignatures: latest.Signatures,
	}
	return e.bft.Start()
}

// undecided drops the log's entries about proposals that are already stored. SmartBFT
// would take up such a proposal again, from a sequence that it has left behind. The votes
// in the log go on the ballot.
func (e *engine) undecided(entries [][]byte, height uint64) [][]byte {
	return slices.DeleteFunc(entries, func(entry []byte) bool {
		var saved bftpb.SavedMessage
		if proto.Unmarshal(entry, &saved) != nil {
			return false
		}
		e.ballot.cast(&bftpb.Message{Content: &bftpb.Message_Prepare{Prepare: saved.GetProposedRecord().GetPrepare()}})
		sequence := max(saved.GetProposedRecord().GetPrePrepare().GetSeq(), saved.GetCommit().GetCommit().GetSeq())
		return sequence > 0 && sequence <= height
	})
}

// submit and withdraw do nothing on a nil engine: its successor gets all the tickets.
func (e *engine) submit(t ticket) {
	if e != nil {
		_ = e.bft.Pool.Submit(t[:]) // It fails only once the engine has stopped.
	}
}

func (e *engine) withdraw(t ticket) {
	if e != nil {
		_ = e.bft.Pool.RemoveRequest(e.RequestID(t[:]))
	}
}

// Append is SmartBFT's write-ahead log.
func (e *engine) Append(entry []byte, truncateTo bool) error {
	e.logMu.Lock()
	defer e.logMu.Unlock()
	if err := e.life.Err(); err != nil {
		return err
	}
	return e.log.Append(entry, truncateTo)
}

// Deliver is for SmartBFT.
func (e *engine) Deliver(p types.Proposal, signatures []types.Signature) types.Reconfig {
	if err := e.chain.apply(types.Decision{Proposal: p, Signatures: signatures}); err != nil {
		e.Panicf("%v", err)
	}
	metadata, _ := metadataOf(p.Metadata)
	e.moved(metadata.GetLatestSequence() + 1)
	return types.Reconfig{}
}

// Sync is for SmartBFT, which calls it when it finds that it has fallen behind.
func (e *engine) Sync() types.SyncResponse {
	e.follower.catchUp(e.life)
	latest, metadata := e.chain.latest()
	e.moved(metadata.GetLatestSequence() + 1)
	return types.SyncResponse{Latest: latest}
}

// SendConsensus is for SmartBFT.
func (e *engine) SendConsensus(to uint64, message *bftpb.Message) {
	e.sendMu.Lock()
	defer e.sendMu.Unlock()
	if message != e.lastMessage {
		e.ballot.cast(message)
		e.lastMessage, e.lastFrame = message, pb.Marshal(message)
	}
	if m, isMember := memberOf(e.Committee, to); isMember && e.life.Err() == nil {
		e.Send(m.Set(), consensusChannel, e.lastFrame)
		if !isUrgent(message) {
			e.sent[m] = append(e.sent[m], e.lastFrame)
			e.sent[m] = slices.Delete(e.sent[m], 0, max(len(e.sent[m])-maxResent, 0))
		}
	}
}

func (e *engine) resend(to identity.Member) {
	e.sendMu.Lock()
	defer e.sendMu.Unlock()
	for _, frame := range e.sent[to] {
		e.Send(to.Set(), consensusChannel, frame)
	}
}

// SendTransaction is for SmartBFT, which calls it when the leader is slow to propose a
// request. The leader may lack it, or its admissions.
func (e *engine) SendTransaction(to uint64, t []byte) {
	leader, isMember := memberOf(e.Committee, to)
	if w, found := e.pool.lookup(ticket(t)); found && isMember {
		forward := &pb.Forward{Request: w.request.Bytes}
		for _, a := range w.admissions {
			forward.Admissions = append(forward.Admissions, a.encoded)
		}
		e.relay(leader.Set(), &pb.Relay{Of: &pb.Relay_Forward{Forward: forward}})
	}
}

// Nodes is for SmartBFT.
func (e *engine) Nodes() (ids []uint64) {
	for m := range e.Committee.All().Members() {
		ids = append(ids, idOf(m))
	}
	return ids
}

// RequestID is for SmartBFT.
func (*engine) RequestID(ticket []byte) types.RequestInfo {
	return types.RequestInfo{ID: string(ticket)}
}

// VerifyRequest is for SmartBFT, which would call it on a request from another node.
// Those come as a Forward, so there are none.
func (*engine) VerifyRequest([]byte) (types.RequestInfo, error) {
	return types.RequestInfo{}, errors.New("tickets do not travel")
}

// RequestsFromProposal is for SmartBFT. It names none, as the pool withdraws its own.
func (*engine) RequestsFromProposal(types.Proposal) []types.RequestInfo { return nil }

// VerificationSequence is for SmartBFT. The rule for what is valid never changes.
func (*engine) VerificationSequence() uint64 { return 0 }

// Debugf, Infof, Warnf and Errorf are SmartBFT's logger. It warns of much that is normal,
// and quotes peers' messages, so only its errors are passed on by default.
func (*engine) Debugf(string, ...any) {}

func (*engine) Infof(format string, args ...any)  { logQuoting(zapcore.DebugLevel, format, args) }
func (*engine) Warnf(format string, args ...any)  { logQuoting(zapcore.DebugLevel, format, args) }
func (*engine) Errorf(format string, args ...any) { logQuoting(zapcore.WarnLevel, format, args) }

func logQuoting(level zapcore.Level, format string, args []any) {
	if log.Level().Enabled(level) {
		log.Log(level, protocols.Printable(fmt.Sprintf(format, args...)))
	}
}

// Panicf is how SmartBFT gives up. It must not return, and must not end the server.
func (e *engine) Panicf(format string, args ...any) {
	e.giveUp(fmt.Errorf(format, args...))
	runtime.Goexit()
}
