package brb

import (
	"crypto/sha256"
	"testing"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

func TestABatchIsRefusedIfPaddedMisattributedOrOfAnotherCluster(t *testing.T) {
	keys := []*identity.Key{identity.GenerateKey(), identity.GenerateKey()}
	committee, _ := identity.NewCommittee(identity.Nonce{}, 0, []identity.PublicKey{keys[0].Public(), keys[1].Public()})
	member, _ := committee.Member(keys[0].Public())
	slot := Origin{Member: member}.At(1)
	fresh := []protocols.Digest{{1}}
	good := SignBatch(keys[0], committee.ID(), slot, fresh, nil)
	if got, err := VerifyBatch(committee, good.Bytes); err != nil || got.Vote() != good.Vote() {
		t.Fatalf("got %v, %v", got, err)
	}
	// A repeated field replaces the one before it, so the first could carry anything.
	padded := append(pb.Marshal(&pb.Batch{Fresh: make([]byte, 30_000)}), encodeBatch(slot, fresh, nil)...)
	digest := sha256.Sum256(padded)
	signature := keys[0].Sign(identity.PurposeBatch, committee.ID(), digest[:])
	for what, data := range map[string][]byte{
		"padded":             append(signature[:], padded...),
		"signed by another":  SignBatch(keys[1], committee.ID(), slot, fresh, nil).Bytes,
		"of another cluster": SignBatch(keys[0], identity.ClusterID{}, slot, fresh, nil).Bytes,
		"empty":              SignBatch(keys[0], committee.ID(), slot, nil, nil).Bytes,
		"too long": SignBatch(keys[0], committee.ID(), slot, make([]protocols.Digest, MaxEndorsements),
			fresh).Bytes,
	} {
		if _, err := VerifyBatch(committee, data); err == nil {
			t.Errorf("a batch that is %s was accepted", what)
		}
	}
}

func TestPaddingACutCannotHideHowFarAheadItIs(t *testing.T) {
	cut := Cut{}
	for i := range Incarnation(4) {
		cut[Origin{Incarnation: i}] = maxNumber
	}
	if ahead := cut.Ahead(Cut{}); ahead != maxNumber {
		t.Fatalf("it is ahead by %d", ahead)
	}
}
