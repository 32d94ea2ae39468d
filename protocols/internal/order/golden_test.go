package order

import (
	"crypto/sha256"
	"encoding/hex"
	"testing"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/internal/state"
	"github.com/bdso-project/bdso/protocols/internal/tendermint"
)

// Stores hold these, so a difference is a bug in the code.
func TestGoldenValuesVotesAndHistory(t *testing.T) {
	key := identity.KeyFromSeed([32]byte{1})
	committee, _ := identity.NewCommittee(identity.Nonce{}, 0, []identity.PublicKey{key.Public()})
	header := protocols.Header{Kind: protocols.KindOrder, Name: "l", Retry: protocols.RetryResumable}
	signed, err := protocols.SignRequest(key, committee.ID(), header, [][]byte{[]byte("x")})
	if err != nil {
		t.Fatal(err)
	}
	r := signed.Request()
	digests := []protocols.Digest{r.Digest}
	admitted := Admitted{r, []*admission{newAdmission(SignAdmission(committee, key, digests), digests)}}
	history := nextHistory(protocols.Digest{}, r.Digest[:])
	value := NewValue(Metadata{Height: 2, History: history}, []Admitted{admitted})
	voteHash := func(step tendermint.Step) []byte {
		vote := tendermint.Sign(committee, key, tendermint.Vote{Step: step, Height: 2, Round: 3, Digest: value.digest})
		hash := sha256.Sum256(vote.Proto().GetSignature())
		return hash[:]
	}
	attemptKey := state.AttemptKeyOf(r)
	for _, c := range []struct {
		name string
		got  []byte
		want string
	}{
		{"request", r.Digest[:], "56bec753bf6f18be549dc3baa6532a0945683ccb1796dae592ab33d68d3d4eb7"},
		{"attempt", attemptKey[:], "74ef5ca289e954f4bb5224e7332fec2c5cef64baac6e2e497d"},
		{"history", history[:], "b2058b60cfb3ddac0aeb70a3e71520c0fe7efdc07e76ffa1e859cda61c871f2c"},
		{"value", value.digest[:], "047cbd3568936c85e072947271ecee9c19b4711b4d2614bb8310c6d4fc66b628"},
		{"prevote", voteHash(tendermint.Prevote), "0c6eacf54819a8b04b2b1c3c9de35e6f039fcc4f6a11d083b270bf3495a1c133"},
		{"precommit", voteHash(tendermint.Precommit), "661027bff19aeaef839e1826303a41d23419616c0b5999c331cf1ee0468b98f5"},
	} {
		if got := hex.EncodeToString(c.got); got != c.want {
			t.Errorf("%s = %s, want %s", c.name, got, c.want)
		}
	}
}
