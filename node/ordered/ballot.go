package ordered

import (
	"cmp"
	"sync"

	bftpb "github.com/hyperledger/SmartBFT/smartbftprotos"
)

// A ballot remembers the last sequence and view that this server has voted in. A lying leader
// can make SmartBFT start a view afresh with no memory of its vote, and would then get a second.
type ballot struct {
	mu             sync.Mutex
	sequence, view uint64
}

func (b *ballot) isPast(sequence, view uint64) bool {
	return cmp.Or(cmp.Compare(sequence, b.sequence), cmp.Compare(view, b.view)) <= 0
}

// cast notes a message that this server sends, if it is a vote.
func (b *ballot) cast(m *bftpb.Message) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if view, sequence := positionOf(m); !b.isPast(sequence, view) {
		b.sequence, b.view = sequence, view
	}
}

// open reports whether this server may still vote on a proposal.
func (b *ballot) open(proposal *bftpb.ViewMetadata) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return !b.isPast(proposal.GetLatestSequence(), proposal.GetViewId())
}

// positionOf returns zeros for a message that is about no one proposal.
func positionOf(m *bftpb.Message) (view, sequence uint64) {
	return max(m.GetPrePrepare().GetView(), m.GetPrepare().GetView(), m.GetCommit().GetView()),
		max(m.GetPrePrepare().GetSeq(), m.GetPrepare().GetSeq(), m.GetCommit().GetSeq())
}
