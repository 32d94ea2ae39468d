package brb

import (
	"testing"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/memcap"
	"github.com/bdso-project/bdso/protocols/pb"
)

// FuzzBatchAndProgress gives each input to the decoders of a batch, and of a progress and its slots.
func FuzzBatchAndProgress(f *testing.F) {
	key := identity.KeyFromSeed([32]byte{1})
	committee, _ := identity.NewCommittee(identity.Nonce{}, 0, []identity.PublicKey{key.Public()})
	slot := Origin{Incarnation: 1}.At(300)
	few := make([]protocols.Digest, 2)
	f.Add(SignBatch(key, committee.ID(), slot, few, few).Bytes)
	f.Add(SignBatch(key, committee.ID(), slot, make([]protocols.Digest, MaxEndorsements), nil).Bytes)
	f.Add(pb.Marshal(Progress{slot, Origin{}.At(1)}.Proto()))
	f.Add(pb.Marshal(&pb.Progress{Delivered: make([]*pb.Slot, MaxIncarnations)}))
	f.Add(pb.Marshal(&pb.Progress{Delivered: make([]*pb.Slot, 4000)}))
	f.Fuzz(func(t *testing.T, data []byte) {
		memcap.Check(t, 6*len(data)+8<<10, func() { _, _ = VerifyBatch(committee, data) })

		// A valid progress has a field in every two bytes, so its cap goes by fields.
		fields, _ := pb.CountFields(data, new(pb.Progress), MaxProgressFields)
		memcap.Check(t, 4*len(data)+192*fields+4<<10, func() {
			var m pb.Progress
			if pb.Unmarshal(data, &m, MaxProgressFields) == nil {
				progress, _ := ParseProgress(committee, &m)
				progress.Cut()
			}
		})
	})
}
