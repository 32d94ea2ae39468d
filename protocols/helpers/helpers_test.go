package helpers

import (
	"encoding/hex"
	"testing"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/deal"
	"github.com/bdso-project/bdso/protocols/internal/memcap"
)

func key(i int) *identity.Key { return identity.KeyFromSeed([32]byte{byte(i)}) }

// sale has one party, key 0, and the helpers 1 to 3.
func sale(t testing.TB) *deal.Terms {
	into := protocols.Object{Kind: protocols.KindAdd, Name: "s"}
	leg := deal.Leg{Party: key(0).Public(), Into: into, Record: protocols.IDOf([]byte("r")), Size: 1}
	keys := []identity.PublicKey{key(1).Public(), key(2).Public(), key(3).Public()}
	terms := &deal.Terms{Legs: []deal.Leg{leg, leg}, Helpers: &deal.Helpers{Set: "board", Keys: keys}}
	if err := terms.Seal(); err != nil {
		t.Fatal(err)
	}
	return terms
}

func acceptance(t *deal.Terms, leg int) []byte {
	request, _ := deal.Acceptance{Terms: t, Leg: leg}.Sign(key(0), []byte("r"))
	posting, _ := deal.PostAcceptance(request)
	return posting
}

// A mapIndex is enough of an index for a helper that takes no steps.
type mapIndex struct {
	protocols.Writer
	values map[string]string
}

func (m mapIndex) Set(key, value []byte)   { m.values[string(key)] = string(value) }
func (m mapIndex) Append(key, more []byte) { m.values[string(key)] += string(more) }

func (m mapIndex) Get(key []byte) ([]byte, bool) {
	value, found := m.values[string(key)]
	return []byte(value), found
}

// firstHelper knows every target, and has read some records.
func firstHelper(records ...[]byte) *Helper {
	h := &Helper{Key: key(1), Set: "board", Index: mapIndex{values: map[string]string{}}}
	h.Target = func(identity.ClusterID) func(*deal.Terms, deal.Promise) bool {
		return func(*deal.Terms, deal.Promise) bool { return true }
	}
	for _, record := range records {
		h.Read(record)
	}
	h.Review()
	return h
}

func TestAPollCountsEachHelperOnceAndNobodyElse(t *testing.T) {
	terms := sale(t)
	forged := postPromise(key(2), terms, terms.All(), 1)
	forged[len(forged)-1] ^= 1
	poll := NewPoll(terms, 1)
	for _, record := range [][]byte{
		postPromise(key(1), terms, terms.All(), 1), postPromise(key(1), terms, terms.All(), 2),
		postPromise(key(9), terms, terms.All(), 1), forged, postPromise(key(2), terms, 0b01, 1),
	} {
		poll.Read(record)
		if poll.Promised() || poll.Refused() {
			t.Fatalf("the poll has ended: %s", poll.Problem())
		}
	}
	poll.Read(postPromise(key(3), terms, 0b10, 0))
	if !poll.Promised() {
		t.Errorf("each leg has two promises, but: %s", poll.Problem())
	}
}

func TestALegThatOlderHelpersDeliveredNeedsNoPromise(t *testing.T) {
	terms := sale(t)
	first := protocols.LegID{Deal: terms.ID()}
	h := firstHelper(
		acceptance(terms, 0), acceptance(terms, 1), postPromise(key(1), terms, terms.All(), 0),
		deal.PostNotice(key(3), terms.Coordinator, first, 0),
	)
	out := h.Read(postPromise(key(2), terms, 0b10, 0))
	if len(out.Post) != 1 || string(out.Post[0]) != string(postVote(key(1), terms)) {
		t.Errorf("the helper does not vote: %x", out.Post)
	}
}

// These stay in sets for good, so their bytes must not change. The release must take them for junk.
func TestGoldenPostings(t *testing.T) {
	terms := sale(t)
	for want, record := range map[string][]byte{
		"71ddbd88f12b26733105165b5f6dfdf3": NewPoll(terms, 5).Query(),
		"57b92f4bc2d2b10477017ed39f23235a": postPromise(key(1), terms, 0b10, 5),
		"42a0c924538756f559df8dd5aec38c85": postVote(key(1), terms),
	} {
		id := protocols.IDOf(record)
		if got := hex.EncodeToString(id[:16]); got != want {
			t.Errorf("the posting that hashed to %s now hashes to %s", want, got)
		}
		_, err := deal.ParsePosting(terms.Coordinator, record, func(protocols.DealID) bool { return true })
		if err == nil {
			t.Errorf("%s passes for an acceptance or a notice", want)
		}
	}
}

// No one record ends a poll, or gets a leg carried.
func FuzzPostings(f *testing.F) {
	terms := sale(f)
	accepted := [][]byte{acceptance(terms, 0), acceptance(terms, 1)}
	f.Add(accepted[0])
	f.Add(NewPoll(terms, 1).Query())
	f.Add(postPromise(key(2), terms, ^deal.Legs(0), 1))
	f.Add(postVote(key(2), terms))
	f.Add(deal.PostNotice(key(2), terms.Coordinator, protocols.LegID{Deal: terms.ID(), Number: 63}, 9))
	f.Fuzz(func(t *testing.T, record []byte) {
		poll := NewPoll(terms, 1)
		poll.Read(record)
		if poll.Promised() || poll.Refused() || poll.Problem() == "" {
			t.Error("one record ended a poll")
		}
		fresh := firstHelper()
		memcap.Check(t, 8*len(record)+64<<10, func() {
			NewPoll(terms, 1).Read(record)
			fresh.Read(record)
		})
		if firstHelper(accepted...).Read(record).Carry != 0 {
			t.Error("one record got a leg carried")
		}
	})
}
