package receipt

import (
	"errors"
	"testing"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/fixture"
	"github.com/bdso-project/bdso/protocols/internal/lineage/lineagetest"
)

func signedBy(c fixture.Cluster, keys ...*identity.Key) *Receipt {
	claim := Claim{Kind: KindSet, Name: "s", Record: protocols.IDOf(nil)}
	var signatures []Signature
	for _, key := range keys {
		signature := claim.Sign(key, c.Domain())
		signatures = append(signatures, Signature{Server: key.Public(), Signature: signature[:]})
	}
	return Assemble(c.Committee, claim, signatures)
}

func TestAReceiptCountsInItsOwnEpochOnly(t *testing.T) {
	first := fixture.NewCluster(4)
	second := lineagetest.Replace(first, 2, nil)
	fixture.Must(0, signedBy(first, first.Keys[:2]...).Verify(second.Committee))
	later := signedBy(second, first.Keys[2:]...)
	fixture.Must(0, later.Verify(second.Committee))
	fixture.Expect(t, errors.Is(later.Verify(first.Committee), ErrLaterEpoch), "an old file did not say that it is old")
	later.Epoch = 0
	fixture.Refused(t, "a receipt moved to an earlier epoch")(0, later.Verify(second.Committee))
	fixture.Refused(t, "removed keys' receipt")(0, signedBy(second, first.Keys[:2]...).Verify(second.Committee))
}

func TestAReceiptOutlastsTheTheftOfAllButOneOfItsKeys(t *testing.T) {
	first := fixture.NewCluster(4)
	second := lineagetest.Replace(first, 2, nil, first.Keys[0])
	third := lineagetest.Replace(second, 0, nil, first.Keys[1])
	two, three := signedBy(first, first.Keys[:2]...), signedBy(first, first.Keys[:3]...)
	fixture.Must(0, two.Verify(second.Committee))
	fixture.Refused(t, "a strict receipt with one good key")(two.Strict(second.Committee))
	fixture.Refused(t, "a receipt with no good key")(0, two.Verify(third.Committee))
	strict := fixture.Must(three.Strict(second.Committee))
	fixture.Must(0, strict.Verify(second.Committee))
	fixture.Expect(t, len(strict.Signatures) == 2 && len(three.Signatures) == 3, "the wrong signatures were left out")
}
