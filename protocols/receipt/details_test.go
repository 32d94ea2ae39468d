package receipt

import (
	"slices"
	"testing"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/internal/fixture"
	"github.com/bdso-project/bdso/protocols/pb"
)

// Servers 0 and 1 have each stored one of two requests so far. Server 3 lies.
func TestALiarCannotTakeAnAuthorBackOnceTheDetailsAreDone(t *testing.T) {
	four := fixture.NewCluster(4)
	claim := Claim{Kind: KindSet, Name: "s"}
	d := NewDetails(four.Committee, []Claim{claim}, true)
	hear := func(from identity.Member, authors ...identity.PublicKey) {
		all := &pb.Statements{Statements: []*pb.Statement{claim.State(four.Keys[from], four.ID(), 1, authors...)}}
		fixture.Must(0, d.Hear(from, &pb.Reply{Of: &pb.Reply_Statements{Statements: all}}))
	}
	first, second := identity.PublicKey{1}, identity.PublicKey{2}
	hear(0, first)
	hear(1, second)
	hear(3)
	fixture.Expect(t, !d.Done() && d.Ask(0) != nil, "it does not look again for an author")
	hear(3, first)
	fixture.Expect(t, d.Done() && d.Ask(3) == nil && d.Ask(2) != nil, "it asks the wrong members")
	hear(3)
	hear(2, second)
	fixture.Expect(t, slices.Equal(d.Receipts()[0].Authors, []identity.PublicKey{first, second}), "an author is lost")
}
