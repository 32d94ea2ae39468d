package order

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
)

// The keys that ordering keeps beside the ledgers. Heights are 8 bytes, big-endian.
const (
	heightKey   = "\x00height"   // → how many decisions there are
	decisionKey = "\x00decision" // height → Decision, with its requests' digests for a payload
	historyKey  = "\x00history"  // height → the hash of the history through it
	votingKey   = "\x00voting"   // → Voting
	validKey    = "\x00valid"    // → the Value that Voting's prevotes are for
	boundKey    = "\x00bound"    // → the Value that a commit in SmartBFT's log is for
	epochKey    = "\x00epoch"    // → the epoch that the voting is of (4 bytes), unless that is the first
	lifeKey     = "\x00life"     // → this server's life (2 bytes), and the last height that it sits out
)

func keyAt(prefix string, height tendermint.Height) []byte {
	return binary.BigEndian.AppendUint64([]byte(prefix), uint64(height))
}

// nextHistory extends the hash of a history by one decision's request digests. It covers only
// those, as they alone make the ledgers.
func nextHistory(history protocols.Digest, requests []byte) protocols.Digest {
	return sha256.Sum256(slices.Concat([]byte("bdso/1/history\x00"), history[:], requests))
}

func joinDigests(requests []*protocols.Request) []byte {
	joined := make([]byte, 0, len(requests)*protocols.DigestSize)
	for _, r := range requests {
		joined = append(joined, r.Digest[:]...)
	}
	return joined
}

// An archive reads the stored decisions. Like a [protocols.Reader], it keeps its first failure for err.
type archive struct {
	storage protocols.Reader
	view    *state.View
	damage  error
}

func newArchive(storage protocols.Reader) *archive {
	return &archive{storage: storage, view: state.NewView(storage)}
}

func (a *archive) err() error { return cmp.Or(a.view.Err(), a.damage) }

func (a *archive) damaged(key []byte) {
	if a.damage == nil {
		a.damage = fmt.Errorf("the store of the ordered ledgers is damaged at key %q", key)
	}
}

// read reports whether a key is there, and holds such a message.
func (a *archive) read(key []byte, into proto.Message) bool {
	value, found := a.storage.Get(key)
	if found && proto.Unmarshal(value, into) != nil {
		a.damaged(key)
		return false
	}
	return found
}

func (a *archive) storedHeight() tendermint.Height {
	value, found := a.storage.Get([]byte(heightKey))
	if len(value) == 8 {
		return tendermint.Height(binary.BigEndian.Uint64(value))
	}
	if found {
		a.damaged([]byte(heightKey))
	}
	return 0
}

// hasHistory is false for a height that is stored in data format 2, until [Upgrade] has run.
func (a *archive) hasHistory(height tendermint.Height) bool {
	_, found := a.storage.Get(keyAt(historyKey, height))
	return found || height == 0
}

// historyAt is for a stored height, or 0.
func (a *archive) historyAt(height tendermint.Height) (history protocols.Digest) {
	if height == 0 {
		return history
	}
	value, _ := a.storage.Get(keyAt(historyKey, height))
	if len(value) != len(history) {
		a.damaged(keyAt(historyKey, height))
	}
	copy(history[:], value)
	return history
}

// storedForm returns a stored decision as it is on disk.
func (a *archive) storedForm(height tendermint.Height) *votingpb.Decision {
	m := new(votingpb.Decision)
	found := a.read(keyAt(decisionKey, height), m)
	if !found || len(m.GetPayload())%protocols.DigestSize != 0 {
		a.damaged(keyAt(decisionKey, height))
		return new(votingpb.Decision)
	}
	return m
}

// eachRequest visits the requests of a stored form, with the index of each one's first record.
func (a *archive) eachRequest(m *votingpb.Decision, visit func(r *protocols.Request, first uint64)) {
	for digest := range slices.Chunk(m.GetPayload(), protocols.DigestSize) {
		held, _ := a.view.Settled(protocols.Digest(digest))
		if r := a.view.Request(held, protocols.Digest(digest)); r != nil {
			visit(r, held.First)
		}
	}
}

// decisionAt returns a stored decision as it travels, and how many records that had to be checked.
func (a *archive) decisionAt(height tendermint.Height) (m *votingpb.Decision, records int) {
	m = a.storedForm(height)
	var payload []byte
	a.eachRequest(m, func(r *protocols.Request, _ uint64) {
		payload = protowire.AppendBytes(payload, r.Bytes)
		records += len(r.IDs)
	})
	m.Payload = payload
	return m, records
}
