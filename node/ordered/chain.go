package ordered

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/hyperledger/SmartBFT/pkg/types"
	bftpb "github.com/hyperledger/SmartBFT/smartbftprotos"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
	"github.com/bdso-project/bdso/protocols/replica"
)

// heightKey holds the number of decisions, and decisionKey each one's pb.Decision.
const heightKey = "\x00height"

func decisionKey(sequence uint64) []byte {
	return binary.BigEndian.AppendUint64([]byte("\x00decision"), sequence)
}

// The chain is the decisions that this server has stored, and the ledgers that they make.
type chain struct {
	*Service
	proposals lastProposal
	height    atomic.Uint64

	mu       sync.Mutex
	sequence *replica.Sequence
	last     types.Decision
	closed   bool
}

func openChain(s *Service) (*chain, error) {
	c := &chain{Service: s, sequence: replica.NewSequence(s.Store)}
	height, err := readHeight(s.Store)
	if err == nil && height > 0 {
		var last *pb.Decision
		last, err = readDecision(s.Store, height)
		c.last = decisionOf(last)
	}
	c.height.Store(height)
	return c, cmp.Or(err, c.sequence.Err())
}

func readHeight(storage protocols.Reader) (uint64, error) {
	value, found := storage.Get([]byte(heightKey))
	if !found {
		return 0, storage.Err()
	} else if len(value) != 8 {
		return 0, errors.New("the store of the ordered ledgers is damaged")
	}
	return binary.BigEndian.Uint64(value), nil
}

// Check verifies that a quorum has signed every decision in a service's store.
func Check(storage protocols.Reader, committee *identity.Committee) error {
	height, err := readHeight(storage)
	for sequence := uint64(1); err == nil && sequence <= height; sequence++ {
		var d *pb.Decision
		if d, err = readDecision(storage, sequence); err == nil {
			err = verifyDecision(committee, decisionOf(d))
		}
	}
	return err
}

func (c *chain) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
}

func (c *chain) latest() (types.Decision, *bftpb.ViewMetadata) {
	c.mu.Lock()
	defer c.mu.Unlock()
	metadata, _ := metadataOf(c.last.Proposal.Metadata) // It was read before it was stored.
	return c.last, metadata
}

func metadataOf(encoded []byte) (*bftpb.ViewMetadata, error) {
	metadata := new(bftpb.ViewMetadata)
	if len(encoded) > maxMetadata {
		return metadata, errors.New("the metadata is too large")
	}
	return metadata, proto.Unmarshal(encoded, metadata)
}

// apply stores decisions in order, with one sync, and only then answers their clients.
// It skips those that are stored already: they come both from SmartBFT and from peers.
func (c *chain) apply(decisions ...types.Decision) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	var requests []*protocols.Request
	height := c.height.Load()
	// Nothing is written until all of them are known to be good.
	type decided struct {
		types.Decision
		requests []*protocols.Request
	}
	var fresh []decided
	for _, d := range decisions {
		metadata, err := metadataOf(d.Proposal.Metadata)
		if err == nil && metadata.GetLatestSequence() <= height {
			continue
		}
		some, payloadErr := c.proposals.open(d.Proposal).requests()
		if err != nil || payloadErr != nil || metadata.GetLatestSequence() != height+1 || c.closed {
			return fmt.Errorf("decision %d cannot follow decision %d", metadata.GetLatestSequence(), height)
		}
		fresh, height = append(fresh, decided{d, some}), height+1
	}
	if len(fresh) == 0 {
		return nil
	}
	for i, d := range fresh {
		c.Store.Set(decisionKey(c.height.Load()+uint64(i)+1), pb.Marshal(storedForm(d.Decision, d.requests)))
		requests = append(requests, d.requests...)
	}
	firsts, records := c.sequence.Apply(requests, c.pool.held(requests))
	c.Store.Set([]byte(heightKey), binary.BigEndian.AppendUint64(nil, height))
	err := c.sequence.Err()
	if err == nil {
		err = c.Store.Commit()
	}
	if err != nil {
		c.closed = true
		c.Fail(err)
		return err
	}
	c.last = fresh[len(fresh)-1].Decision
	c.height.Store(height)
	c.pool.settle(requests, firsts)
	c.Applied(records)
	return nil
}

// storedForm replaces a decision's payload with its requests' digests.
func storedForm(d types.Decision, requests []*protocols.Request) *pb.Decision {
	m := &pb.Decision{Header: d.Proposal.Header, Metadata: d.Proposal.Metadata, Payload: make([]byte, 0, len(requests)*protocols.DigestSize)}
	for _, r := range requests {
		m.Payload = append(m.Payload, r.Digest[:]...)
	}
	for _, s := range d.Signatures {
		m.Signatures = append(m.Signatures, &pb.CommitSignature{Signer: s.ID, Value: s.Value, Message: s.Msg})
	}
	return m
}

// readDecision undoes storedForm.
func readDecision(storage protocols.Reader, sequence uint64) (*pb.Decision, error) {
	m := new(pb.Decision)
	value, found := storage.Get(decisionKey(sequence))
	err := proto.Unmarshal(value, m)
	digests, digestsErr := protocols.SplitHashes[protocols.Digest](m.GetPayload(), maxProposalRequests)
	if !found || err != nil || digestsErr != nil {
		return nil, cmp.Or(storage.Err(), fmt.Errorf("the store of the ordered ledgers is damaged at decision %d", sequence))
	}
	m.Payload = nil
	for _, digest := range digests {
		data, err := replica.AppliedBytes(storage, digest)
		if err != nil {
			return nil, err
		}
		m.Payload = protowire.AppendBytes(m.Payload, data)
	}
	return m, nil
}

func decisionOf(m *pb.Decision) types.Decision {
	d := types.Decision{Proposal: types.Proposal{Header: m.GetHeader(), Payload: m.GetPayload(), Metadata: m.GetMetadata()}}
	for _, s := range m.GetSignatures() {
		d.Signatures = append(d.Signatures, types.Signature{ID: s.GetSigner(), Value: s.GetValue(), Msg: s.GetMessage()})
	}
	return d
}
