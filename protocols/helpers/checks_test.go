package helpers

import (
	"fmt"
	"testing"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/internal/fixture"
	"github.com/bdso-project/bdso/protocols/pb"
)

func TestAVoteMustBearItsHelpersSignature(t *testing.T) {
	terms := sale(t)
	var m pb.Posting
	fixture.Must(0, pb.Unmarshal(postVote(key(1), terms), &m, maxFields))
	other := key(2).Public()
	m.GetVote().Helper = other[:]
	_, _, err := parseVote(terms.Coordinator, m.GetVote())
	fixture.Expect(t, err != nil, "one helper voted for another")
}

func TestAPollTakesNoPromiseOfAnotherDealAndEndsWhenTooManyRefuse(t *testing.T) {
	terms := sale(t)
	other := sale(t)
	other.Label = "other"
	fixture.Must(0, other.Seal())
	p := NewPoll(terms, 7)
	for helper := range 3 {
		p.Read(postPromise(key(helper+1), other, other.All(), 7))
	}
	fixture.Expect(t, !p.Promised(), "another deal's promises counted")
	p.Read(postPromise(key(1), terms, 0, 7))
	fixture.Expect(t, !p.Refused(), "t refusals ended it")
	p.Read(postPromise(key(2), terms, 0, 7))
	fixture.Expect(t, p.Refused(), "t+1 refusals did not")
}

func TestALegIsCarriedOnlyWithItsTargetsPromise(t *testing.T) {
	terms := sale(t)
	for _, binds := range []bool{false, true} {
		h := firstHelper(acceptance(terms, 0), acceptance(terms, 1))
		h.Target = func(identity.ClusterID) func(*deal.Terms, deal.Promise) bool {
			return func(*deal.Terms, deal.Promise) bool { return binds }
		}
		var carry deal.Legs
		for helper := range 3 {
			carry |= h.Read(postPromise(key(helper+1), terms, terms.All(), 0)).Carry
			carry |= h.Read(postVote(key(helper+1), terms)).Carry
		}
		fixture.Expect(t, (carry != 0) == binds, fmt.Sprint("with a promise: ", binds, "; carried: ", carry))
	}
}
