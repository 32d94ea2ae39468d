package receipt

import (
	"testing"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/internal/fixture"
	"github.com/bdso-project/bdso/protocols/pb"
)

func TestAReceiptHasOneMoreSignerThanCanLie(t *testing.T) {
	four := fixture.NewCluster(4)
	claim := Claim{Kind: KindSet, Name: "s"}
	a := NewAttest(four.Committee, []Claim{claim})
	r := a.Receipts[0]
	hear := func(from, signer identity.Member) error {
		signature := claim.Sign(four.Keys[signer], four.ID())
		return a.Hear(from, &pb.Reply{Of: &pb.Reply_Signatures{Signatures: signature[:]}})
	}
	fixture.Expect(t, hear(0, 1) != nil, "another's signature was taken")
	fixture.Expect(t, hear(0, 0) == nil && hear(0, 0) != nil, "a member signed twice")
	fixture.Expect(t, a.Ask(0) == nil && a.Ask(1) != nil, "it asks the wrong members")
	fixture.Expect(t, !a.Done() && r.Verify(four.Committee) != nil, "f signers were enough")
	fixture.Expect(t, hear(1, 1) == nil && a.Done() && r.Verify(four.Committee) == nil, "f+1 were not")

	sameKeys := fixture.NewCluster(5).Committee
	fixture.Expect(t, r.Verify(sameKeys) != nil, "it is valid in another cluster with the same members")
	changed := *r
	changed.Version = 0
	fixture.Expect(t, changed.Verify(four.Committee) != nil, "it is valid with no version")
	changed = *r
	changed.Signatures = append(changed.Signatures, r.Signatures[0])
	fixture.Expect(t, changed.Verify(four.Committee) != nil, "it is valid with a repeated signer")
}
