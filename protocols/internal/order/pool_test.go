package order

import (
	"testing"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

func TestReadyRequestsKeepOnlySoMuchOfALiarsAdmissions(t *testing.T) {
	var keys []identity.PublicKey
	for i := range byte(4) {
		keys = append(keys, identity.KeyFromSeed([32]byte{i}).Public())
	}
	committee, _ := identity.NewCommittee(identity.Nonce{}, 1, keys)
	p := newPool(committee, defaultRoom)
	admit := func(member uint32, request protocols.Digest, names int) {
		requests := make([]protocols.Digest, names)
		requests[0] = request
		p.addAdmission(newAdmission(&pb.Admission{Member: member}, requests), 0)
	}
	const count, liar = 1000, 3
	for i := range count {
		r := &protocols.Request{Digest: protocols.Digest{1, byte(i), byte(i >> 8)}}
		p.add(r, 0)
		admit(liar, r.Digest, maxAdmitted)
		admit(0, r.Digest, 1)
		admit(1, r.Digest, 1)
	}
	var ready []protocols.Digest
	kept := 0
	for r := range p.allReady() {
		ready = append(ready, r.Request.Digest)
		for _, a := range r.admissions {
			kept += len(a.requests)
		}
	}
	if len(ready) != count || kept > maxHeldAdmitted+maxAdmitted+2*count {
		t.Errorf("%d requests are ready, and keep admissions that name %d", len(ready), kept)
	}
	for _, request := range ready {
		p.remove(request)
	}
	if p.used != 0 || len(p.keepers) != 0 || p.admissions[liar].kept != 0 {
		t.Errorf("an empty pool counts %d bytes and %d admissions", p.used, len(p.keepers))
	}
}
