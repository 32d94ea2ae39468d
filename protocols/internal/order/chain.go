package order

import (
	"bytes"
	"encoding/binary"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
	"github.com/bdso-project/bdso/protocols/internal/votingpb"
	"github.com/bdso-project/bdso/protocols/pb"
)

// The chain is the decisions that this server has stored, and the ledgers that they make.
type chain struct {
	*archive
	writer protocols.Writer
	state  *state.State

	height  tendermint.Height
	history protocols.Digest
	// leader proposes first at the next height.
	leader identity.Member
	// afterSmartBFT says that SmartBFT may have been at work on the next height.
	afterSmartBFT bool
}

func openChain(committee *identity.Committee, storage protocols.Writer) *chain {
	c := &chain{writer: storage, state: state.New(storage), afterSmartBFT: committee.Epoch() == 0}
	c.archive = &archive{storage: storage, view: &c.state.View}
	c.height = c.storedHeight()
	if c.height == 0 {
		return c
	}
	c.history = c.historyAt(c.height)
	if c.height <= baseOf(committee) || c.epoch() < committee.Epoch() { // Other members decided it.
		return c
	}
	last := c.storedForm(c.height)
	value, err := ParseValue(committee, &votingpb.Value{Metadata: last.GetMetadata()})
	if err != nil {
		c.damaged(keyAt(decisionKey, c.height))
		return c
	}
	c.leader = value.Proposer
	c.afterSmartBFT = last.GetPrecommits() == nil
	return c
}

// follows reports whether a value continues this very history.
func (c *chain) follows(v *Value) bool {
	return v.Height == c.height+1 && (v.smartBFT || v.History == c.history)
}

// extend stores the next decision, and applies its requests.
func (c *chain) extend(d decision, unapplied func(protocols.Digest) bool) (outcomes []protocols.Outcome, appended int) {
	outcomes, appended = Ledgers{State: c.state, Unapplied: unapplied, Resume: !d.smartBFT}.Apply(d.requests)
	digests := joinDigests(d.requests)
	c.height++
	c.history = nextHistory(c.history, digests)
	c.leader = d.Proposer
	c.afterSmartBFT = d.precommits == nil
	c.writer.Set(keyAt(decisionKey, c.height), pb.Marshal(&votingpb.Decision{
		Header:     d.encoded.GetHeader(),
		Payload:    digests,
		Metadata:   d.encoded.GetMetadata(),
		Commits:    d.commits,
		Precommits: d.precommits,
	}))
	c.writer.Set(keyAt(historyKey, c.height), c.history[:])
	c.writer.Set([]byte(heightKey), binary.BigEndian.AppendUint64(nil, uint64(c.height)))
	return outcomes, appended
}

// contradicts reports whether a certified value rivals the one that is stored at its height.
// SmartBFT could certify the same requests twice, in two views, and that does no harm.
func (c *chain) contradicts(v *Value) bool {
	stored := c.storedForm(v.Height)
	if certifiedDigest(stored) == v.digest {
		return false
	}
	requests, err := v.Requests()
	return err != nil || !v.smartBFT || !bytes.Equal(joinDigests(requests), stored.GetPayload())
}
