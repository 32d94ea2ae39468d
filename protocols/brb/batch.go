package brb

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

const batchVersion = 1

// A Batch is a numbered list of one origin's endorsements, signed by its
// member. It must not be changed.
type Batch struct {
	Slot   Slot
	Digest protocols.Digest
	// Fresh requests are charged to the member by any server that must hold them against its own rules.
	Fresh []protocols.Digest
	// Seconded requests are named by some delivered batch, or allowed by 2f+1 members, and cost nothing.
	Seconded []protocols.Digest
	// Bytes is the batch as it travels and is stored.
	Bytes []byte
}

// Vote returns the vote for this batch.
func (b *Batch) Vote() Vote { return Vote{Slot: b.Slot, Digest: b.Digest} }

// Requests returns all the requests that the batch endorses.
func (b *Batch) Requests() []protocols.Digest { return slices.Concat(b.Fresh, b.Seconded) }

// SignBatch makes a batch.
func SignBatch(key *identity.Key, cluster identity.ClusterID, slot Slot, fresh, seconded []protocols.Digest) *Batch {
	payload := encodeBatch(slot, fresh, seconded)
	digest := sha256.Sum256(payload)
	signature := key.Sign(identity.PurposeBatch, cluster, digest[:])
	return &Batch{Slot: slot, Digest: digest, Fresh: fresh, Seconded: seconded, Bytes: append(signature[:], payload...)}
}

func encodeBatch(slot Slot, fresh, seconded []protocols.Digest) []byte {
	return pb.Marshal(&pb.Batch{
		Version: batchVersion, Slot: slot.Proto(), Fresh: protocols.JoinHashes(fresh),
		Seconded: protocols.JoinHashes(seconded),
	})
}

// VerifyBatch checks the form and the signature of a batch. The result keeps
// data.
func VerifyBatch(committee *identity.Committee, data []byte) (*Batch, error) {
	b, err := ParseBatch(committee, data)
	if err == nil && !committee.Key(b.Slot.Member).Verify(identity.PurposeBatch, committee.Domain(), b.Digest[:],
		identity.Signature(data)) {
		return nil, errors.New("the batch's signature is wrong")
	}
	return b, err
}

// ParseBatch checks only the form, which is enough for a batch from this server's disk.
func ParseBatch(committee *identity.Committee, data []byte) (*Batch, error) {
	if len(data) < identity.SignatureSize || len(data) > MaxBatchSize {
		return nil, fmt.Errorf("a batch cannot have %d bytes", len(data))
	}
	payload := data[identity.SignatureSize:]
	var m pb.Batch
	if err := pb.Unmarshal(payload, &m, 8); err != nil {
		return nil, fmt.Errorf("batch: %w", err)
	}
	if m.GetVersion() != batchVersion || pb.HasUnknown(&m) {
		return nil, errors.New("the batch is of a version that this server does not know")
	}
	slot, slotErr := ParseSlot(committee, m.GetSlot())
	fresh, freshErr := protocols.SplitHashes[protocols.Digest](m.GetFresh(), MaxEndorsements)
	seconded, secondedErr := protocols.SplitHashes[protocols.Digest](m.GetSeconded(), MaxEndorsements-len(fresh))
	if err := errors.Join(slotErr, freshErr, secondedErr); err != nil {
		return nil, fmt.Errorf("batch: %w", err)
	}
	if slot.Number == 0 || len(fresh)+len(seconded) == 0 {
		return nil, errors.New("the batch is empty or has number 0")
	}
	if len(payload) != len(encodeBatch(slot, fresh, seconded)) { // Every server keeps every batch.
		return nil, errors.New("the batch is padded")
	}
	return &Batch{Slot: slot, Digest: sha256.Sum256(payload), Fresh: fresh, Seconded: seconded, Bytes: data}, nil
}
